"""Several scans a subject, and relatives, through the commands: `--groups`, `--where` and `--cv-by`."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from skpd_cli.kronecker.settings import Options
from skpd_cli.pipeline.export import export
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.permute import permute
from skpd_cli.pipeline.predict import predict
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.system.errors import InputError
from tests.folders import skip_drawing
from tests.helpers import LAS, ONE_GRID, REPORT, read_tsv, refused, skpd_json, write_csv


@pytest.fixture(scope="module")
def bids(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bids")
    for k, image in enumerate(study.images):
        subject, session = subject_and_session(k)
        path = folder / subject / session / f"{subject}_{session}_T1w.nii"
        path.parent.mkdir(parents=True)
        nib.save(nib.Nifti1Image(image, LAS), path)
    return folder


def subject_and_session(scan):
    return f"sub-{scan // 2 + 1:02d}", f"ses-{scan % 2 + 1}"


@pytest.fixture
def visits(study, bids):
    """Sixty subjects with two scans each, in twenty families at two sites."""
    Path("bids").symlink_to(bids)
    rows = []
    for k, row in enumerate(study.rows):
        subject, session = subject_and_session(k)
        more = {"family": f"f{k // 6}", "site": "ab"[k // 60], "ward": k // 24, "room": k % 2, "case": row["group"]}
        rows.append({"participant_id": subject, "session_id": session, "score": row["score"]} | more)
    write_csv("visits.csv", rows[::-1])
    return rows


def of_visits(**options):
    return Inputs(**{"images": ["bids"], "outcome": "visits.csv", "column": "score", "shape": "native"} | options)


def test_repeated_scans_stay_together_from_fit_to_report(visits, monkeypatch):
    skip_drawing(monkeypatch)
    arguments = ["--images", "bids", "--outcome", "visits.csv", "--column", "score", "--shape", "native", "--block", 4]
    arguments += ["--shifts", 1, "--extent", "blocks"]
    assert "--groups" in refused("fit", *arguments)
    assert skpd_json("fit", *arguments, "--groups", "family", "--cv", 3, "--jobs", 1)["regions"][0]["x"] > 25
    subjects = read_tsv("skpd_out/cohort/subjects.tsv")
    held = read_tsv("skpd_out/heldout.tsv")
    assert all(Path(row["file"]).name == f"{row['id']}_T1w.nii" for row in subjects)
    assert [float(row["outcome"]) for row in held] == [row["score"] for row in visits]
    assert len({(k // 6, row["fold"]) for k, row in enumerate(held)}) == 20
    assert "split between" in refused("permute", "--within", "room")
    assert skpd_json("permute", "--n", 19, "--within", "site", "--jobs", 1)["verdict"] == "located"
    assert len(predict(["bids"], table="visits.csv")) == 120
    export(space="input")
    assert "20 groups (family)" in REPORT.read_text()
    assert "Winkler" in REPORT.read_text()


def test_where_picks_one_visit(visits, study):
    cohort = preprocess(of_visits(where=["session_id=SES-2", "site=a"]), "run")
    assert cohort.variables["ids"].tolist() == [row["participant_id"] for row in visits[1:60:2]]
    np.testing.assert_allclose(cohort.images.sum(axis=(1, 2, 3)), study.images[1:60:2].sum(axis=(1, 2, 3)))
    assert {row["reason"] for row in read_tsv("run/cohort/excluded.tsv")} == {"not chosen by --where"}
    assert preprocess(of_visits(where=["room=0", "site=a", "site=b"]), "other").n == 60


def test_scans_are_matched_by_file_name_and_in_a_stack(visits, study):
    rows = [
        {
            "id": row["participant_id"],
            "file": f"{row['participant_id']}_{row['session_id']}_T1w.nii",
            "score": row["score"],
        }
        for row in visits
    ]
    cohort = preprocess(of_visits(outcome=write_csv("files.csv", rows[::-1]), groups="id"), "run")
    assert cohort.variables["outcome"].tolist() == [row["score"] for row in visits]
    assert cohort.record.n_groups == 60
    np.save("stack.npy", study.images)
    inputs = of_visits(images=["stack.npy"], outcome=write_csv("stack.csv", visits), where=["room=1"])
    np.testing.assert_array_equal(preprocess(inputs, "stack").images, study.images[1::2])


@pytest.mark.parametrize(
    ("options", "folds", "words"),
    [
        ({"groups": "site"}, {}, "only 2 groups"),
        ({"groups": "session_id"}, {}, "different groups"),
        ({"groups": "score"}, {}, "is the outcome"),
        ({"where": ["site=c"]}, {}, "no row .* has 'c'.*a, b"),
        ({"where": ["site"]}, {}, "COLUMN=VALUE"),
        ({"where": ["site=a", "family=f19"]}, {}, "leaves nobody"),
        ({"where": ["room=0", "family=f1"]}, {}, "Too few subjects.*--where"),
        ({"groups": "family", "min_overlap": "200%"}, {}, "--min-overlap must be"),
        ({"groups": "family"}, {"cv_by": "room"}, "--cv-by: some of the --groups are split"),
        ({"groups": "family"}, {"cv_by": "sitte"}, "Did you mean 'site'"),
        ({"groups": "family"}, {"cv": 21}, "20 groups"),
        ({"groups": "family"}, {"cv_by": "site", "cv_repeats": 2}, "same folds"),
    ],
)
def test_a_design_that_cannot_work_is_refused_before_images_are_stored(visits, options, folds, words):
    with pytest.raises(InputError, match=words):
        fit(ONE_GRID, "run", inputs=of_visits(**options), **folds)
    assert not Path("run").exists()


def test_two_classes_in_groups_with_folds_by_ward(visits):
    options = Options(block=2, shifts=1, dictionary="flat", family="binomial")
    result = fit(options, "run", inputs=of_visits(column="case", groups="family", covariates=["room"]), cv_by="ward")
    assert [row["fold"] for row in read_tsv("run/heldout.tsv")] == [str(1 + k // 24) for k in range(120)]
    assert result["cv_auc_interval"][0] < result["cv_auc"] < result["cv_auc_interval"][1]
    assert result["cv_auc"] > 0.65
    low, high = result["regions"][0]["effect_interval"]
    assert 0 < low < result["regions"][0]["effect"] < high
    assert result["regions"][0]["effect"] > 1.5
    assert permute("run", n=19, within="site")["p_global"] == 0.05
