"""Permutations of groups and across scores, and effect sizes after selection."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skpd_cli.inference.across_scores import p_study
from skpd_cli.inference.effects import after_selection, effect_sizes, slopes
from skpd_cli.inference.p_values import p_value
from skpd_cli.model.families.binomial import Binomial
from skpd_cli.model.families.gaussian import Gaussian
from skpd_cli.model.random_streams import RandomStream
from skpd_cli.model.sample import Sample
from tests.helpers import design_for, permutation_test, procedure_for

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def test_keyed_permutations_are_uniform_inside_strata():
    strata, keys = np.array([0, 1, 0, 0, 1, 0]), np.arange(6, dtype=np.uint64)
    design = design_for(6, strata=strata, keys=keys)
    counts = Counter(tuple(design.permutation(RandomStream.PERMUTATIONS.generator(0, k))) for k in range(6000))
    assert len(counts) == 48 and all((strata[list(order)] == strata).all() for order in counts)
    assert stats.chisquare(list(counts.values())).pvalue > 0.01


def test_keyed_permutations_mostly_survive_gaps():
    keys, kept = np.arange(500, dtype=np.uint64), np.flatnonzero(np.arange(500) % 10)
    whole, part = (
        design_for(len(some), keys=some).permutation(np.random.default_rng(1)) for some in (keys, keys[kept])
    )
    assert np.mean(whole[kept] == kept[part]) > 0.85


@given(rng=seeds)
def test_groups_move_whole_and_stay_at_their_site(rng):
    groups = rng.permutation(np.repeat(np.arange(25), rng.integers(1, 5, 25)))
    sites, y = groups % 2, 1.0 * (rng.random(len(groups)) < 0.4)
    design = design_for(len(y), groups=groups, strata=sites)
    order, half = design.permutation(rng), design.half(y, 0, rng)
    assert sorted(order) == list(range(len(y))) and (sites[order] == sites).all()
    for own in (groups[order], half, design.folds(np.arange(len(y)), y, 5, rng)):
        assert len(set(zip(groups, own, strict=True))) == 25
    for fitted in (False, True):
        drawn, sizes = design.label_sampler(y, rng.standard_normal(len(y)), fitted)(rng), np.bincount(groups)
        tallies = [sorted(zip(np.arange(25) % 2, sizes, np.bincount(groups, own), strict=True)) for own in (y, drawn)]
        assert tallies[0] == tallies[1]


@pytest.mark.parametrize("covariate", ["age", "sex", "site"])
def test_classes_in_families_are_drawn_as_closely_tied_to_the_covariates_as_they_are(covariate):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(400), 4)
    x = {
        "age": rng.normal(size=400)[groups] + rng.normal(size=1600),
        "sex": rng.integers(2, size=1600),
        "site": groups % 2,
    }
    x = 1.0 * x[covariate]
    y = 1.0 * (x + 2 * rng.standard_normal(400)[groups] + rng.standard_normal(1600) > 0.5)
    sampler = Binomial(y, Sample(design_for(1600, x[:, None], groups=groups, strata=groups % 2))).null_sampler()
    between = (np.bincount(groups, x) / 4)[groups]
    for drawn in (sampler(rng) for _ in range(5)):
        np.testing.assert_allclose([drawn @ between, drawn @ x], [y @ between, y @ x], atol=5)
        assert np.mean(drawn != y) > 0.3


@pytest.mark.parametrize("sizes", [np.arange(32) % 4 + 1, np.arange(12) + 1], ids=["families", "all sizes differ"])
def test_relatives_give_uniform_p_values_only_as_groups(sizes):
    groups, values = np.repeat(np.arange(len(sizes)), sizes), {True: [], False: []}
    for seed in range(50):
        rng = np.random.default_rng([3, seed])
        shared = 1.5 * rng.standard_normal((len(sizes), 145))[groups] + rng.standard_normal((len(groups), 145))
        images, y = shared[:, 1:].reshape(-1, 12, 12), shared[:, 0]
        for grouped, found in values.items():
            procedure = procedure_for(images, groups=groups if grouped else None, shifts=1, dictionary="flat")
            test = permutation_test(procedure, y, seed)
            found.append(p_value(test.observed.statistic, [z for z, _ in test.null_statistics(range(4))]))
    assert np.mean(values[False]) < 0.4 and 0.48 < np.mean(values[True]) < 0.72


def test_p_study_is_exact_for_correlated_scores_and_costs_nothing_for_copies():
    rng = np.random.default_rng(0)
    draws = (
        np.abs(2 * rng.standard_normal((2000, 1, 20)) + rng.standard_normal((2000, 6, 20))) * np.arange(1, 7)[:, None]
    )
    assert np.mean([p_study(own[:, 0], own[:, 1:]).min() <= 0.05 for own in draws]) == pytest.approx(0.05, abs=0.012)
    copies = np.tile(draws[0, 0], (4, 1))
    assert p_study(copies[:, 0], copies[:, 1:]).tolist() == [p_value(copies[0, 0], copies[0, 1:])] * 4


def test_a_slope_and_its_p_value_are_the_textbooks():
    rng = np.random.default_rng(1)
    x = np.resize([-1.0, 1], 50)
    y = 0.4 * x + rng.standard_normal(50)
    outcome = Gaussian(y, Sample(design_for(50)))
    found, line = slopes(x[None], outcome), stats.linregress(x, y)
    np.testing.assert_allclose(
        [found.fit.coef[0], found.errors[0], found.p_values[0]], [line.slope, line.stderr, line.pvalue], 1e-5
    )
    share = outcome.variance_shares(x[None], found.fit, found.information)[0]
    assert found.fit.coef[0] ** 2 * share == pytest.approx(line.rvalue**2)
    twice = Gaussian(np.repeat(y, 2), Sample(design_for(100, groups=np.arange(100) // 2)))
    assert slopes(np.repeat(x, 2)[None], twice).errors[0] == pytest.approx(line.stderr, 0.02)


@pytest.mark.parametrize(("true", "plain_coverage"), [(1.5, 0), (4, 0.92), (12, 0.95)])
def test_intervals_cover_an_effect_that_had_to_pass_a_bar(true, plain_coverage):
    """The plain interval, z ± 1.96, fails under the bar. Far above it, ours must be little wider."""
    bar = np.sqrt(np.log(200) + 2 * np.log(500))
    z = stats.truncnorm.rvs(bar - true, np.inf, true, size=200, random_state=0)
    estimate, low, high = np.transpose([after_selection(value, 200, 500) for value in z])
    assert np.mean((low <= true) & (true <= high)) > 0.92
    assert np.mean(np.abs(z - true) <= 1.96) == pytest.approx(plain_coverage, abs=0.04)
    assert (estimate < z).all()
    flattered = np.sqrt(z**2 + 8)  # by fitting the region's place and shape
    assert np.median([after_selection(value, 200, 500)[0] for value in flattered]) == pytest.approx(true, abs=0.7)
    assert np.median(high - low) < (4.5 if true > bar + 5 else 8)


@pytest.mark.parametrize(("n", "true"), [(60, 4), (150, 1.2)])
def test_odds_ratios_stay_large_where_two_classes_nearly_separate(n, true):
    rng, sample, rows = np.random.default_rng(0), Sample(design_for(n)), []
    for _ in range(100):
        x = rng.standard_normal(n)
        y = 1.0 * (true * x + rng.logistic(size=n) > 0)
        rows.append(np.log(effect_sizes(Binomial(y, sample), x[None], 4)[0].size) / x.std(ddof=1))
    estimate, low, high = np.transpose(rows)
    assert np.mean((low <= true) & (true <= high)) > 0.9 and 0.7 * true < np.median(estimate) < 1.1 * true
