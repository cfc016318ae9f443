"""The solver's steps against independent references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import multivariate_normal
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.metrics import roc_auc_score

from skpd_cli.domain.cells import build_cells, summarise, unpool
from skpd_cli.kronecker.blocks import Blocks
from skpd_cli.kronecker.dictionary import normal_equations, ridge_by_evidence
from skpd_cli.kronecker.lasso import lasso
from skpd_cli.kronecker.locations import LocationSolver
from skpd_cli.kronecker.rearrange import BlockGrid, rearrange
from skpd_cli.kronecker.regressors import Regressors
from skpd_cli.kronecker.solvers.nonlinear import forward, jacobian
from skpd_cli.kronecker.terms import Terms
from skpd_cli.outcomes.families.binomial import Binomial
from skpd_cli.outcomes.families.gaussian import Gaussian
from skpd_cli.outcomes.sample import Sample
from tests.helpers import design_for

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@pytest.mark.parametrize("order", [2, 3, 4])
@given(rng=seeds)
def test_rearranging_a_kronecker_product_gives_an_outer_product(order, rng):
    a, b = rng.standard_normal(rng.integers(1, 5, order)), rng.standard_normal(rng.integers(1, 5, order))
    np.testing.assert_array_equal(rearrange(np.kron(a, b), b.shape), np.outer(a, b))


@given(rng=seeds, order=st.integers(1, 4), size=st.integers(1, 2))
def test_both_products_equal_the_inner_product_with_the_coefficient_image(rng, order, size):
    shape, cell = tuple(rng.integers(2, 9, order)), (size,) * order
    images = rng.standard_normal((7, *shape)) * (rng.random(shape) < 0.8)
    images[(0,) * (order + 1)] = 1
    cells = build_cells(images, cell, *summarise(images))
    block = rng.integers(1, 4, order)
    grid = BlockGrid(cells.rows.shape, tuple(block), tuple(rng.integers(0, block)))
    blocks = Blocks(cells, grid)
    a, b = rng.standard_normal((blocks.p, 2)), rng.standard_normal((blocks.d, 2))
    matrix = np.zeros((np.prod(grid.counts), blocks.d))
    matrix[blocks.index] = a @ b.T
    expected = (images - images.mean(axis=0)).reshape(7, -1) @ unpool(grid.restore(matrix), cell, shape).ravel()
    np.testing.assert_allclose(a.T.ravel() @ blocks.project(b), expected, atol=1e-3)
    np.testing.assert_allclose(b.T.ravel() @ blocks.gather(a, np.arange(blocks.p)), expected, atol=1e-3)


@pytest.mark.parametrize("family", [Gaussian, Binomial])
@given(rng=seeds, share=st.floats(0.05, 0.9))
def test_the_lasso_step_meets_its_optimality_conditions(family, rng, share):
    n, p = 80, 150
    regressors = (rng.standard_normal((p, n)) + 2 * rng.standard_normal(n)).astype(np.float32)
    regressors[5], regressors[6] = regressors[4], 0
    covariates, weights = rng.standard_normal((n, 2)), 1.0 * (rng.random(n) < 0.85)
    y = regressors[0] - regressors[1] + covariates[:, 0] + rng.standard_normal(n)
    outcome = family(y if family is Gaussian else 1.0 * (y > 0), Sample(design_for(n, covariates), weights))
    solver = LocationSolver(Regressors(regressors, np.ones(p)), outcome)
    lam = share * solver.largest
    chosen = solver.solve(lam)
    eta = solver.coef @ regressors + solver.fit.gamma[0] + covariates @ solver.fit.gamma[1:]
    residual = weights * (outcome.y - (eta if family is Gaussian else expit(eta)))
    gradient, tolerance = regressors @ residual / weights.sum(), lam * (1e-4 if family is Gaussian else 2e-2)
    assert chosen.size
    assert solver.fit.converged
    np.testing.assert_allclose(gradient[chosen], lam * np.sign(solver.coef[chosen]), atol=tolerance)
    assert np.abs(gradient).max() <= lam + tolerance
    np.testing.assert_allclose(residual @ covariates / n, 0, atol=tolerance)
    assert not solver.solve(1.001 * solver.largest).size


def test_a_block_that_hardly_varies_is_not_scaled_up_to_the_others():
    spreads = np.array([1e-6, 0.01, 2, 2, 4])
    values = np.outer(spreads, np.tile([1, -1], 10)).astype(np.float32)
    gain = Regressors.standardised(values, Sample(design_for(20))).gain
    np.testing.assert_allclose(gain / gain[2], [0, 2, 1, 1, 0.5], rtol=1e-5)


def test_the_lasso_equals_scikit_learns_and_says_when_it_stops_early():
    rng = np.random.default_rng(1)
    x, y = rng.standard_normal((50, 80)), rng.standard_normal(50)
    coef, converged = lasso(x.T @ x, x.T @ y, np.zeros(80), 50 * 0.02)
    assert converged
    assert coef.any()
    np.testing.assert_allclose(
        coef, Lasso(0.02, fit_intercept=False, tol=1e-12, max_iter=10**6).fit(x, y).coef_, atol=1e-6
    )
    assert not lasso(x.T @ x, x.T @ y, np.zeros(80), 50 * 0.02, max_iter=1)[1]


def test_refits_equal_scikit_learns_on_the_training_subjects():
    rng = np.random.default_rng(2)
    x, train = rng.standard_normal((3000, 5)) + np.array([0, 0, 0, 1e4, 0]), rng.random(3000) < 0.7
    y = x[:, 0] - x[:, 4] + rng.logistic(size=3000)
    sample = Sample(design_for(3000, x[:, 3:]), 1.0 * train)
    fit = Gaussian(y, sample).refit(x[:, :3].T)
    np.testing.assert_allclose(fit.eta, LinearRegression().fit(x[train], y[train]).predict(x), atol=1e-7)
    fit = Binomial(1.0 * (y > 0), sample).refit(x[:, :3].T)
    x -= x.mean(axis=0)
    np.testing.assert_allclose(
        fit.eta, LogisticRegression(C=1e9, tol=1e-9).fit(x[train], y[train] > 0).decision_function(x), atol=0.01
    )


def test_a_region_statistic_is_the_likelihood_ratio_of_dropping_it():
    rng = np.random.default_rng(3)
    x = rng.standard_normal((100, 3))
    y = x @ [1, 0.3, 0] + rng.standard_normal(100)

    def rss(columns):
        return ((y - LinearRegression().fit(columns, y).predict(columns)) ** 2).sum()

    expected = [np.sqrt(99 * np.log(rss(np.delete(x, k, axis=1)) / rss(x))) for k in range(3)]
    np.testing.assert_allclose(Gaussian(y, Sample(design_for(100))).drop_one(x.T), expected, rtol=1e-6)


def test_the_dictionary_ridge_is_the_one_of_greatest_marginal_likelihood():
    rng = np.random.default_rng(4)
    n, x = 150, rng.standard_normal((150, 21))
    y = x @ np.r_[3, 0.5 * rng.standard_normal(20)] + rng.standard_normal(n)
    outcome = Gaussian(y, Sample(design_for(n)))
    weights, _, shrinkage, _ = ridge_by_evidence(*normal_equations(x.T, outcome, y), np.arange(21) == 0, outcome)
    ridge = shrinkage / (weights[1:] @ weights[1:])
    centred = x - x.mean(axis=0)
    np.testing.assert_allclose(
        weights, np.linalg.solve(centred.T @ centred + np.diag([0] + [ridge] * 20), centred.T @ y)
    )
    rest = np.linalg.svd(np.column_stack([np.ones(n), x[:, 0]]))[0][:, 2:].T

    def evidence(ridge):
        shape = np.eye(n - 2) + rest @ x[:, 1:] @ (rest @ x[:, 1:]).T / ridge
        scale = rest @ y @ np.linalg.solve(shape, rest @ y) / (n - 2)
        return multivariate_normal(cov=scale * shape).logpdf(rest @ y)

    assert evidence(ridge) > max(evidence(ridge * 2), evidence(ridge / 2))


@given(rng=seeds, lost=st.booleans())
def test_orthonormal_terms_keep_their_product(rng, lost):
    a, b = rng.standard_normal((9, 3)), rng.standard_normal((6, 3))
    a[:, 2] = 2 * a[:, 0] if lost else a[:, 2]
    terms = Terms(np.arange(9), a, b).orthonormal()
    np.testing.assert_allclose(terms.a @ terms.b.T, a @ b.T, atol=1e-9)
    np.testing.assert_allclose(terms.a.T @ terms.a, np.eye(3 - lost), atol=1e-9)
    assert (np.diff(np.linalg.norm(terms.b, axis=0)) <= 0).all()


@pytest.mark.parametrize("activation", ["relu", "sigmoid"])
def test_the_nonlinear_slopes_equal_finite_differences(activation):
    rng = np.random.default_rng(5)
    b, a, patches = rng.standard_normal((6, 2)), rng.standard_normal((4, 2)), rng.standard_normal((4, 6, 30))
    steps = 1e-7 * np.eye(12).reshape(12, 2, 6).transpose(0, 2, 1)
    expected = [
        (forward(b + step, a, patches, activation) - forward(b - step, a, patches, activation)) / 2e-7 for step in steps
    ]
    np.testing.assert_allclose(jacobian(b, a, patches, activation), expected, atol=1e-6)


@given(rng=seeds)
def test_auc_equals_scikit_learns_with_ties(rng):
    y, score = np.r_[0, 1, rng.integers(2, size=30)], rng.integers(5, size=32)
    assert Binomial.accuracy(y, score, score) == pytest.approx(roc_auc_score(y, score))
