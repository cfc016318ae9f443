"""Predicting from the background, alone and together with the regions.

Each kernel is a ridge regression, its strength chosen by leave-one-out error. The parts are then stacked (Breiman
1996): weighed by how they predict training subjects whom they were not fitted to.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.kronecker.locations import LocationSolver
from skpd_cli.kronecker.problem import Problem, mean_contribution
from skpd_cli.kronecker.procedure import Result
from skpd_cli.kronecker.regressors import Regressors
from skpd_cli.kronecker.search import Search
from skpd_cli.kronecker.terms import blocks_reached
from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions.background import Kernel, Spectrum, product
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.random_streams import RandomStream

_RATIOS = np.logspace(-5, 3, 33)
_INNER_FOLDS = 5
_STEADY = 0.02  # a ridge on the standardised parts, which are nearly collinear
_SUBJECTS_AT_ONCE = 1024


@dataclass(frozen=True)
class Blend:
    """The linear predictor is `share` × the regions' contribution + Σ kernel · dual + the covariates' part `gamma`."""

    share: float
    duals: list[np.ndarray]
    gamma: np.ndarray
    eta: np.ndarray


@dataclass(frozen=True)
class _Part:
    contribution: np.ndarray  # of every subject, from the fit to all the training subjects
    unseen: np.ndarray  # of each training subject, from a fit without them


def blend(problem: Problem, y: np.ndarray, search: Search) -> tuple[Blend, Blend]:
    """The background alone, and with the regions of `search`."""
    outcome = problem.family(y, problem.sample)
    kernels = problem.background.kernels

    def spectrum(k: int) -> Spectrum:
        """A kernel that stands alone is the one that the regions are weighed against too."""
        if len(kernels) == 1:
            return problem.spectrum
        return problem.memo.get(("kernel", k), problem.sample, lambda: kernels[k].spectrum(problem.sample))

    def ridge(k: int) -> tuple[np.ndarray, _Part]:
        return _ridge(kernels[k], spectrum(k), outcome)

    duals, parts = zip(*thread_map(ridge, range(len(kernels)), problem.jobs), strict=True)

    def stacked(parts: Sequence[_Part]) -> Blend:
        weights = _stack(np.array([part.unseen for part in parts]), outcome)
        fit = outcome.with_offset(weights @ np.array([part.contribution for part in parts]))
        weighted = [weight * dual for weight, dual in zip(weights, duals, strict=False)]
        return Blend(float(weights[len(duals) :].sum()), weighted, fit.gamma, fit.eta)

    alone = stacked(parts)
    if search.result.maps is None:
        return alone, alone
    result, factor = search.in_own_units(problem, y)
    unseen = factor * _refitted(search.procedure, search.y, search.result)
    return alone, stacked([*parts, _Part(mean_contribution(problem.contributions(result.terms)), unseen)])


def _ridge(kernel: Kernel, spectrum: Spectrum, outcome: Outcome) -> tuple[np.ndarray, _Part]:
    residual = outcome.sample.whiten(outcome.residual(outcome.null))
    rotated = product(spectrum.vectors.T, residual)
    errors, without = _left_out_errors(spectrum, outcome.sample, residual, rotated)
    best = int(np.square(errors).sum(axis=0).argmin())
    dual = product(spectrum.vectors, rotated / (1 / _RATIOS[best] + spectrum.values))
    return dual, _Part(kernel.times(dual), without - errors[:, best])


def _left_out_errors(
    spectrum: Spectrum, sample: Sample, residual: np.ndarray, rotated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's error when it is left out with its group: (n, strengths), and (n,) for the covariates alone.

    That is (I − H)⁻¹ times the fitted errors, H being the group's part of the hat matrix.
    """
    shrink = np.column_stack([1 / (1 + 1 / np.outer(spectrum.values, _RATIOS)), np.zeros(len(spectrum.values))])
    errors = np.zeros((len(residual), shrink.shape[1]))
    for members in _groups_by_size(sample):
        vectors = spectrum.vectors[members].astype(float)
        basis = sample.basis[members]
        fitted = residual[members, None] - vectors @ (rotated[:, None] * shrink)
        free = np.eye(members.shape[1]) * (1 + 1e-6) - basis @ basis.transpose(0, 2, 1)
        if members.shape[1] == 1:
            errors[members] = fitted / np.maximum(free - np.square(vectors) @ shrink, 1e-6)
            continue
        for k in range(shrink.shape[1]):
            hat = (vectors * shrink[:, k]) @ vectors.transpose(0, 2, 1)
            errors[members, k] = np.linalg.solve(free - hat, fitted[:, :, k, None])[..., 0]
    return errors[:, :-1], errors[:, -1]


def _groups_by_size(sample: Sample) -> Iterator[np.ndarray]:
    """The training subjects, as (groups, members) a few at a time. Without groups each is alone."""
    train = np.flatnonzero(sample.weights)
    groups = sample.design.units[train]
    sizes = np.bincount(groups)[groups]
    for size in np.unique(sizes):
        members = train[sizes == size][np.argsort(groups[sizes == size], kind="stable")].reshape(-1, size)
        yield from np.array_split(members, min(len(members), 1 + members.size // _SUBJECTS_AT_ONCE))


def _refitted(problem: Problem, y: np.ndarray, result: Result) -> np.ndarray:
    """The regions' contribution in inner folds: each grid keeps its dictionary and λ, and selects its blocks anew."""
    folds = problem.folds(y, _INNER_FOLDS, RandomStream.STACKING_FOLDS.generator(problem.settings.seed))
    held_out = [folds == fold for fold in np.unique(folds[folds >= 0])]
    outcomes = [problem.trained_on((folds >= 0) & ~held).outcome(y) for held in held_out]

    def on_grid(k: int) -> np.ndarray:
        contribution = np.zeros(len(y))
        solution = result.solutions[k]
        if solution.terms.rank:
            # A large cohort leaves little doubt about the blocks, so only those that the path reached are read.
            reached = blocks_reached(solution.path, solution.terms.blocks) if problem.cells.is_large else None
            regressors = problem.grids[k].regressors(solution.terms.b, reached)
            for held, outcome in zip(held_out, outcomes, strict=True):
                contribution[held] = _select_and_refit(regressors, outcome, solution.lam)[held]
        return contribution

    return np.mean(list(thread_map(on_grid, range(len(problem.grids)), problem.jobs)), axis=0)


def _select_and_refit(regressors: Regressors, outcome: Outcome, lam: float) -> np.ndarray:
    solver = LocationSolver(regressors, outcome)
    return outcome.refit(regressors.columns(solver.solve(lam * solver.largest))).eta - outcome.null.eta


def _stack(unseen: np.ndarray, outcome: Outcome) -> np.ndarray:
    """The best weights that are not negative."""
    from scipy.optimize import nnls

    def solver(gram: np.ndarray, target: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, bool]:
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        root = np.linalg.cholesky(gram / np.outer(scale, scale) + _STEADY * np.eye(len(gram)))
        return nnls(root.T, np.linalg.solve(root, target / scale))[0] / scale, True

    return outcome.minimise(unseen, solver, np.zeros(len(unseen)), outcome.null.eta).coef
