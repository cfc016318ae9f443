"""A region's size comes from the data."""

from dataclasses import replace

import numpy as np
import pytest

from skpd_cli import SKPDRegressor
from skpd_cli.kronecker.candidates import cut_candidates
from skpd_cli.kronecker.combining import combine, rank_candidates
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.terms import Terms
from skpd_cli.legacy.records import ReleasedSettings
from skpd_cli.regions.posterior import read_together
from skpd_cli.simulate.brains import add_noise
from skpd_cli.simulate.studies import butterfly, disc
from tests.helpers import planted, procedure_for, smooth_images


def dice(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


@pytest.mark.parametrize("radius", [2.6, 11])
def test_balls_far_from_the_blocks_size_keep_their_size(radius):
    images, truth = smooth_images(300, (32, 32, 32), 1), disc((32, 32, 32), (13.3, 17.1, 15.6), radius)
    y = add_noise(images[:, truth].sum(axis=1), 0.6, np.random.default_rng(0))
    auto, blocks = (SKPDRegressor(extent=extent).fit(images, y) for extent in (None, "blocks"))
    assert dice(auto.region_mask_, truth) > max(0.6, dice(blocks.region_mask_, truth))
    assert auto.probability_.dtype == np.float32
    assert 0 <= auto.probability_.min() <= auto.probability_.max() <= 1
    assert truth[auto.probability_ > 0.8].mean() > 0.85
    assert blocks.probability_ is None
    np.testing.assert_array_equal(auto.coef_, blocks.coef_)


def test_a_shape_that_no_ellipse_has_keeps_its_outline():
    truth = butterfly()[36:92, 40:96]
    images, y = planted(1.0 * truth, 600)
    auto, blocks = (SKPDRegressor(extent=extent, shifts=2, block=4).fit(images, y) for extent in (None, "blocks"))
    assert dice(auto.region_mask_, truth) > max(0.8, dice(blocks.region_mask_, truth) - 0.03)


def test_a_texture_is_a_region_of_skpds_own_pattern():
    truth = np.zeros((24, 24))
    truth[8:16, 4:12] = np.tile([[1, -1], [-1, 1]], (4, 4))
    images, y = planted(truth, 300)
    (region,) = (model := SKPDRegressor(block=4, shifts=1).fit(images, y)).regions_
    assert (region.extent, region.sign) == ("blocks", np.sign(region.effect))
    assert region.chance > 0.95
    assert dice(model.region_mask_, truth != 0) > 0.9


def test_a_candidate_that_the_posterior_does_not_hold_still_gets_its_chance():
    images, y = planted(np.zeros((16, 16)), 150)
    regions = SKPDRegressor(block=4, shifts=1, lam=0.9).fit(images, y).regions_
    assert regions
    assert all(region.is_candidate and region.chance < 0.5 for region in regions)


def test_the_extent_is_seeded():
    images, y = planted(1.0 * disc((24, 24), (9, 13), 4), 150, sigma=7)
    first, again, other = (SKPDRegressor(shifts=2, random_state=seed).fit(images, y).probability_ for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.corrcoef(first.ravel(), other.ravel())[0, 1] > 0.97


def test_a_peaked_dictionary_is_no_texture():
    images, y = planted(1.0 * disc((32, 32), (8, 20), 2), sigma=0.3)
    procedure = procedure_for(images, block=8, shifts=1)
    assert procedure.run(y).terms[0].rank == 1
    of_format_1 = Procedure(procedure.cells, ReleasedSettings(**vars(procedure.settings)), procedure.design)
    assert of_format_1.run(y).terms[0].rank > 1


@pytest.mark.parametrize(
    ("weights", "labels"),
    [
        ([0, 9, 4, 2, 0, 0], [0, 1, 1, 0, 0, 0]),
        ([0, 9, 0.5, 2, 2, 0], [0, 1, 0, 2, 2, 0]),
        ([0, 3, 3, -3, -3, 0], [0, 1, 1, 2, 2, 0]),
    ],
    ids=["a third of the peak", "a low hill beyond a valley", "opposite signs"],
)
def test_regions_are_cut_from_the_blocks_weights(weights, labels):
    (blocks,) = procedure_for(smooth_images(10, (6,), 1), block=1, shifts=1).blocks
    selected = np.flatnonzero(weights)
    terms = Terms(selected, np.array(weights, float)[selected, None], np.ones((1, 1)))
    assert cut_candidates([blocks], [terms], whole_blocks=False).labels.tolist() == labels


def test_a_further_region_that_adds_nothing_is_dropped():
    images, y = planted(1.0 * disc((24, 24), (9, 13), 4), 150)
    procedure = procedure_for(images, shifts=2)
    outcome = procedure.outcome(y)
    model = combine(procedure, procedure.solve(y), outcome)
    labels = model.maps.labels.copy()
    labels[-1, 0] = 2
    with_corner = replace(model, maps=replace(model.maps, labels=labels))
    ranked = rank_candidates(procedure, with_corner, procedure.contributions(model.terms), outcome)
    assert len(ranked.statistics) == 1
    np.testing.assert_array_equal(ranked.maps.labels, model.maps.labels)


@pytest.mark.filterwarnings("ignore:The posterior's chains")
def test_ellipsoids_that_trim_the_edges_of_a_square_are_no_regions_of_their_own():
    truth = np.zeros((32, 32))
    truth[6:18, 11:23] = 1
    images, y = planted(truth)
    (region,) = (model := SKPDRegressor().fit(images, y)).regions_
    assert dice(model.region_mask_, truth > 0) > 0.93
    assert 9 < region.effect < 12.5  # of 11.8; the background takes the corners


def test_overlapping_parts_are_read_by_the_sum_of_their_coefficients():
    outlines = [np.arange(10), np.arange(7, 11), np.arange(2, 30), np.arange(40, 43)]
    left, clusters = read_together(outlines, np.array([1, -0.9, 0.02, -0.01]))
    assert [outline.tolist() for outline in left] == [list(range(7)), [], [], [40, 41, 42]]
    assert clusters.tolist() == [0, 0, 0, 3]
