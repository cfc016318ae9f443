"""P-values are uniform under the null hypothesis, and follow from the null distributions as documented."""

import numpy as np
import pytest
from scipy import stats

from skpd_cli.inference.p_values import interval, p_study, p_value
from skpd_cli.inference.permutation import PermutationTest
from tests.helpers import (
    planted,
    procedure_for,
)


def p_global(procedure, y, seed):
    null = PermutationTest(procedure, y, seed).null_statistics(range(4))
    return p_value(procedure.run(y).statistic, [statistic for statistic, _ in null])


def test_null_p_values_are_uniform_when_age_drives_images_and_outcome():
    values = []
    for seed in range(100):
        images, noise = planted(np.zeros((8, 8)), 50, seed=seed)
        age = np.random.default_rng([1, seed]).standard_normal(50)
        procedure = procedure_for(images + age[:, None, None], age[:, None], shifts=1, dictionary="flat")
        values.append(p_global(procedure, 2 * age + noise, seed))
    counts = np.bincount(np.rint(5 * np.array(values)).astype(int), minlength=6)[1:]
    assert stats.chisquare(counts).pvalue > 0.01


@pytest.mark.parametrize("sizes", [np.arange(32) % 4 + 1, np.arange(12) + 1], ids=["four sizes", "all sizes differ"])
def test_relatives_give_uniform_p_values_only_as_groups(sizes):
    groups = np.repeat(np.arange(len(sizes)), sizes)

    def p_of_noise(seed, declared):
        rng = np.random.default_rng([3, seed])
        values = 1.5 * rng.standard_normal((len(sizes), 145))[groups] + rng.standard_normal((len(groups), 145))
        procedure = procedure_for(values[:, 1:].reshape(-1, 12, 12), groups=declared, shifts=1, dictionary="flat")
        return p_global(procedure, values[:, 0], seed)

    assert np.mean([p_of_noise(seed, None) for seed in range(15)]) < 0.4
    assert 0.48 < np.mean([p_of_noise(seed, groups) for seed in range(50)]) < 0.72


def test_a_draw_that_equals_the_statistic_but_for_rounding_counts():
    assert p_value(3.0, [3 - 1e-9, 2.999, 4]) == 3 / 4


@pytest.mark.parametrize("count", [0, 7, 200])
def test_the_monte_carlo_interval_is_the_exact_binomial_one(count):
    assert interval(count, 200) == pytest.approx(list(stats.binomtest(count, 200).proportion_ci()))


def test_p_study_is_exact_for_correlated_scores_and_costs_nothing_for_copies():
    rng = np.random.default_rng(0)
    correlated = 2 * rng.standard_normal((2000, 1, 20)) + rng.standard_normal((2000, 6, 20))
    studies = np.abs(correlated) * np.arange(1, 7)[:, None]
    least = np.array([p_study(statistics[:, 0], statistics[:, 1:]).min() for statistics in studies])
    assert np.mean(least <= 0.05) == pytest.approx(0.05, abs=0.012)
    copies = np.tile(studies[0, 0], (4, 1))
    assert p_study(copies[:, 0], copies[:, 1:]).tolist() == [p_value(copies[0, 0], copies[0, 1:])] * 4


def test_p_study_steps_down_past_the_stronger_score():
    """Each score's permutations peak at another draw: the weaker has no rival left, and keeps its plain p."""
    null = np.array([[8.0, 1, 2, 3], [1, 2, 3, 8]])
    assert p_study(np.array([100, 2.5]), null).tolist() == [1 / 5, 3 / 5]
