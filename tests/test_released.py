"""Run folders and pickles that released versions wrote open whole."""

import json
import pickle
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from sklearn.base import clone

from skpd_cli.pipeline.permute import permute
from skpd_cli.pipeline.predict import predict
from tests.folders import skip_drawing, skip_rendering, visible
from tests.helpers import ROOT, read_json, read_tsv, refused, skpd, skpd_json, voxels

FIXTURES = ROOT / "tests/fixtures"


def rounded(text):
    """The last digit of a Monte Carlo interval differs between releases of SciPy."""
    return json.loads(text, parse_float=lambda number: round(float(number), 12))


def contents(run):
    return {name: rounded(data) if name.endswith("permutation.json") else data for name, data in visible(run).items()}


def test_format_version_1():
    fixture = FIXTURES / "format_1"
    run = Path(shutil.copytree(fixture / "run", "skpd_out"))
    old = read_json(run / "permutation.json")
    rows = skpd_json("predict", "--images", fixture / "new.nii.gz", "--table", fixture / "new.csv")["predictions"]
    np.testing.assert_allclose([row["prediction"] for row in rows], read_json(fixture / "predictions.json"), rtol=1e-5)
    assert rounded(skpd("permute", "--merge", "--method", "outcome", "--json").stdout) == rounded(json.dumps(old))
    assert skpd_json("permute", "--n", 24, "--jobs", 1)["null_max"][:19] == old["null_max"]
    (region,) = skpd_json("export", "--alpha", 0.05, shortcut=skip_rendering)["regions"]
    assert region["p_fwe"] == 0.04
    assert "redetection_rate" in region
    assert skpd_json("fit", "--block", 2, "--cv", 0, "--jobs", 1, "--force")["n_regions"] == 1


def test_a_fit_of_format_1_keeps_its_procedure_until_it_is_forced():
    run = Path(shutil.copytree(FIXTURES / "format_1/run", "skpd_out"))
    mask = voxels(run / "mask.nii.gz")
    assert "Reusing the fit" in skpd("fit", "--block", 2).stderr
    (run / "coef.nii.gz").unlink()
    skpd("fit", "--block", 2)
    assert np.array_equal(voxels(run / "mask.nii.gz"), mask)
    assert read_json(run / "permutation.json")["p_global"] == 0.05
    assert "had no such test" in skpd("permute", "--n", 20, "--jobs", 1).stdout
    assert "--force" in refused("fit", "--block", 2, "--extent", "auto")
    assert skpd_json("fit", "--block", 2, "--cv", 0, "--jobs", 1, "--force")["settings"]["extent"] == "auto"


def test_a_two_class_series_of_format_1_keeps_its_draws():
    run = Path(shutil.copytree(FIXTURES / "format_1_classes/run", "skpd_out"))
    old = read_json(run / "permutation.json")["null_max"]
    for part in run.glob("permutations/outcome-*"):
        part.unlink()
    np.testing.assert_allclose(skpd_json("permute", "--n", len(old), "--jobs", 1)["null_max"], old, rtol=1e-4)
    assert skpd_json("permute", "--n", 2, "--seed", 1, "--force", "--jobs", 1)["sampler"] == "exact"


@pytest.mark.parametrize(
    ("name", "part", "images", "within"), [("scores", "b", "new", "site"), ("cells", "", "new-fine", "")]
)
def test_format_version_2(name, part, images, within):
    fixture = FIXTURES / "format_2"
    run = Path(shutil.copytree(fixture / name, "skpd_out"))
    before = contents(run)
    old = read_json(run / part / "permutation.json")
    for key, expected in read_json(fixture / "predictions.json")[name].items():
        rows = predict([fixture / f"{images}.nii.gz"], run, table=fixture / "new.csv", background=key == "both")
        np.testing.assert_allclose([row["prediction"] for row in rows], expected, rtol=1e-5)
    skpd_json("permute", "--merge")
    assert contents(run) == before
    shutil.rmtree(run / part / "permutations")
    new = skpd_json("permute", "--n", 24, "--within", within, "--out", run / part, "--jobs", 1)
    np.testing.assert_allclose(new["null_max"][:19], old["null_max"], rtol=1e-3)
    (region,) = skpd_json("export", "--specific", "--space", "input", "--out", run / part, shortcut=skip_rendering)[
        "regions"
    ]
    assert (region["p_specific"], region["status"], region["replication"]) == (0.04, "specific", 1)
    assert (
        read_tsv(run / part / "export/regions.tsv")[0]["effect"]
        == read_tsv(fixture / name / part / "regions.tsv")[0]["effect"]
    )


def test_a_fit_of_format_2_keeps_its_procedure_until_it_is_forced():
    run = Path(shutil.copytree(FIXTURES / "format_2_half_done/run", "skpd_out"))
    old = read_json(run / "fit.json")
    command = ["fit", *model_options(old["settings"])]
    assert "Reusing the fit" in skpd(*command).stderr
    (run / "coef.nii.gz").unlink()
    mended = skpd_json(*command)
    assert (mended["fingerprint"], mended["format_version"]) == (old["fingerprint"], 2)
    assert "--force" in refused(*command, "--seed", 1)
    assert skpd_json(*command, "--force")["procedure"] == "posterior"


