"""`--paired`, and designs whose permutations are no test."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skpd_cli import NonlinearSKPDRegressor, SKPDClassifier, SKPDRegressor
from skpd_cli.inference.association import t_maps
from skpd_cli.inference.strips import Strips
from skpd_cli.outcomes.sample import Sample
from tests.folders import skip_rendering
from tests.helpers import REPORT, design_for, procedure_for, read_json, read_tsv, refused, skpd, skpd_json, write_stack

QUICK = ["--column", "y", "--block", 2, "--shifts", 1, "--dictionary", "flat", "--extent", "blocks"]
TRUTH = np.zeros((8, 8), bool)
TRUTH[2:4, 4:6] = True


def scans(subjects, change, seed=0):
    """Large lasting differences between subjects, and a square that follows `change`."""
    rng = np.random.default_rng(seed)
    lasting = 6 * rng.standard_normal((subjects.max() + 1, 8, 8))
    images = lasting[subjects] + rng.standard_normal((len(subjects), 8, 8)) + np.multiply.outer(change, TRUTH)
    return images.astype(np.float32)


def longitudinal():
    """Two to four scans a subject, in no order, with a dose that varies within them."""
    rng = np.random.default_rng(1)
    subjects = rng.permutation(np.repeat(np.arange(40), 2 + np.arange(40) % 3))
    change, dose = rng.standard_normal((2, len(subjects)))
    y = rng.normal(0, 6, 40)[subjects] + change + 2 * dose + 0.3 * rng.standard_normal(len(subjects))
    return scans(subjects, change), y, subjects, dose


def conditions():
    subjects = np.arange(60) // 2
    task = np.arange(60) % 2
    return write_stack(scans(subjects, 1.5 * task), task, person=subjects)


@given(st.lists(st.integers(2, 4), min_size=3, max_size=8), st.integers(0, 99))
def test_pairing_is_the_regression_on_a_level_for_each_subject(sizes, seed):
    rng = np.random.default_rng(seed)
    subjects = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    y, varying = rng.standard_normal((2, len(subjects)))
    covariates = np.column_stack([varying, subjects % 2])
    design = design_for(len(y), covariates, groups=subjects, paired=True)
    terms = np.column_stack([np.eye(len(sizes))[subjects], varying])
    residuals = y - terms @ np.linalg.lstsq(terms, y)[0]
    np.testing.assert_allclose(Sample(design).whiten(y), residuals, atol=1e-9)
    assert Sample(design).dof == len(y) - terms.shape[1]
    drawn = design.shuffle_residuals(residuals, rng)
    np.testing.assert_allclose(np.bincount(subjects, drawn), 0, atol=1e-9)
    np.testing.assert_allclose(np.sort(np.abs(drawn)), np.sort(np.abs(residuals)))


def test_the_voxel_wise_map_of_two_conditions_is_the_paired_t():
    subjects = np.arange(60) // 2
    task = 1.0 * (np.arange(60) % 2)
    images = scans(subjects, task)
    design = design_for(60, groups=subjects, paired=True)
    t, _ = t_maps(Strips(images, images.mean(axis=0), np.ones(images.shape[1:], bool), design), task, Sample(design))
    np.testing.assert_allclose(t, stats.ttest_rel(images[1::2], images[::2]).statistic, atol=1e-3)


def test_change_over_time_is_found_tested_and_predicted():
    images, y, subjects, dose = longitudinal()
    arguments = [*write_stack(images, y, person=subjects, dose=dose), *QUICK, "--covariates", "dose"]
    fit = skpd_json("fit", *arguments, "--paired", "person")
    assert np.array_equal(np.load("skpd_out/model.npz")["labels"] > 0, TRUTH)
    assert fit["cv_r2"] > 0.6
    held_out = read_tsv("skpd_out/heldout.tsv")
    assert len({(subject, row["fold"]) for subject, row in zip(subjects, held_out, strict=True)}) == 40
    np.testing.assert_allclose(np.bincount(subjects, [float(row["outcome"]) for row in held_out]), 0, atol=1e-3)

    shutil.copytree("skpd_out", "shards")
    whole = skpd_json("permute", "--n", 20, "--jobs", 1)
    assert (whole["verdict"], whole["regions"][0]["replication"]) == ("located", 1)
    for shard in ("1/2", "2/2"):
        skpd("permute", "--n", 20, "--shard", shard, "--out", "shards", "--jobs", 1)
    assert skpd_json("permute", "--merge", "--out", "shards") == whole

    found = skpd_json("predict", "--images", "stack.npy", "--table", "y.csv")["replication"]
    assert found["n_subjects"] < found["n_scans"] == len(np.load("stack.npy"))
    assert found["r2"] > fit["cv_r2"]
    assert found["regions"][0]["effect"] == pytest.approx(fit["regions"][0]["effect"], rel=0.1)


def test_two_conditions_need_paired_and_are_told_so():
    arguments = [*conditions(), *QUICK, "--family", "binomial"]
    assert "100% of the variance" in skpd("fit", *arguments, "--groups", "person", "--cv", 0).stderr
    assert "--paired person" in refused("permute", "--n", 19)
    assert "--paired person" in refused("permute", "--n", 19, "--shard", "1/2")
    assert not Path("skpd_out/permutation.json").exists()

    fit = skpd_json("fit", *arguments, "--paired", "person", "--force")
    assert fit["cv_auc"] > 0.9
    assert np.array_equal(np.load("skpd_out/model.npz")["labels"] == 1, TRUTH)
    assert fit["regions"][0]["effect"] > 1
    assert skpd_json("permute", "--n", 19, "--jobs", 1)["verdict"] == "located"
    skpd("export", shortcut=skip_rendering)
    assert "centred within each subject" in REPORT.read_text()


def test_strata_that_allow_too_few_draws_for_the_level_are_refused():
    rng = np.random.default_rng(0)
    ward = np.r_[0, 0, 0, np.arange(1, 11).repeat(3)]
    y = np.r_[1, 2, 4, np.arange(10).repeat(3)]
    skpd("fit", *write_stack(rng.standard_normal((33, 8, 8), np.float32), y, ward=ward), *QUICK, "--cv", 0)
    assert "give the data back" in refused("permute", "--n", 99, "--within", "ward")
    skpd("permute", "--n", 40, "--within", "ward", "--alpha", 0.5, "--jobs", 1)
    assert read_json("skpd_out/permutation.json")["n_permutations"] == 40


def test_lasting_differences_change_nothing():
    images, y, subjects, dose = longitudinal()
    rng = np.random.default_rng(2)
    shifted = images + rng.normal(0, 9, (40, 8, 8)).astype(np.float32)[subjects]
    results = [
        procedure_for(values, dose[:, None], subjects, paired=True, block=2, shifts=2).run(outcome)
        for values, outcome in ((images, y), (shifted, y + rng.normal(0, 50, 40)[subjects]))
    ]
    assert results[0].statistic == pytest.approx(results[1].statistic, rel=1e-3)
    np.testing.assert_allclose(results[0].eta, results[1].eta, atol=0.01)


@pytest.mark.parametrize(
    "model",
    [
        SKPDRegressor(block=2, shifts=1, extent="blocks"),
        SKPDRegressor(block=2, preset="paper"),
        SKPDRegressor(block=2, shifts=1, extent="blocks", criterion="cv"),
        NonlinearSKPDRegressor(block=2, shifts=1, rank=1, activation="sigmoid"),
    ],
    ids=["default", "paper", "cv", "nonlinear"],
)
def test_regressors_predict_differences_within_subjects(model):
    images, y, subjects, dose = longitudinal()
    if not isinstance(model, SKPDRegressor):
        images = design_for(len(y), groups=subjects, paired=True).centre(images.T).T
    model.fit(images, y, dose, paired=subjects)
    assert model.region_mask_[TRUTH].all()
    change = y - (np.bincount(subjects, y) / np.bincount(subjects))[subjects]
    assert np.std(change - model.predict(images, dose, paired=subjects)) < 0.6
    with pytest.raises(ValueError, match="`paired`"):
        model.predict(images, dose)


def test_the_classifier_tells_a_subjects_scans_apart():
    subjects = np.arange(60) // 2
    task = np.tile(["rest", "task"], 30)
    model = SKPDClassifier(block=2, shifts=1).fit(scans(subjects, 1.5 * (task == "task")), task, paired=subjects)
    new = scans(subjects, 1.5 * (task == "task"), seed=1)
    assert np.mean(model.predict(new, paired=subjects) == task) > 0.9
    with pytest.raises(ValueError, match="never differs"):
        model.fit(new, subjects % 2, paired=subjects)
