"""Permutations that stop once the verdict is settled."""

from functools import cache

import numpy as np
import pytest

from skpd_cli.inference.p_values import p_value
from skpd_cli.inference.permutation import PermutationTest
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.legacy.diffuse import DiffuseNull
from skpd_cli.run.folder import RunFolder
from skpd_cli.simulate.brains import add_noise
from skpd_cli.simulate.studies import disc
from tests.helpers import procedure_for, skpd, skpd_json, smooth_images, write_stack


@pytest.mark.parametrize("truth", ["two regions", "diffuse", "weak"])
def test_stopping_early_gives_the_commands_verdicts_at_every_level(truth):
    images = smooth_images(120, (16, 16), 1)
    rng = np.random.default_rng(2)
    weights = {"diffuse": np.ones((16, 16))}.get(truth, disc((16, 16), (4, 4), 2) + 0.6 * disc((16, 16), (12, 11), 2))
    y = add_noise(np.tensordot(images, weights), 0.03 if truth == "weak" else 0.6, rng)
    fixed = ["--lambda", 0.6] if truth == "diffuse" else []
    skpd("fit", *write_stack(images, y), "--block", 2, "--shifts", 1, "--cv", 0, "--extent", "blocks", *fixed)
    whole = skpd_json("permute", "--n", 39, "--jobs", 1)
    run = RunFolder()
    cohort, fit = run.require_fit()
    procedure = Procedure(cohort.cells(fit.settings.cell), fit.settings, cohort.design(keyed=True))
    y = cohort.response("gaussian")
    diffuse = DiffuseNull(procedure, y, run.model_arrays(fit)["region_scores"]) if fit.regions else None
    test = PermutationTest(procedure, y, fit.observed, diffuse, 0)
    draws = test.null_statistics(range(39))
    test._each_null_statistic = lambda indices: iter(draws)  # every level asks for the same draws
    test.specific_null = cache(test.specific_null)
    expected = [whole["p_global"], *(row[name] for name in ("p_fwe", "p_specific") for row in whole["regions"])]
    for alpha in {0.02, *expected, *(p - 0.001 for p in expected)}:
        early = test.stop_early(39, alpha)
        found = [early.p_global, *early.p_fwe, *(early.p_specific[k] for k in range(fit.n_regions))]
        assert [p <= alpha for p in found] == [p <= alpha for p in expected]


def test_noise_stops_as_soon_as_the_level_is_out_of_reach():
    images = smooth_images(60, (12, 12), 1)
    rng = np.random.default_rng(0)
    test = PermutationTest(procedure_for(images, shifts=1), rng.standard_normal(60), 0)
    null = np.array([statistic for statistic, _ in test.null_statistics(range(16))])
    fourth_as_extreme = np.flatnonzero(null >= test.observed.statistic)[3]
    assert test.stop_early(79, 0.05).p_global == p_value(test.observed.statistic, null[: fourth_as_extreme + 1]) > 0.05
