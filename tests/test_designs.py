"""Lesion volume, relatives, repeated scans, effect sizes and replication, through the commands."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from sklearn.model_selection import cross_val_score

from skpd_cli import SKPDRegressor
from skpd_cli.model.settings import Options
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.permute import permute
from skpd_cli.pipeline.predict import predict
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.system.errors import InputError
from tests.helpers import (
    CENTRE,
    LAS,
    read_json,
    read_tsv,
    refused,
    skpd,
    skpd_json,
    stored_images,
    voxels,
    write_csv,
)

REPORT = Path("skpd_out/export/report.html")
QUICK = Options(block=4, shifts=1, dictionary="flat", extent="blocks")


def lesions(n=150):
    """Balls of all sizes around one artery. `volume` is their size plus noise."""
    rng, rows = np.random.default_rng(0), []
    Path("lesions").mkdir()
    for k in range(n):
        offsets = np.indices((20, 24, 20)) - rng.normal([6, 12, 10], 2.5)[:, None, None, None]
        mask = (np.linalg.norm(offsets, axis=0) < rng.uniform(1.5, 5)).astype(np.uint8)
        nib.save(nib.Nifti1Image(mask, LAS), f"lesions/sub-{k}.nii")
        rows.append({"id": f"sub-{k}", "volume": round(mask.sum() + 40 * rng.standard_normal(), 2)})
    return ["--images", "lesions", "--outcome", write_csv("t.csv", rows), "--shape", "native", "--block", 4, "--cv", 0]


def test_lesion_volume_gives_no_region_once_it_is_adjusted_for():
    arguments = lesions()
    plain = skpd("fit", *arguments, "--json")
    assert "look like lesion masks" in plain.stderr and "--adjust-total" in plain.stderr
    assert json.loads(plain.stdout)["n_regions"] and "--force" in refused("fit", *arguments, "--adjust-total")
    adjusted = skpd_json("fit", *arguments, "--adjust-total", "--min-overlap", "3%", "--force")
    assert adjusted["n_regions"] == 0 and adjusted["covariates"] == ["image total"]
    masks = np.array([voxels(f"lesions/sub-{k}.nii") for k in range(150)])
    assert np.load("skpd_out/model.npz")["support"].sum() == (masks.sum(axis=0) >= 5).sum()
    sizes, y = masks.sum(axis=(1, 2, 3)), np.loadtxt("t.csv", delimiter=",", skiprows=1, usecols=1)
    rows = {row["id"]: row["prediction"] for row in skpd_json("predict", "--images", "lesions")["predictions"]}
    np.testing.assert_allclose([rows[f"sub-{k}"] for k in range(150)], np.polyval(np.polyfit(sizes, y, 1), sizes), 1e-5)
    assert skpd_json("permute", "--n", 19, "--jobs", 1)["verdict"] == "none"
    skpd("export", "--space", "input")
    assert np.array_equal(voxels("skpd_out/export/overlap.nii.gz").round(), masks.sum(axis=0))
    assert "at least 5 images" in REPORT.read_text() and "nothing could have been found" in REPORT.read_text()
    assert "Lower --min-overlap" in refused("fit", *arguments, "--min-overlap", 150, "--force")
    assert read_json("skpd_out/permutation.json")["verdict"] == "none"


def test_anatomical_images_are_not_taken_for_lesions(fitted):
    assert "lesions" not in read_json(fitted / "cohort/cohort.json")


@pytest.fixture
def visits(study):
    """Sixty subjects with two scans each, in twenty families at two sites."""
    rows = []
    for k, (row, image) in enumerate(zip(study.rows, study.images, strict=True)):
        id, session = f"sub-{k // 2 + 1:02d}", f"ses-{k % 2 + 1}"
        path = Path("bids", id, session, f"{id}_{session}_T1w.nii")
        path.parent.mkdir(parents=True)
        nib.save(nib.Nifti1Image(image, LAS), path)
        more = {"family": f"f{k // 6}", "site": "ab"[k // 60], "ward": k // 24, "room": k % 2, "case": row["group"]}
        rows.append({"participant_id": id, "session_id": session, "score": row["score"]} | more)
    write_csv("visits.csv", rows[::-1])
    return rows


def of_visits(**options):
    return Inputs(**{"images": ["bids"], "outcome": "visits.csv", "column": "score", "shape": "native"} | options)


def test_repeated_scans_stay_together_from_fit_to_report(visits, study):
    arguments = ["--images", "bids", "--outcome", "visits.csv", "--column", "score", "--shape", "native", "--block", 4]
    assert "--groups" in refused("fit", *arguments)
    assert skpd_json("fit", *arguments, "--groups", "family", "--cv", 3, "--jobs", 1)["regions"][0]["x"] > 25
    subjects, held = read_tsv("skpd_out/cohort/subjects.tsv"), read_tsv("skpd_out/heldout.tsv")
    assert all(Path(row["file"]).name == f"{row['id']}_T1w.nii" for row in subjects)
    assert [float(row["outcome"]) for row in held] == [row["score"] for row in visits]
    assert len({(k // 6, row["fold"]) for k, row in enumerate(held)}) == 20
    assert "split between" in refused("permute", "--within", "room")
    assert skpd_json("permute", "--n", 19, "--within", "site", "--jobs", 1)["verdict"] == "located"
    assert len(predict(["bids"], table="visits.csv")) == 120
    skpd("export", "--space", "input")
    assert "20 groups (family)" in REPORT.read_text() and "Winkler" in REPORT.read_text()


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
    assert cohort.variables["outcome"].tolist() == [row["score"] for row in visits] and cohort.record.n_groups == 60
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
        fit(QUICK, "run", inputs=of_visits(**options), **folds)
    assert not Path("run").exists()


def test_two_classes_in_families_and_folds_by_site(visits):
    options = Options(block=4, family="binomial")
    result = fit(options, "run", inputs=of_visits(column="case", groups="family", covariates=["room"]), cv_by="ward")
    assert [row["fold"] for row in read_tsv("run/heldout.tsv")] == [str(1 + k // 24) for k in range(120)]
    assert result["cv_auc_interval"][0] < result["cv_auc"] < result["cv_auc_interval"][1] and result["cv_auc"] > 0.65
    low, high = result["regions"][0]["effect_interval"]
    assert 0 < low < result["regions"][0]["effect"] < high and result["regions"][0]["effect"] > 1.5
    assert permute("run", n=19, within="site")["p_global"] == 0.05


def test_repeated_folds_begin_with_the_usual_ones(run):
    once = fit(QUICK, run, force=True)
    with pytest.raises(InputError, match="cv_repeats"):
        fit(QUICK, run, cv_repeats=3)
    thrice = fit(QUICK, run, cv_repeats=3, force=True)
    assert thrice["cv_each"][0] == once["cv_r2"] and len(set(thrice["cv_each"])) == 3
    assert thrice["cv_r2"] == pytest.approx(np.mean(thrice["cv_each"]))
    assert thrice["cv_r2_interval"][0] < thrice["cv_r2"] < thrice["cv_r2_interval"][1]


def test_scores_and_effects_follow_from_the_mask(fitted, study):
    means = stored_images(fitted)[:, voxels(fitted / "regions.nii.gz") == 1].mean(axis=1, dtype=float)
    rows, (region,) = read_tsv(fitted / "scores.tsv"), read_json(fitted / "fit.json")["regions"]
    np.testing.assert_allclose([float(row["region_1"]) for row in rows], means, rtol=1e-7)
    assert [row["id"] for row in rows] == [row["participant_id"] for row in study.rows]
    y, covariates = [row["score"] for row in study.rows], [[1, row["age"], row["sex"] == "M"] for row in study.rows]
    slopes, loss = np.linalg.lstsq(np.column_stack([means / means.std(ddof=1), covariates]), y)[:2]
    assert 0.98 * slopes[0] < region["effect"] < slopes[0] < region["effect_interval"][1] < 1.1 * slopes[0]
    assert region["variance_added"] == pytest.approx(1 - loss[0] / np.linalg.lstsq(covariates, y)[1][0], abs=0.03)


def test_a_users_own_scores_file_is_left_alone(study):
    write_csv("scores.tsv", study.rows, "\t")
    before = Path("scores.tsv").read_bytes()
    inputs = Inputs(images=[study.folder], outcome="scores.tsv", column="score", shape="native")
    assert fit(QUICK, ".", inputs=inputs, cv=0) == fit(QUICK, ".", inputs=inputs, cv=0, force=True)
    assert Path("scores.tsv").read_bytes() == before


def test_replication_in_a_new_cohort(study):
    fit(Options(block=4), "run", inputs=Inputs(images=study.paths[:80], outcome=study.table, shape="native"), cv=0)
    new = ["predict", "--out", "run", "--images", *study.paths[80:], "--table"]
    result = skpd(*new, study.table, "--replication", "new.json")
    found, y = read_json("new.json"), np.array([row["score"] for row in study.rows])
    predicted = np.array([float(line.split("\t")[2]) for line in result.stdout.splitlines()[1:]])
    assert result.stdout.startswith("id\tfile\tprediction\n") and (found["n_subjects"], found["n_in_fit"]) == (40, 0)
    assert found["r2"] == pytest.approx(
        1 - np.square(y[80:] - predicted).sum() / np.square(y[80:] - y[:80].mean()).sum()
    )
    region = found["regions"][0]
    assert region["p"] < 1e-6 and region["same_sign"] and 2 < region["effect"] < 4
    assert skpd_json(*new, study.table)["replication"] == found
    write_csv("bad.csv", [row | {"score": "?!"} for row in study.rows])
    assert len(predict(study.paths[80:], "run", table="bad.csv")) == 40
    with pytest.raises(InputError, match="no earlier replication"):
        predict(study.paths[80:], "run", table=study.table, replication="bad.csv")
    predict(study.paths[70:], "run", table=study.table, replication="new.json")
    assert read_json("new.json")["n_in_fit"] == 10


def test_the_estimators_take_what_nilearns_do(study):
    y, model = [row["score"] for row in study.rows], SKPDRegressor(block=4, shifts=1)
    expected = model.fit(study.images, y).coef_
    assert model.coef_img_ is None
    turned = [nib.load(study.paths[0]), *(nib.as_closest_canonical(nib.load(path)) for path in study.paths[1:])]
    for X in (
        study.paths,
        str(study.folder / "*.nii.gz"),
        turned,
        nib.Nifti1Image(np.moveaxis(study.images, 0, -1), LAS),
    ):
        np.testing.assert_allclose(model.fit(X, y).coef_img_.get_fdata(), expected, atol=1e-7)
    found = nib.affines.apply_affine(model.regions_img_.affine, np.argwhere(model.regions_img_.get_fdata() == 1))
    assert np.linalg.norm(found.mean(axis=0) - CENTRE) < 5
    np.testing.assert_allclose(model.predict(turned[1]), model.predict(study.images[1:2]), atol=1e-4)
    right = nib.as_closest_canonical(nib.Nifti1Image((np.indices((20, 24, 20))[0] < 10).astype("u1"), LAS))
    model.set_params(mask=right).fit(study.paths, y, groups=np.arange(120) // 2)
    assert (
        np.array_equal(model.coef_img_.affine, right.affine) and model.coef_[10:].any() and not model.coef_[:10].any()
    )
    assert cross_val_score(model, study.paths, y, cv=2).min() > 0.2


def test_help_is_grouped_with_the_everyday_options_first():
    text = skpd("fit", "--help").stdout
    assert text.index("Everyday:") < text.index("  --images ") < text.index("Study design:") < text.index("  --block")
    assert "Options:" not in text
