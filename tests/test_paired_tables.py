"""The table's side of `--paired`, predictions from such a fit, and repeats that nobody declared."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from skpd_cli.cohort.pairing import ONE_SCAN
from skpd_cli.pipeline.predict import predict
from skpd_cli.system.errors import InputError
from tests.helpers import LAS, read_json, read_tsv, refused, skpd, write_csv
from tests.named_studies import study_of

TWENTY = range(1, 21)
QUICK = ["--shape", "native", "--block", 2, "--shifts", 1, "--dictionary", "flat", "--extent", "blocks", "--cv", 0]


def two_visits(drift=0.0):
    rng = np.random.default_rng(0)
    rows = []
    for k in TWENTY:
        level = rng.normal(50, 5)
        for visit in (1, 2):
            score = round(level + drift * visit + rng.normal(), 3)
            rows.append({"id": k, "visit": visit, "score": score, "sex": "MF"[k % 2], "family": k // 2, "level": level})
    return [f"sub-{row['id']:02d}_ses-{row['visit']}.nii" for row in rows], rows


def test_a_paired_fit_lists_single_scans_and_predicts_differences():
    files, rows = two_visits()
    rng = np.random.default_rng(1)
    Path("img").mkdir()
    for name, row in zip(files[1:], rows[1:], strict=True):
        image = rng.normal(20, 1, (6, 6, 6))
        image[2:4, 2:4, 2:4] += 2 * (row["score"] - 50)
        nib.save(nib.Nifti1Image(image.astype("f4"), LAS), f"img/{name}")
    arguments = ["--images", "img", "--outcome", write_csv("t.csv", rows), "--column", "score", "--paired", "id"]
    assert f"Left out 1, {ONE_SCAN}" in skpd("fit", *arguments, *QUICK).stderr
    assert [row["reason"] for row in read_tsv("skpd_out/cohort/excluded.tsv")] == ["no image", ONE_SCAN]
    record = read_json("skpd_out/cohort/cohort.json")
    assert (record["n_subjects"], record["n_groups"], record["paired"]) == (38, 19, True)

    write_csv("new.csv", [{"id": row["id"], "visit": row["visit"]} for row in rows])
    predicted = np.array([row["prediction"] for row in predict(["img"], table="new.csv")]).reshape(19, 2)
    np.testing.assert_allclose(predicted.sum(axis=1), 0, atol=1e-9)
    change = np.diff(np.array([row["score"] for row in rows[2:]]).reshape(19, 2))
    assert np.corrcoef(np.diff(predicted).ravel(), change.ravel())[0, 1] > 0.7
    np.testing.assert_allclose([row["prediction"] for row in predict(["img"])], predicted.ravel())
    assert "--table" in refused("predict", "--images", "img/*ses-2.nii")
    assert "two or more scans" in refused("predict", "--images", "img", "--table", "new.csv", "--where", "visit=2")


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        ({"groups": "family"}, "drop --groups"),
        ({"column": "level"}, "never differs.*--groups"),
        ({"column": "sum", "covariates": ["visit", "sex"]}, "follows entirely from 'visit', so.*--groups"),
        ({"where": ["id<10"]}, "--paired id finds 9 subjects"),
        ({"where": ["visit=1"]}, "--paired id finds 0 subjects"),
        ({"paired": "visit"}, "--paired visit puts scans of one subject"),
        ({"column": "id"}, "is the outcome.*--paired"),
    ],
)
def test_a_paired_design_that_cannot_work_is_refused(roles, words):
    files, rows = two_visits()
    rows = [row | {"sum": row["level"] + 3 * row["visit"]} for row in rows]
    with pytest.raises(InputError, match=words):
        study_of(files, rows, **{"paired": "id"} | roles)


def test_notices_of_constant_covariates_and_of_a_common_change(caplog):
    caplog.set_level("INFO")
    assert not study_of(*two_visits(), paired="id", groups="ID", covariates=["sex"]).notes
    assert "drop out: sex" in caplog.text
    assert not study_of(*two_visits(drift=2), paired="id", categorical=["visit"]).notes
    assert "counts as evidence" in study_of(*two_visits(drift=2), paired="id").notes[0]
    assert caplog.text.count("counts as evidence") == 1


@pytest.mark.parametrize("name", ["sub-{}_{}.nii", "sub-{}_task-{}_bold.nii", "{1}/s{0}.nii", "{}/{}/con.nii"])
def test_conditions_are_matched_by_their_words(name):
    scans = [(k, state) for k in TWENTY for state in ("task", "rest")]
    files = [name.format(*scan) for scan in scans]
    study = study_of(files, [{"id": k, "score": state.title()} for k, state in scans], paired="id")
    assert [("rest" not in file) for file in study.files] == study.y.tolist()
    assert np.bincount(study.groups).tolist() == [2] * 20


def listed(files, **columns):
    rows = [{"image": name, "score": k % 7 + k / 50} for k, name in enumerate(files)]
    return files, [row | {name: cells[k] for name, cells in columns.items()} for k, row in enumerate(rows)]


@pytest.mark.parametrize(
    "name",
    [
        "sub-{:02d}_run-{}_T1w.nii",
        "sub-{0}/ses-{1}/sub-{0}_ses-{1}.nii",
        "ses-{1}/mwp1sub-{0}.nii",
        "sub-{}_x{}.nii",
        "1{:02d}_v{}.nii",
        "P{}V{}.nii",
        "visit{1}/A_{0}.nii",
        "{}/tp{}/T1.nii",
        "s{}_2020-0{}-11.nii",
        "10000{:02d}_20252_{}_0/T1.nii",
        "ADNI_002_S_{:04d}_MR_I77{}.nii",
    ],
)
def test_repeats_in_names_are_kept_together(name):
    scans = {name.format(k, visit): k for k in TWENTY for visit in (2, 3)[: 1 + (k > 3)]}
    study = study_of(*listed(list(scans)))
    subjects = [scans[str(Path(file).relative_to(Path("img").absolute()))] for file in study.files]
    assert len(set(zip(subjects, study.groups, strict=True))) == len(set(study.groups)) == 20
    assert "--groups" in study.notes[0]
    assert "--paired" in study.notes[0]


def test_repeats_in_ids_are_kept_together():
    files = [f"x{k * 37}.nii" for k in range(40)]
    assert study_of(*listed(files, subject=[k // 2 for k in range(40)])).groups_name == "subject"
    assert study_of(*listed(files, id=[f"{k // 2}_{('pre', 'post')[k % 2]}" for k in range(40)])).groups.max() == 19
    with pytest.raises(InputError, match=r"may be scans of one subject.*--groups image"):
        study_of(*listed(files, id=[k // 2 for k in range(40)], sex="MF" * 20))
    assert study_of(*listed(files, id=[k // 2 for k in range(40)]), groups="image").groups.max() == 39


@pytest.mark.parametrize("endings", [("_1", "_2"), ("a", "b"), ("", "b"), ("_faces", "_houses")])
def test_unclear_repeats_are_refused_until_the_user_says(endings):
    files, rows = listed([f"{100 + k}{ending}.nii" for k in TWENTY for ending in endings])
    with pytest.raises(InputError, match=r"--groups or --paired.*--groups image"):
        study_of(files, rows)
    assert study_of(files, rows, groups="image").groups.max() == 39


@pytest.mark.parametrize(
    ("name", "sites"),
    [
        ("{}_{:02d}.nii", "AB"),
        ("{}_{:03d}.nii", "12"),
        ("{}_{:03d}.nii", range(1, 25)),
        ("{}_{}.nii", "12"),
        ("site{}_{}.nii", range(1, 25)),
        ("{}/sub-{:02d}_T1w.nii", ["patients", "controls"]),
        ("sub-{}{:02d}_ses-1.nii", "AB"),
        ("sub-{}-{:02d}.nii", "12"),
        ("sub-{}_{:02d}.nii", "AB"),
        ("sub-{}_{:03d}.nii", "12"),
        ("{}{:02d}_T1.nii", "MFV"),
        ("{}_V{:02d}.nii", "12"),
        ("{1}_site{0}.nii", "AB"),
        ("{}/scan{:02d}.nii", "AB"),
    ],
)
def test_a_site_and_a_number_are_no_repeats(name, sites):
    study = study_of(*listed([name.format(site, k) for site in sites for k in range(1, 1 + 48 // len(sites))]))
    assert study.groups is None
    assert not study.notes
