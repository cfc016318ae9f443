"""A region's size comes from the data."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpd_cli import SKPDRegressor
from skpd_cli.model.combining import combine, rank_regions
from skpd_cli.model.extent.sampler import Population
from skpd_cli.model.extent.shapes.base import Geometry
from skpd_cli.model.extent.shapes.ellipsoids import EllipsoidPrior
from skpd_cli.model.procedure import Procedure
from skpd_cli.model.regions import cut_regions
from skpd_cli.model.terms import Terms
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
    assert dice(auto.region_mask_, truth) > max(0.68, dice(blocks.region_mask_, truth))
    assert auto.probability_.dtype == np.float32
    assert 0 <= auto.probability_.min() <= auto.probability_.max() <= 1
    assert truth[auto.probability_ > 0.8].mean() > 0.85
    assert blocks.probability_ is None
    np.testing.assert_array_equal(auto.coef_, blocks.coef_)


def test_blocks_keep_a_shape_that_no_ellipse_has():
    truth = butterfly()[36:92, 40:96]
    images, y = planted(1.0 * truth, 600)
    auto, blocks = (SKPDRegressor(extent=extent, shifts=2, block=4).fit(images, y) for extent in (None, "blocks"))
    assert np.array_equal(auto.region_mask_, blocks.region_mask_)
    assert dice(auto.region_mask_, truth) > 0.8


def test_the_extent_is_seeded():
    images, y = planted(1.0 * disc((24, 24), (9, 13), 4), 150, sigma=7)
    first, again, other = (SKPDRegressor(shifts=2, random_state=seed).fit(images, y).probability_ for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.corrcoef(first.ravel(), other.ravel())[0, 1] > 0.97


def test_sums_taken_for_a_few_subjects_at_a_time_are_the_same(monkeypatch):
    cells = procedure_for(smooth_images(23, (16, 16), 1)).cells
    prior = EllipsoidPrior(cells, Geometry((16, 16), (4, 4), np.ones(2)), np.array([7.0, 8.0]))
    parameters = np.random.default_rng(0).standard_normal((40, prior.size))
    whole = prior.sums(parameters)
    monkeypatch.setattr("skpd_cli.model.extent.shapes.ellipsoids._SUBJECTS_AT_ONCE", 5)
    np.testing.assert_allclose(prior.sums(parameters), whole, atol=1e-4)


@given(seed=st.integers(0, 999), order=st.integers(1, 3))
def test_an_ellipsoids_sum_is_that_over_its_voxels(seed, order):
    rng, shape = np.random.default_rng(seed), (14, 11, 12)[:order]
    images, spacing = rng.standard_normal((5, *shape), np.float32), rng.uniform(1, 2, order)
    cells, geometry = procedure_for(images).cells, Geometry(shape, (4,) * order, spacing)
    anchor = rng.uniform(2, 9, order)
    prior = EllipsoidPrior(cells, geometry, anchor)
    parameters = rng.standard_normal((20, prior.size))
    points = (np.moveaxis(np.indices(shape), 0, -1) - anchor) * spacing
    for sums, centre, radius, lengths, axes in zip(prior.sums(parameters), *prior._unpack(parameters), strict=True):
        distance = np.linalg.norm((points - centre) @ axes / lengths, axis=-1)
        weights = np.clip(0.5 + (1 - distance) * radius / geometry.width((1,) * order), 0, 1)
        np.testing.assert_allclose(sums, np.tensordot(images - images.mean(axis=0), weights, order), atol=0.05)


def test_the_sampler_finds_a_known_posterior_and_its_evidence():
    def around(centre):
        return lambda points: -np.square(points - centre).sum(axis=1) / (2 * 0.1**2)

    errors = []
    for seed in range(8):
        population = Population(4, np.copy, np.random.default_rng(seed))
        population.follow(around(0.8))
        population.follow(around(1.0))
        errors.append(population.log_evidence - 4 * (np.log(0.01 / 1.01) / 2 - 1 / (2 * 1.01)))
    assert abs(np.mean(errors)) < 1
    np.testing.assert_allclose(population.parameters.mean(axis=0), 1 / 1.01, atol=0.05)
    np.testing.assert_allclose(population.parameters.std(axis=0), 0.1, atol=0.03)


def test_a_peaked_dictionary_is_no_texture():
    images, y = planted(1.0 * disc((32, 32), (8, 20), 2), sigma=0.3)
    procedure = procedure_for(images, block=8, shifts=1)
    assert procedure.run(y).terms[0].rank == 1
    of_format_1 = Procedure(procedure.cells, procedure.settings.of_format(1), procedure.design)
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
    assert cut_regions([blocks], [terms], whole_blocks=False).labels.tolist() == labels


def test_a_further_region_that_adds_nothing_is_dropped():
    images, y = planted(1.0 * disc((24, 24), (9, 13), 4), 150)
    procedure = procedure_for(images, shifts=2)
    outcome = procedure.outcome(y)
    model = combine(procedure, procedure.solve(y), outcome)
    labels = model.maps.labels.copy()
    labels[-1, 0] = 2
    with_corner = replace(model, maps=replace(model.maps, labels=labels))
    ranked = rank_regions(procedure, with_corner, procedure.contributions(model.terms), outcome)
    assert len(ranked.statistics) == 1
    np.testing.assert_array_equal(ranked.maps.labels, model.maps.labels)