def model_options(settings):
    names = ("shifts", "dictionary", "family", "extent", "cv")
    return ["--block", settings["block"][0], *(word for name in names for word in (f"--{name}", settings[name]))]


def test_a_half_done_series_goes_on_with_the_draws_that_its_release_would_have_made():
    """Two classes in families, with a covariate and within sites: the draws with the most steps."""
    fixture = FIXTURES / "format_2_half_done"
    run = Path(shutil.copytree(fixture / "run", "skpd_out"))
    old = read_json(fixture / "permutation.json")
    new = skpd_json("permute", "--n", 20, "--within", "site", "--jobs", 1)
    assert new["key"] == old["key"]
    assert new["regions"] == old["regions"]
    np.testing.assert_allclose(new["null_max"], old["null_max"], rtol=1e-3)
    (part,) = map(read_json, run.glob("permutations/outcome-*-0000010-*.json"))
    old_part = read_json(fixture / "next_part.json")
    assert part["halves"] == old_part["halves"]
    np.testing.assert_allclose(part["specific"], old_part["specific"], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["regressor", "classifier", "nonlinear"])
@pytest.mark.parametrize("release", ["e1c8934", "e332468"])
def test_an_estimator_that_a_release_pickled_predicts_as_it_did(release, name):
    folder = FIXTURES / "pickles" / release
    model = pickle.loads((folder / f"{name}.pickle").read_bytes())
    expected = read_json(folder / "expected.json")[name]
    new = np.load(FIXTURES / "pickles/new.npz")
    images = new["images"]
    if model.space_ is not None:
        images = nib.Nifti1Image(np.moveaxis(images, 0, -1), new["affine"])
    linear_predictor = getattr(model, "decision_function", model.predict)
    np.testing.assert_allclose(linear_predictor(images, new["covariates"]), expected["linear_predictor"], rtol=1e-5)
    if "with_background" in expected:
        both = linear_predictor(images, new["covariates"], background=True)
        np.testing.assert_allclose(both, expected["with_background"], rtol=1e-5)
    assert model.region_mask_.sum() == expected["voxels"]
    assert model.model_.factors[0].a.any()
    assert clone(model).get_params()["block"] == 2


@pytest.mark.parametrize("name", ["skewed", "paired"])
def test_format_version_3(name):
    """Ranks, a spline, bands and a mirror image; and paired scans."""
    fixture = FIXTURES / "format_3"
    run = Path(shutil.copytree(fixture / name, "skpd_out"))
    before = contents(run)
    old = read_json(run / "permutation.json")
    rows = predict([fixture / "new.nii.gz"], run, table=fixture / "new.csv")
    expected = read_json(fixture / "predictions.json")[name]
    np.testing.assert_allclose([row["prediction"] for row in rows], expected, rtol=1e-4)
    skpd("permute", "--merge")
    assert contents(run) == before
    shutil.rmtree(run / "permutations")
    new = skpd_json("permute", "--n", 19, "--jobs", 1)
    for key in ("p_fwe", "p_specific", "p_mirror", "other_side"):
        assert [region.get(key) for region in new["regions"]] == [region.get(key) for region in old["regions"]]
    np.testing.assert_allclose(new["null_max"], old["null_max"], rtol=1e-3)
    np.testing.assert_allclose(new["association"]["null_max"], old["association"]["null_max"], rtol=1e-3)
    assert "association_logp" in skpd_json("export", "--space", "input", shortcut=skip_drawing)["maps"]


def test_an_old_series_is_the_same_where_its_windows_are_too_many_to_hold(monkeypatch):
    run = Path(shutil.copytree(FIXTURES / "format_3/paired", "skpd_out"))
    (old,) = [read_json(path)["specific"] for path in run.glob("permutations/outcome-*-0000000-*")]
    shutil.rmtree(run / "permutations")
    monkeypatch.setattr("skpd_cli.legacy.specificity._MOST_HELD", 0)
    monkeypatch.setattr("skpd_cli.legacy.specificity._WINDOWS_AT_ONCE", 50)
    permute(n=len(old))
    (new,) = [read_json(path)["specific"] for path in run.glob("permutations/outcome-*")]
    np.testing.assert_allclose(new, old, rtol=1e-3)


def test_format_version_4():
    """A covariate, and a region on both sides."""
    fixture = FIXTURES / "format_4"
    run = Path(shutil.copytree(fixture / "run", "skpd_out"))
    before = contents(run)
    old = read_json(run / "permutation.json")
    rows = predict([fixture / "new.nii.gz"], run, table=fixture / "new.csv")
    np.testing.assert_allclose([row["prediction"] for row in rows], read_json(fixture / "predictions.json"), rtol=1e-4)
    skpd("permute", "--merge")
    assert contents(run) == before
    shutil.rmtree(run / "permutations")
    new = skpd_json("permute", "--n", len(old["null_max"]) + 1, "--jobs", 1)
    for key in ("null_max", "null_specific"):
        np.testing.assert_allclose(new[key][:-1], old[key], rtol=1e-3, atol=1e-3)
    assert any(old["null_specific"])
    regions = skpd_json("export", "--specific", "--space", "input", shortcut=skip_drawing)["regions"]
    assert [(region["tested_with"], region["other_side"]) for region in regions] == [(2, "adds"), (1, "adds")]
