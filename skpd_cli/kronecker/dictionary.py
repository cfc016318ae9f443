"""The step for B: a smooth Gaussian prior, or plain least squares."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skpd_cli.domain.cells import Sizes
from skpd_cli.kronecker.blocks import Blocks
from skpd_cli.kronecker.terms import Terms
from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.outcomes.least_squares import solve_gram

_LENGTH = 4.0  # of the prior's exponential covariance, in voxels
_STRENGTHS = np.logspace(-2, 7, 46)  # the prior variances tried, times the Gram matrix's largest eigenvalue


@dataclass(frozen=True)
class Dictionary:
    """`b` is (d, R). The model's deviance is that of `loss + shrinkage`, plus `charge`."""

    b: np.ndarray
    loss: float
    shrinkage: float
    charge: float

    def deviance(self, outcome: Outcome) -> float:
        return float(outcome.deviance(self.loss + self.shrinkage)) + self.charge


@lru_cache(maxsize=8)
def smooth_basis(block: Sizes, cell: Sizes) -> np.ndarray:
    """(d, d): the flat dictionary, then zero-mean shapes whose coefficients are independent a priori."""
    centres = np.indices(block).reshape(len(block), -1).T * np.array(cell)
    squares = sum(np.subtract.outer(axis, axis) ** 2 for axis in centres.T)
    covariance = np.exp(-np.sqrt(squares) / _LENGTH)
    covariance -= covariance.mean(axis=0)
    covariance -= covariance.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(covariance)
    return np.column_stack([np.full(len(centres), len(centres) ** -0.5), vectors[:, 1:] * np.sqrt(values[1:])])


def normal_equations(regressors: np.ndarray, outcome: Outcome, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The loss near `eta` as total − 2 momentsᵀw + wᵀ gram w."""
    sample, response = outcome.quadratic(eta)
    white = sample.whiten(regressors)
    target = sample.whiten(response)
    total = float(target @ target)
    if sample is not outcome.sample:
        total += float(outcome.sample.weights @ outcome.losses(eta) - sample.weights @ (response - eta) ** 2)
    return white @ white.T, white @ target, total


def fit_dictionary(kind: str, blocks: Blocks, terms: Terms, outcome: Outcome, eta: np.ndarray) -> Dictionary:
    """The best B for the weights of `terms`; `eta` is where a logistic likelihood is expanded."""
    return solve_dictionary(kind, blocks, blocks.gather(terms.a, terms.blocks), outcome, eta)


def solve_dictionary(
    kind: str, blocks: Blocks, regressors: np.ndarray, outcome: Outcome, eta: np.ndarray
) -> Dictionary:
    """`regressors` is (R · d, n): the slope of each subject's prediction in each entry of B."""
    gram, moments, total = normal_equations(regressors, outcome, eta)
    rank = len(regressors) // blocks.d
    if kind == "ols":
        b = solve_gram(gram, moments)
        charge = rank * (blocks.d - 1) * np.log(outcome.sample.n)
        return Dictionary(b.reshape(rank, -1).T, total - float(b @ moments), 0.0, charge)
    basis = smooth_basis(blocks.grid.block, blocks.cells.cell)
    basis = basis if rank == 1 else np.kron(np.eye(rank), basis)
    free = np.arange(len(basis)) % blocks.d == 0
    weights, loss, shrinkage, charge = ridge_by_evidence(
        basis.T @ gram @ basis, basis.T @ moments, total, free, outcome
    )
    return Dictionary((basis @ weights).reshape(rank, -1).T, loss, shrinkage, charge)


def ridge_by_evidence(
    gram: np.ndarray, moments: np.ndarray, total: float, free: np.ndarray, outcome: Outcome
) -> tuple[np.ndarray, float, float, float]:
    """Ridge on all but the `free` columns, its strength by marginal likelihood from one eigendecomposition.

    Returns the weights, the loss, the prior's quadratic term and the log-determinant charge. The ridge is
    infinite unless a finite one gains more than the log n that its strength costs.
    """
    cross = gram[free][:, ~free]
    solved = solve_gram(gram[free][:, free], np.column_stack([moments[free], cross]))
    means = solved[:, 0]
    slopes = solved[:, 1:]
    loss = total - float(moments[free] @ means)
    weights = np.zeros(len(gram))
    weights[free] = means
    values, vectors = np.linalg.eigh(gram[~free][:, ~free] - cross.T @ slopes)
    if not values.size or values[-1] <= 1e-10 * gram.diagonal().max():
        return weights, loss, 0.0, 0.0
    values = np.maximum(values, 0)
    projections = vectors.T @ (moments[~free] - cross.T @ means)
    ridges = values[-1] / _STRENGTHS[:, None]
    losses = loss - (projections**2 / (values + ridges)).sum(axis=1)
    charges = np.log1p(values / ridges).sum(axis=1) + np.log(outcome.sample.n)
    evidence = np.where(losses > 0, outcome.deviance(losses) + charges, np.inf)
    best = int(evidence.argmin())
    if evidence[best] >= outcome.deviance(loss):
        return weights, loss, 0.0, 0.0
    weights[~free] = shapes = vectors @ (projections / (values + ridges[best]))
    weights[free] -= slopes @ shapes
    shrinkage = float(ridges[best, 0] * shapes @ shapes)
    return weights, float(losses[best]) - shrinkage, shrinkage, float(charges[best])
