"""The background, the mixed model and the association map, against dense textbook formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import Ridge

from skpd_cli import SKPDClassifier, SKPDRegressor
from skpd_cli.inference.association import t_maps
from skpd_cli.inference.strips import Strips
from skpd_cli.kronecker import prediction
from skpd_cli.kronecker.search import Search
from skpd_cli.legacy.mixed import MixedModel, Sums
from skpd_cli.outcomes.families.gaussian import Gaussian
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions import background
from tests.helpers import design_for, planted, procedure_for, smooth_images

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def restricted_deviance(y, fixed, covariance):
    inverse = np.linalg.inv(covariance)
    information = fixed.T @ inverse @ fixed
    residual = y - fixed @ np.linalg.solve(information, fixed.T @ inverse @ y)
    logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return logs, residual @ inverse @ residual, inverse @ residual


@given(rng=seeds, effects=st.integers(0, 2))
def test_the_mixed_model_equals_generalised_least_squares(rng, effects):
    n = 40
    features, covariates = rng.standard_normal((15, n)) / 4, rng.standard_normal((n, 2))
    fixed, candidate = rng.standard_normal((effects, n)), rng.standard_normal((1, n)) + features[:1] * 4
    y = 2 * rng.standard_normal(15) @ features + covariates[:, 0] + rng.standard_normal(n)
    sample, gram = Sample(design_for(n, covariates)), features.T @ features
    spectrum = background._of_gram(gram, sample)
    model = MixedModel(spectrum, sample, fixed, y)
    null = np.column_stack([np.ones(n), covariates, *fixed])
    fits = [restricted_deviance(y, null, np.eye(n) + ratio * gram) for ratio in model.ratios]
    deviances = np.array([logs + model.dof * np.log(loss) for logs, loss, _ in fits])
    np.testing.assert_allclose(np.diff(model.observed.deviances), np.diff(deviances), atol=0.02)
    np.testing.assert_allclose(model.residual(model.observed), fits[model.observed.deviances.argmin()][2], atol=1e-3)
    wider = np.column_stack([null, candidate[0]])
    losses = np.array([restricted_deviance(y, wider, np.eye(n) + ratio * gram)[1] for ratio in model.ratios])
    candidates = model.prepare(Sums.of(candidate.astype(np.float32), sample, spectrum))
    correlations = model.correlations(candidates, model.observed)[0]
    np.testing.assert_allclose(1 - correlations**2, losses / [loss for _, loss, _ in fits], atol=2e-3)


@pytest.mark.parametrize("groups", [None, np.arange(30) % 13])
def test_left_out_errors_equal_refitting_without_each_subject_or_group(groups):
    rng = np.random.default_rng(0)
    features, y = rng.standard_normal((30, 20)), rng.standard_normal(30)
    sample = Sample(design_for(30, groups=groups))
    spectrum, residual = background._of_gram(features @ features.T, sample), sample.whiten(y)
    errors = prediction._left_out_errors(spectrum, sample, residual, residual @ spectrum.vectors)[0]
    for k in (0, 7):
        rest = np.arange(30) != k if groups is None else groups != groups[k]
        ridge = Ridge(1 / prediction._RATIOS[16]).fit(features[rest], y[rest])
        assert errors[k, 16] == pytest.approx(y[k] - ridge.predict(features[[k]])[0], abs=1e-3)


def test_large_cohorts_get_the_same_smooth_background_without_an_n_by_n_matrix(monkeypatch):
    images = smooth_images(150, (16, 16), 1)
    y = images[:, :8].sum(axis=(1, 2)) + 20 * np.random.default_rng(1).standard_normal(150)
    train = np.arange(150) % 5 > 0
    small = procedure_for(images, covariates=images[:, 0, :2]).trained_on(train)
    smooth = small.background.kernels[0]
    expected = prediction._ridge(smooth, smooth.spectrum(small.sample), Gaussian(y, small.sample))[1]
    monkeypatch.setattr("skpd_cli.domain.cells.LARGE_COHORT", 100)
    large = procedure_for(images, covariates=images[:, 0, :2]).trained_on(train)
    (kernel,) = large.background.kernels
    assert large.spectrum.vectors.shape[1] < 60
    assert kernel.gram is None
    dual, found = prediction._ridge(kernel, large.spectrum, Gaussian(y, large.sample))
    np.testing.assert_allclose(found.contribution, expected.contribution, atol=1e-3 * y.std())
    np.testing.assert_allclose(kernel.weights(dual) @ large.cells.values, found.contribution, atol=1e-3 * y.std())


@pytest.mark.parametrize("classes", [False, True])
def test_the_background_predicts_a_diffuse_outcome_that_regions_miss(classes):
    images, y = planted(smooth_images(1, (24, 24), 3, seed=5)[0] / 10, 700)
    y, model = (y > 0, SKPDClassifier(block=2)) if classes else (y, SKPDRegressor(block=2))
    model.set_params(shifts=1, extent="blocks").fit(images[:300], y[:300])
    errors = [np.mean((1.0 * model.predict(images[300:], background=both) - y[300:]) ** 2) for both in (False, True)]
    assert errors[1] < 0.6 * errors[0]


def test_the_blend_in_voxels_predicts_what_it_did_in_cells():
    images, age = smooth_images(120, (14, 14), 1) + 3, np.random.default_rng(2).standard_normal((120, 1))
    y = images[:, 2:6, 3:7].sum(axis=(1, 2)) + 0.2 * images.sum(axis=(1, 2)) + 5 * age[:, 0]
    procedure = procedure_for(images, covariates=age, cell=2, shifts=1)
    both = prediction.blend(procedure, y, Search.run(procedure, y))[1]
    model = SKPDRegressor(block=4, cell=2, shifts=1, extent="blocks").fit(images, y, age)
    assert both.share > 0
    assert any(dual.any() for dual in both.duals)
    np.testing.assert_allclose(model.predict(images, age, background=True), both.eta, atol=1e-3 * y.std())
    with pytest.raises(ValueError, match="no background"):
        SKPDRegressor(preset="paper", block=2, lam=5).fit(images, y).predict(images, background=True)


def test_held_out_outcomes_never_reach_the_background():
    images, y = planted(np.ones((8, 8)), 60)
    train = np.arange(60) < 45
    inner = procedure_for(images, shifts=2).trained_on(train)
    outcomes = [np.where(train, y, held_out) for held_out in (0.0, 9.0)]
    etas = [prediction.blend(inner, outcome, Search.run(inner, outcome))[1].eta for outcome in outcomes]
    np.testing.assert_allclose(*etas, atol=1e-6)


def test_the_association_map_is_each_voxels_t():
    rng = np.random.default_rng(3)
    age, images = rng.standard_normal(300), rng.standard_normal((300, 50, 50), np.float32) + 100
    images[:, 0, 0], images[:, 0, 1] = 7, age
    y = images[:, 9, 9] + age + rng.standard_normal(300)
    design = design_for(300, age[:, None])
    t, _ = t_maps(Strips(images, images.mean(axis=0), np.ones((50, 50), bool), design), y, Sample(design), jobs=2)
    assert t[0, 0] == t[0, 1] == 0
    for voxel in ((9, 9), (49, 49)):
        rest = [values - np.polyval(np.polyfit(age, values, 1), age) for values in (images[:, *voxel], y)]
        line = stats.linregress(*rest)
        assert t[voxel] == pytest.approx(line.slope / line.stderr * np.sqrt(297 / 298), rel=1e-3)
