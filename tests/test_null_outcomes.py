"""The outcomes that each family draws under the null hypothesis keep their tie to the covariates."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from skpd_cli.legacy.samplers import SwappingDesign
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.families.binomial import Binomial
from skpd_cli.outcomes.families.gaussian import Gaussian
from skpd_cli.outcomes.sample import Sample
from tests.helpers import (
    design_for,
)


def test_freedman_lane_moves_residuals_inside_their_strata():
    rng = np.random.default_rng(0)
    age = rng.standard_normal(60)
    strata = rng.integers(3, size=60)
    y = 5 * age + rng.standard_normal(60)
    fitted = np.polyval(np.polyfit(age, y, 1), age)
    drawn = Gaussian(y, Sample(StudyDesign(age[:, None], strata))).null_sampler()(rng)
    assert not np.allclose(drawn, y)
    for stratum in range(3):
        members = strata == stratum
        np.testing.assert_allclose(np.sort((drawn - fitted)[members]), np.sort((y - fitted)[members]))


@pytest.mark.parametrize(("design", "draws"), [(StudyDesign, 1500), (SwappingDesign, 400)])
def test_labels_are_permuted_with_the_covariates_odds(design, draws):
    y = np.array([1.0, 0, 1, 0, 0])
    age = np.array([2.0, 1.5, 0.5, 0, -1])
    outcome = Binomial(y, Sample(design(age[:, None])))
    sampler = outcome.null_sampler()
    rng = np.random.default_rng(0)
    counts = Counter(tuple(np.flatnonzero(sampler(rng))) for _ in range(draws))
    pairs = list(combinations(range(5), 2))
    odds = np.exp([outcome.null.eta[list(pair)].sum() for pair in pairs])
    assert stats.chisquare([counts[pair] for pair in pairs], draws * odds / odds.sum()).pvalue > 0.01


def test_a_rare_class_keeps_its_labels_as_often_as_the_exact_law_says():
    rng = np.random.default_rng(0)
    age = rng.standard_normal(2000)
    y = 1.0 * (rng.random(2000) < expit(2.5 * age - 7))
    outcome = Binomial(y, Sample(StudyDesign(age[:, None])))
    sampler = outcome.null_sampler()
    odds = np.exp(outcome.null.eta)
    count = int(y.sum())

    def symmetric_sums(values):
        sums = np.eye(count + 1)[0]
        for value in values:
            sums[1:] += value * sums[:-1]
        return sums

    whole = symmetric_sums(odds)[count]
    exact = np.mean([odds[k] * symmetric_sums(np.delete(odds, k))[count - 1] / whole for k in np.flatnonzero(y)])
    draws = np.array([sampler(rng) for _ in range(600)])
    assert 10 < count < 40
    assert (draws.sum(axis=1) == count).all()
    assert draws[:, y == 1].mean() == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("covariate", ["age", "sex", "site"])
def test_classes_in_groups_are_drawn_as_closely_tied_to_the_covariates_as_they_are(covariate):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(400), 4)
    columns = {
        "age": rng.normal(size=400)[groups] + rng.normal(size=1600),
        "sex": rng.integers(2, size=1600),
        "site": groups % 2,
    }
    x = 1.0 * columns[covariate]
    y = 1.0 * (x + 2 * rng.standard_normal(400)[groups] + rng.standard_normal(1600) > 0.5)
    sampler = Binomial(y, Sample(design_for(1600, x[:, None], groups=groups, strata=groups % 2))).null_sampler()
    between = (np.bincount(groups, x) / 4)[groups]
    for drawn in (sampler(rng) for _ in range(5)):
        np.testing.assert_allclose([drawn @ between, drawn @ x], [y @ between, y @ x], atol=5)
        assert np.mean(drawn != y) > 0.3
