"""Permutations of groups and across scores, and effect sizes after selection."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skpd_cli.inference.across_scores import p_study
from skpd_cli.inference.effects import Slopes, after_selection, slopes
from skpd_cli.inference.exchange import GroupExchange, shuffle_by_keys
from skpd_cli.inference.permutation import null_statistics, p_value
from skpd_cli.inference.shuffles import NullOutcomes, generator
from skpd_cli.model.folds import assign_folds
from skpd_cli.model.outcome import Sample
from skpd_cli.model.procedure import Procedure
from tests.helpers import procedure_for

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def test_keyed_permutations_are_uniform_inside_strata():
    strata, keys = np.array([0, 1, 0, 0, 1, 0]), np.arange(6, dtype=np.uint64)
    counts = Counter(tuple(shuffle_by_keys(strata, keys, generator(0, k))) for k in range(6000))
    assert len(counts) == 48 and all((strata[list(order)] == strata).all() for order in counts)
    assert stats.chisquare(list(counts.values())).pvalue > 0.01


def test_keyed_permutations_mostly_survive_gaps():
    keys, kept = np.arange(500, dtype=np.uint64), np.flatnonzero(np.arange(500) % 10)
    whole, part = (shuffle_by_keys(np.zeros(len(own)), own, generator(0, 1)) for own in (keys, keys[kept]))
    assert np.mean(whole[kept] == kept[part]) > 0.85


@given(rng=seeds)
def test_groups_move_whole_and_stay_at_their_site(rng):
    groups = rng.permutation(np.repeat(np.arange(25), rng.integers(1, 5, 25)))
    sites, y = groups % 2, 1.0 * (rng.random(len(groups)) < 0.4)
    exchange = GroupExchange(sites, groups)
    order, half = exchange.order(rng), exchange.half(y, 0, rng)
    assert sorted(order) == list(range(len(y))) and (sites[order] == sites).all()
    for own in (groups[order], half, assign_folds(y, 5, True, rng, groups)):
        assert len(set(zip(groups, own, strict=True))) == 25
    for labels in (exchange.labels, exchange.labels_as_fitted):
        drawn, sizes = labels(y, rng.standard_normal(len(y)))(rng), np.bincount(groups)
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
    nulls = NullOutcomes(y, Sample(np.ones(1600), x[:, None], groups), "binomial", groups % 2, 0)
    between = (np.bincount(groups, x) / 4)[groups]
    for drawn in map(nulls.draw, range(5)):
        np.testing.assert_allclose([drawn @ between, drawn @ x], [y @ between, y @ x], atol=5)
        assert np.mean(drawn != y) > 0.3


@pytest.mark.parametrize("sizes", [np.arange(32) % 4 + 1, np.arange(12) + 1], ids=["families", "all sizes differ"])
def test_relatives_give_uniform_p_values_only_as_groups(sizes):
    groups, values = np.repeat(np.arange(len(sizes)), sizes), {True: [], False: []}
    for seed in range(50):
        rng = np.random.default_rng([3, seed])
        shared = 1.5 * rng.standard_normal((len(sizes), 145))[groups] + rng.standard_normal((len(groups), 145))
        plain, y = procedure_for(shared[:, 1:].reshape(-1, 12, 12), shifts=1, dictionary="flat"), shared[:, 0]
        for grouped, own in values.items():
            sample = plain.sample
            procedure = Procedure(plain.cells, plain.settings, sample.covariates, groups=groups if grouped else None)
            nulls = NullOutcomes(y, procedure.sample, "gaussian", np.zeros(len(y)), seed)
            own.append(p_value(procedure.run(y).statistic, [z for z, _ in null_statistics(procedure, nulls, range(4))]))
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
    found, line = slopes(x[None], y, Sample(np.ones(50), np.empty((50, 0))), "gaussian"), stats.linregress(x, y)
    np.testing.assert_allclose(
        [found.values[0], found.errors[0], found.p_values[0]], [line.slope, line.stderr, line.pvalue], 1e-5
    )
    assert found.values[0] ** 2 * found.shares[0] == pytest.approx(line.rvalue**2)
    twice = Sample(np.ones(100), np.empty((100, 0)), np.arange(100) // 2)
    assert slopes(np.repeat(x, 2)[None], np.repeat(y, 2), twice, "gaussian").errors[0] == pytest.approx(
        line.stderr, 0.02
    )


@pytest.mark.parametrize("true", [1.5, 4, 12])
def test_intervals_cover_an_effect_that_had_to_pass_a_bar(true):
    bar = np.sqrt(np.log(200) + 2 * np.log(500))
    z = stats.truncnorm.rvs(bar - true, np.inf, true, size=200, random_state=0)
    rows = after_selection(Slopes(-z, np.ones(200), 198, np.ones(200), np.ones(200)), 200, 500)
    assert np.mean((rows[:, 1] <= -true) & (-true <= rows[:, 2])) > 0.92
    assert true > 2 or np.mean(z - 1.96 <= true) < 0.9


@pytest.mark.parametrize(("n", "true"), [(60, 4), (150, 1.2)])
def test_odds_ratios_stay_large_where_two_classes_nearly_separate(n, true):
    rng, sample, rows = np.random.default_rng(0), Sample(np.ones(n), np.empty((n, 0))), []
    for _ in range(100):
        x = rng.standard_normal(n)
        y = 1.0 * (true * x + rng.logistic(size=n) > 0)
        rows.append(after_selection(slopes(x[None], y, sample, "binomial"), n, 4)[0])
    estimate, low, high = np.transpose(rows)
    assert np.mean((low <= true) & (true <= high)) > 0.9 and 0.7 * true < np.median(estimate) < 1.1 * true
