"""The sampler's parts against dense formulas, and the whole against a posterior that is worked out by brute force."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from skpd_cli.domain.array import Array
from skpd_cli.domain.volume import Volume
from skpd_cli.inference.specificity import coordinates_of
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions import latent, shapes
from skpd_cli.regions.chain import Births, Chain, Joint
from skpd_cli.regions.ellipsoids import Lattice
from skpd_cli.regions.latent import Order, draw_stretches
from skpd_cli.regions.moves import UNIFORMS, find_signal, walk
from skpd_cli.regions.windows import Rest, Scan, Windows
from tests.helpers import design_for, procedure_for, smooth_images

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def windows_for(images, weights=None, is_large=False, **structure):
    with patch("skpd_cli.domain.cells.LARGE_COHORT", 0 if is_large else len(images)):
        procedure = procedure_for(images, **structure)
        domain = Array(procedure.cells, procedure.settings.block)
        return Windows(coordinates_of(procedure, domain, Sample(procedure.design, weights)), 200)


def covariance(coordinates, strength):
    vectors = coordinates.spectrum.vectors.astype(float)
    return np.eye(len(vectors)) + vectors * (coordinates.inflations[strength] - 1) @ vectors.T


@given(rng=seeds, step=st.sampled_from([-2.0, 3.0]), order=st.permutations(range(3)))
def test_an_ellipsoid_and_its_mirror_image_hold_the_points_inside_their_edges(rng, step, order):
    affine = np.eye(4)
    affine[:3, :3] = np.diag([step, 2, 2.5])[:, order]
    affine[0, 3] = -6.3 * step
    domain = Volume(procedure_for(smooth_images(3, (14, 14, 14), 1)).cells, (4, 4, 4), affine)
    (shape,) = shapes.random_ellipsoids(domain.sites.positions[[rng.integers(domain.n_sites)]], 1, rng)
    a, b, xy, yz, xz = shape[shapes.STRETCH : shapes.ELONGATION] / 2**0.5
    stretch = np.array([[b / 3**0.5 + a, xy, xz], [xy, b / 3**0.5 - a, yz], [xz, yz, -2 * b / 3**0.5]])
    half = stretch * shapes.STRETCH_SD * np.exp(shapes.ELONGATION_SD * shape[shapes.ELONGATION]) / 2
    root = np.eye(3) + half + half @ half / 2
    radius = shapes.RADIUS * np.exp(shapes.RADIUS_SD * shape[shapes.SIZE])
    voxels = np.column_stack([np.argwhere(domain.cells.support), np.ones(domain.n_sites)])
    mirrored = (voxels @ affine.T * [-1, 1, 1, 1]) @ np.linalg.inv(affine).T
    lattice = Lattice.of(domain.sites, domain.mirror)
    for side, points in enumerate((voxels, mirrored)):
        distances = np.linalg.norm((points[:, :3] * domain.sites.step - shape[:3]) @ root @ root, axis=1) / radius
        differing = np.setxor1d(lattice.inside(shape, side), np.flatnonzero(distances < 1))
        np.testing.assert_allclose(distances[differing], 1, atol=1e-5)


@settings(max_examples=30)
@given(rng=seeds, side=st.sampled_from([3, 8]), paired=st.booleans(), uneven=st.booleans(), large=st.booleans())
def test_products_in_coordinates_are_those_of_generalised_least_squares(rng, side, paired, uneven, large):
    """Images of 3×3 have fewer eigenvectors than subjects."""
    images = rng.standard_normal((30, side, side), np.float32)
    structure = {"groups": np.arange(30) // 3, "paired": True} if paired else {}
    weights = rng.uniform(0.5, 2, 10).repeat(3) if uneven else None
    windows = windows_for(images, weights, large, covariates=rng.standard_normal((30, 2)), block=2, **structure)
    coordinates = windows.coordinates
    assert not coordinates.n_plain or large
    lattice = Lattice.of(coordinates.domain.elements, None)
    (shape,) = windows.ellipsoids_at(np.array([4]), rng)
    signal = np.empty(coordinates.weights.shape[1])
    slope = find_signal(lattice, Joint(coordinates, None, None, []).images, shape, signal)
    members, shares = lattice.weighted(shape)
    y = rng.standard_normal(30)
    white = coordinates.sample.whiten(np.array([slope * shares @ coordinates.domain.values[members], y]))
    both = np.array([signal, coordinates.of(y)])
    expected = white @ np.linalg.solve(covariance(coordinates, 20), white.T)
    np.testing.assert_allclose(both * coordinates.weights[20] @ both.T, expected, atol=2e-3)


def log_likelihood(coordinates, strength, signals, y, prior):
    """With the coefficients and the noise's scale integrated out, from the covariance of all subjects."""
    full = covariance(coordinates, strength) + signals.T @ prior @ signals
    return -np.linalg.slogdet(full)[1] / 2 - coordinates.sample.dof / 2 * np.log(y @ np.linalg.solve(full, y))


