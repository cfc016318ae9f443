"""Which regions are specific, and how that is said."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from skpd_cli.inference.halves import random_half
from skpd_cli.inference.p_values import Elimination, Observed, PValues, p_value
from skpd_cli.inference.permutation import PermutationTest
from skpd_cli.inference.specificity import all_windows, eliminate
from skpd_cli.model.procedure import Procedure
from skpd_cli.run.folder import RunFolder
from skpd_cli.simulate.brains import add_noise
from skpd_cli.simulate.studies import disc
from tests.helpers import (
    CENTRE,
    ROOT,
    centre_of,
    design_for,
    permutation_test,
    procedure_for,
    read_json,
    read_tsv,
    refused,
    skpd,
    skpd_json,
    smooth_images,
    voxels,
    write_stack,
)

REPORT = Path("skpd_out/export/report.html")


def test_a_planted_region_goes_from_candidate_to_specific(run, study):
    assert "only candidates" in skpd("fit", "--block", 4).stdout
    (row,) = read_tsv(run / "regions.tsv")
    assert row["status"] == "candidate" and float(row["volume_low"]) <= float(row["volume_mm3"]) <= float(
        row["volume_high"]
    )
    assert "skpd permute" in refused("export", "--specific")
    assert "this cohort singles out region 1" in skpd("permute", "--n", 19, "--jobs", 1).stdout
    test, (row,) = read_json(run / "permutation.json"), read_tsv(run / "regions.tsv")
    assert (test["verdict"], test["regions"][0]["p_specific"], test["regions"][0]["replication"]) == (
        "located",
        0.05,
        1,
    )
    assert list(row)[7] == "p_fwe" and (row["status"], row["p_specific"], row["replication"]) == (
        "specific",
        "0.05",
        "1",
    )
    assert skpd_json("export", "--specific", "--space", "input")["n_regions"] == 1
    page, chance = REPORT.read_text(), voxels(run / "export/probability.nii.gz")
    assert page.count("singles out region 1") == 2 and '<tr class="specific">' in page and "Abney" in page
    assert chance.dtype == np.float32 and chance[study.truth].mean() > 0.8 and chance[~study.truth].mean() < 0.002
    t = nib.load(run / "export/association.nii.gz")
    assert np.linalg.norm(nib.affines.apply_affine(t.affine, np.argwhere(t.get_fdata() > 5)).mean(axis=0) - CENTRE) < 8
    assert np.linalg.norm(centre_of(run / "export/mask.nii.gz") - CENTRE) < 3
    assert "too few" in skpd("permute", "--n", 19, "--alpha", 0.01).stdout
    assert read_tsv(run / "regions.tsv")[0]["status"] == "candidate"


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_whole_image_effect_is_unlocated(family):
    rng = np.random.default_rng(1)
    images = smooth_images(300, (20, 20), 1.5) + rng.standard_normal((300, 1, 1), np.float32) / 2
    y = add_noise(images.sum(axis=(1, 2)), 0.5, rng)
    inputs = write_stack(images, y if family == "gaussian" else 1 * (y > 0), age=y + 3 * rng.standard_normal(300))
    options = ["--column", "y", "--covariates", "age", "--block", 4, "--shifts", 2, "--family", family]
    fit, score = skpd_json("fit", *inputs, *options), "cv_r2" if family == "gaussian" else "cv_auc"
    assert fit["n_regions"] and fit[f"{score}_background"] > fit[score] and fit[f"{score}_both"] > fit[score]
    assert "does not single out any region" in skpd("permute", "--n", 19, "--jobs", 1).stdout
    test = read_json("skpd_out/permutation.json")
    assert test["verdict"] == "unlocated" and test["regions"][0]["p_fwe"] == 0.05
    assert skpd_json("export", "--specific")["n_regions"] == 0 and not np.load("skpd_out/export/probability.npy").any()
    plain, both = (
        [
            row["prediction"]
            for row in skpd_json("predict", "--images", "stack.npy", "--table", "y.csv", *flag)["predictions"]
        ]
        for flag in ([], ["--background"])
    )
    total = images.sum(axis=(1, 2))
    assert np.corrcoef(both, total)[0, 1] > np.corrcoef(plain, total)[0, 1]


def test_shards_and_a_resumed_series_give_the_same_verdict(run):
    shutil.copytree(run, "whole")
    whole = skpd_json("permute", "--n", 21, "--within", "site", "--out", "whole", "--jobs", 1)
    skpd("permute", "--n", 5, "--within", "site", "--jobs", 1)
    for shard in ("2/2", "1/2"):
        skpd("permute", "--n", 21, "--within", "site", "--shard", shard, "--jobs", 1)
    assert skpd_json("permute", "--merge") == whole and whole["n_halves"] == 20

    def draws(folder):
        return [
            row for path in sorted(Path(folder).glob("permutations/outcome-*")) for row in read_json(path)["specific"]
        ]

    assert draws(run) == draws("whole") and len({row[0] for row in draws(run)}) == 21


def test_a_model_without_the_test_says_so(study):
    skpd("fit", *study.arguments, "--preset", "paper", "--block", 2, "--cv", 0)
    assert "the paper preset has no valid test" in skpd("permute", "--n", 19, "--jobs", 1).stdout
    assert "verdict" not in read_json("skpd_out/permutation.json") and not Path("skpd_out/probability.nii.gz").exists()
    assert "no test of specificity" in refused("export", "--specific")
    assert "has none" in refused("predict", "--images", study.folder, "--background")


def test_a_fit_of_format_1_keeps_its_procedure_until_it_is_forced():
    run = Path(shutil.copytree(ROOT / "tests/fixtures/format_1/run", "skpd_out"))
    mask = voxels(run / "mask.nii.gz")
    assert "Reusing the fit" in skpd("fit", "--block", 2).stderr
    (run / "coef.nii.gz").unlink()
    skpd("fit", "--block", 2)
    assert np.array_equal(voxels(run / "mask.nii.gz"), mask) and read_json(run / "permutation.json")["p_global"] == 0.05
    assert "had no such test" in skpd("permute", "--n", 20, "--jobs", 1).stdout
    assert "--force" in refused("fit", "--block", 2, "--extent", "auto")
    assert skpd_json("fit", "--block", 2, "--force")["settings"]["extent"] == "auto"


def test_a_two_class_series_of_format_1_keeps_its_draws():
    run = Path(shutil.copytree(ROOT / "tests/fixtures/format_1_classes/run", "skpd_out"))
    old = read_json(run / "permutation.json")["null_max"]
    for part in run.glob("permutations/outcome-*"):
        part.unlink()
    np.testing.assert_allclose(skpd_json("permute", "--n", len(old), "--jobs", 1)["null_max"], old, rtol=1e-4)
    assert skpd_json("permute", "--n", 2, "--seed", 1, "--force", "--jobs", 1)["sampler"] == "exact"


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_fixed_region_is_seldom_specific_under_a_patchy_signal(family):
    images = smooth_images(150, (20, 20), 1)
    procedure = procedure_for(images, family=family)
    windows, everywhere, values = all_windows(procedure), np.ones((20, 20), int), []
    for seed in range(60):
        y = add_noise(
            np.tensordot(images, smooth_images(1, (20, 20), 2, seed + 1)[0]), 0.5, np.random.default_rng(seed)
        )
        y = y if family == "gaussian" else 1.0 * (y > 0)
        (weakest,) = eliminate(procedure, y, everywhere, np.zeros((1, 150)))
        test = PermutationTest(procedure, y, Observed(0, [0], [weakest]), np.zeros((1, 150)), seed, windows)
        values.append(p_value(weakest.statistic, test.specific_null(0, range(9))))
    assert 0.4 < np.mean(values) < 0.7 and np.mean(np.array(values) <= 0.1) <= 0.2


def test_the_weakest_region_is_set_aside_first():
    images, true, false = smooth_images(200, (20, 20), 1), disc((20, 20), (5, 5), 3), disc((20, 20), (14, 14), 3)
    scores = np.array([images[:, mask].sum(axis=1) for mask in (true, false)], float)
    y = add_noise(scores[0], 0.5, np.random.default_rng(0))
    first, second = eliminate(procedure_for(images), y, true + 2 * false, scores)
    assert (first.region, second.region) == (1, 0) and first.statistic < 3.5 < 6 < second.statistic


def test_a_region_gets_the_least_p_of_the_rounds_that_it_is_in_but_never_under_its_p_fwe():
    observed = Observed(9, [9, 8, 2], [Elimination(2, 5), Elimination(1, 5), Elimination(0, 4)])
    found = PValues.of(observed, [1, 1, 1, 1], [[9, 9, 1, 1], [9, 1, 1, 1], [9, 9, 9, 9]])
    assert found.p_specific == {2: 0.6, 1: 0.4, 0: 0.4}
    found = PValues.of(observed, [3, 3, 3, 1], [[1] * 4] * 3)
    assert found.p_specific == {2: 0.8, 1: 0.2, 0: 0.2}


@pytest.mark.parametrize("truth", ["two regions", "diffuse", "weak"])
def test_stopping_early_gives_the_commands_verdicts_at_every_level(truth):
    images, rng = smooth_images(120, (16, 16), 1), np.random.default_rng(2)
    weights = {"diffuse": np.ones((16, 16))}.get(truth, disc((16, 16), (4, 4), 2) + 0.6 * disc((16, 16), (12, 11), 2))
    y = add_noise(np.tensordot(images, weights), 0.03 if truth == "weak" else 0.6, rng)
    fixed = ["--lambda", 0.6] if truth == "diffuse" else []
    skpd("fit", *write_stack(images, y), "--block", 2, "--shifts", 1, "--cv", 0, "--extent", "blocks", *fixed)
    whole = skpd_json("permute", "--n", 39, "--jobs", 1)
    run = RunFolder()
    cohort, fit = run.require_fit()
    procedure = Procedure(cohort.cells(fit.settings.cell), fit.settings, cohort.design(keyed=True))
    test = PermutationTest(
        procedure, cohort.response("gaussian"), fit.observed, run.model_arrays(fit)["region_scores"], 0
    )
    expected = [whole["p_global"], *(row[name] for name in ("p_fwe", "p_specific") for row in whole["regions"])]
    for alpha in {0.02, *expected, *(p - 0.001 for p in expected)}:
        early = test.stop_early(39, alpha)
        found = [early.p_global, *early.p_fwe, *(early.p_specific[k] for k in range(fit.n_regions))]
        assert [p <= alpha for p in found] == [p <= alpha for p in expected]


def test_noise_stops_after_one_batch():
    images, rng = smooth_images(60, (12, 12), 1), np.random.default_rng(0)
    test = permutation_test(procedure_for(images, shifts=1), rng.standard_normal(60), 0)
    first_batch = [statistic for statistic, _ in test.null_statistics(range(16))]
    assert test.stop_early(79, 0.05).p_global == p_value(test.observed.statistic, first_batch) > 0.05


def test_halves_are_complementary_and_split_each_stratum():
    strata, plain = np.arange(41) % 3, procedure_for(smooth_images(41, (4, 4), 1))
    procedure = Procedure(plain.cells, plain.settings, design_for(41, strata=strata))
    halves = [random_half(procedure, np.arange(41.0), 0, index) for index in range(6)]
    assert (halves[2] ^ halves[3]).all()
    assert (halves[0] != halves[2]).any()
    assert np.abs(2 * np.bincount(strata, halves[5]) - np.bincount(strata)).max() <= 1
