"""Who trades places with whom, and who shares a fold or a half, in each study design."""

from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skpd_cli.inference.redetection import random_half
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.system.random_streams import RandomStream
from tests.helpers import (
    design_for,
    procedure_for,
    smooth_images,
)

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def test_keyed_permutations_are_uniform_inside_strata():
    strata = np.array([0, 1, 0, 0, 1, 0])
    design = design_for(6, strata=strata, keys=np.arange(6, dtype=np.uint64))
    counts = Counter(tuple(design.permutation(RandomStream.PERMUTATIONS.generator(0, k))) for k in range(2000))
    assert len(counts) == 4 * 3 * 2 * 2
    assert all((strata[list(order)] == strata).all() for order in counts)
    assert stats.chisquare(list(counts.values())).pvalue > 0.01


def test_keyed_permutations_mostly_survive_gaps():
    keys = np.arange(500, dtype=np.uint64)
    kept = np.flatnonzero(np.arange(500) % 10)
    whole = design_for(500, keys=keys).permutation(np.random.default_rng(1))
    with_gaps = design_for(len(kept), keys=keys[kept]).permutation(np.random.default_rng(1))
    assert np.mean(whole[kept] == kept[with_gaps]) > 0.85


@given(rng=seeds)
def test_groups_move_whole_and_stay_at_their_site(rng):
    sizes = rng.integers(1, 5, 25)
    groups = rng.permutation(np.repeat(np.arange(25), sizes))
    sites = groups % 2
    y = 1.0 * (rng.random(len(groups)) < 0.4)
    design = design_for(len(y), groups=groups, strata=sites)
    order = design.permutation(rng)
    assert sorted(order) == list(range(len(y)))
    assert (sites[order] == sites).all()
    for destinations in (groups[order], design.half(y, 0, rng), design.folds(np.arange(len(y)), y, 5, rng)):
        assert len(set(zip(groups, destinations, strict=True))) == 25

    def site_size_and_cases(labels):
        return sorted(zip(np.arange(25) % 2, sizes, np.bincount(groups, labels), strict=True))

    for fitted in (False, True):
        drawn = design.label_sampler(y, rng.standard_normal(len(y)), fitted)(rng)
        assert site_size_and_cases(drawn) == site_size_and_cases(y)


@given(seed=st.integers(0, 999), count=st.integers(1, 30))
def test_drawn_labels_keep_each_stratums_count(seed, count):
    rng = np.random.default_rng(seed)
    strata = rng.integers(count, size=40)
    y = 1.0 * (rng.random(40) < 0.3)
    drawn = design_for(40, strata=strata).label_sampler(y, 8 * rng.standard_normal(40), fitted=False)(rng)
    assert set(drawn) <= {0, 1}
    assert np.array_equal(np.bincount(strata, drawn), np.bincount(strata, y))


def test_halves_are_complementary_and_split_each_stratum():
    strata = np.arange(41) % 3
    plain = procedure_for(smooth_images(41, (4, 4), 1))
    procedure = Procedure(plain.cells, plain.settings, design_for(41, strata=strata))
    halves = [random_half(procedure, np.arange(41.0), 0, index) for index in range(6)]
    assert (halves[2] ^ halves[3]).all()
    assert (halves[0] != halves[2]).any()
    assert np.abs(2 * np.bincount(strata, halves[5]) - np.bincount(strata)).max() <= 1


def test_arrangements_are_counted_among_groups_of_one_size():
    design = design_for(12, groups=np.repeat(np.arange(5), [2, 2, 2, 3, 3]))
    assert np.isclose(design.log_arrangements(of_residuals=False), np.log(3 * 2 * 2))
    assert design.log_arrangements(of_residuals=True) == np.inf