@pytest.mark.parametrize("side", [3, 8])
def test_a_windows_bayes_factor_is_the_ratio_of_marginal_likelihoods(side, monkeypatch):
    monkeypatch.setattr("skpd_cli.regions.windows._MOST_STRENGTHS", 32)
    rng = np.random.default_rng(0)
    images = rng.standard_normal((30, side, side), np.float32)
    windows = windows_for(images, is_large=side == 3, block=2)
    coordinates = windows.coordinates
    y, other = coordinates.sample.whiten(np.array([images[:, 1, 1], images[:, 0, 2]]) + rng.standard_normal((2, 30)))
    (found,) = Scan(windows, Rest(0, other[None], y)).log_factors(y[None])

    def marginal(*signals):
        prior = np.eye(len(signals))
        return logsumexp([log_likelihood(coordinates, k, np.array(signals), y, prior) for k in range(32)])

    for k in (0, 5, int(found.argmax())):
        signal = coordinates.sample.whiten((windows.weighting[[k]] @ coordinates.domain.values)[0].astype(float))
        assert found[k] == pytest.approx(marginal(other, signal) - marginal(other), abs=0.01)


def test_the_jumps_visit_each_number_of_regions_as_often_as_its_posterior_says():
    """The reference averages the likelihood over draws from the prior. Births are proposed far from the prior."""
    rng = np.random.default_rng(0)
    images = smooth_images(40, (8, 8), 1)
    windows = windows_for(images)
    coordinates = windows.coordinates
    y = coordinates.sample.whiten(0.15 * images[:, 2:4, 2:4].sum(axis=(1, 2)) + rng.standard_normal(40))
    joint = Joint(coordinates, Order(y, design_for(40)), np.zeros(40), [])
    chain = Chain(joint, np.empty((0, shapes.COLUMNS)), rng)
    chain.state.signals[0] = coordinates.of(y)

    def log_posterior(count):
        prior = shapes.LIKENESS + (1 - shapes.LIKENESS) * np.eye(count)
        logs = []
        for _ in range(2000 if count else 1):
            signals = np.empty((count, len(coordinates.unit_weights)))
            drawn = windows.ellipsoids_at(rng.choice(len(windows.prior), count, p=windows.prior), rng)
            for shape, signal in zip(drawn, signals, strict=True):
                find_signal(chain.lattice, joint.images, shape, signal)
            logs.append(log_likelihood(coordinates, 5, coordinates.white(signals), y, prior))
        return count * np.log(shapes.RATIO) + logsumexp(logs) - np.log(len(logs))

    births = Births(joint, windows, rng.uniform(0.1, 1, len(windows.prior)) ** 2)
    counts = [0]
    for _ in range(4000):
        randoms = births.propose(50, rng), rng.random((50, UNIFORMS)), rng.standard_normal((50, shapes.COLUMNS))
        given = chain.lattice, joint.images, births.places, chain.state
        counts.append(walk(*given, counts[-1], coordinates.weights[5], 1.0, *randoms))
    expected = np.exp([log_posterior(count) - log_posterior(0) for count in range(3)])
    visits = np.bincount(counts)[:3]
    np.testing.assert_allclose(visits / visits.sum(), expected / expected.sum(), atol=0.03)


def test_latent_values_of_two_classes_are_normal_values_that_happen_to_be_in_order():
    rng = np.random.default_rng(0)
    order = Order(np.array([0.0, 0, 1, 1]), design_for(4))
    means = np.array([0.5, -1, 0, 1])
    free = means + rng.standard_normal((100_000, 4))
    expected = free[free[:, :2].max(axis=1) < free[:, 2:].min(axis=1)]
    values = order.start(rng)
    drawn = []
    for _ in range(4000):
        order.redraw(values, [0, 0], means, np.ones(4), rng)
        drawn.append(values.copy())
    np.testing.assert_allclose(np.mean(drawn, axis=0), expected.mean(axis=0), atol=0.07)
    np.testing.assert_allclose(np.std(drawn, axis=0), expected.std(axis=0), atol=0.05)


def test_where_no_subject_differs_the_number_of_outliers_keeps_its_prior():
    rng = np.random.default_rng(0)
    order = Order(np.arange(30.0), design_for(30))
    values = order.start(rng)
    outliers = [0, 0]
    counts = []
    for _ in range(8000):
        order.redraw(values, outliers, np.zeros(30), np.ones(30), rng)
        counts += outliers
    prior = latent._FURTHER_OUTLIER ** np.arange(4)
    np.testing.assert_allclose(np.bincount(counts) / len(counts), prior / prior.sum(), atol=0.04)


def test_stretches_that_do_not_interact_are_chi_distributed():
    rng = np.random.default_rng(0)
    precisions, powers = np.array([4.0, 9.0]), np.array([6.0, 10.0])
    squares = np.square([draw_stretches(np.diag(precisions), powers, rng) for _ in range(1500)]) * precisions
    assert min(stats.kstest(squares[:, k], stats.chi2(powers[k]).cdf).pvalue for k in (0, 1)) > 0.001


@given(rng=seeds)
def test_paired_latent_values_keep_the_signs_and_the_order_of_the_differences(rng):
    design = design_for(40, groups=rng.permutation(np.arange(40) % 16), paired=True)
    y = rng.integers(0, 5, 40).astype(float)
    order = Order(y, design)
    contrasts = order.contrasts.toarray()
    np.testing.assert_allclose(contrasts.T @ contrasts, design.centre(np.eye(40)), atol=1e-12)
    values = order.start(rng)
    outliers = [0, 0]
    order.redraw(values, outliers, rng.standard_normal(24), np.ones(24), rng)
    observed, values = (contrasts @ y)[: 24 - outliers[1]], values[: 24 - outliers[1]]
    assert (values[observed > 1e-9] > 0).all()
    assert not (np.greater.outer(observed, observed + 1e-6) & np.less.outer(np.abs(values), np.abs(values))).any()
