"""Choosing λ: by the solver's own criterion, or by inner cross-validation."""

from dataclasses import replace

import numpy as np

from skpd_cli.model.problem import Problem, mean_contribution
from skpd_cli.model.random_streams import RandomStream
from skpd_cli.model.solvers.base import FRACTIONS
from skpd_cli.model.terms import PathPoint, Solution, Terms

INNER_FOLDS = 5
_ERRORS_FOR_ANY_REGION = 2
"""The empty model stands unless it is so many standard errors behind the best."""


def tune(problem: Problem, y: np.ndarray, moments: np.ndarray | None, give_up: bool = False) -> list[Solution]:
    """Each grid's solution at the chosen λ."""
    settings = problem.settings
    if settings.criterion == "cv" and problem.solver.linear and len(settings.lam) != 1:
        return _by_folds(problem, y, moments)
    return problem.solve(y, moments, give_up=give_up)


def _by_folds(problem: Problem, y: np.ndarray, moments: np.ndarray | None) -> list[Solution]:
    """The largest λ within a standard error of the best held-out loss; the empty model competes."""
    given = problem.solver.lambdas(lambda: problem.solve(y, moments)[0])
    lams = [np.inf, *(given or FRACTIONS)]
    folds = problem.folds(y, INNER_FOLDS, RandomStream.TUNING_FOLDS.generator(problem.settings.seed))
    members = np.flatnonzero(folds >= 0)
    losses = np.zeros((len(lams), len(y)))
    for fold in np.unique(folds[members]):
        held = folds == fold
        inner = problem.trained_on((folds >= 0) & ~held)
        outcome = inner.outcome(y)
        solutions = inner.solve(y, lam=given, whole_path=True)
        for k, lam in enumerate(lams):
            terms = [_terms_at(solution, lam, problem.blocks[0].d) for solution in solutions]
            fit = outcome.with_offset(mean_contribution(problem.contributions(terms)))
            losses[k, held] = outcome.losses(fit.eta)[held]
    losses = losses[:, members]
    excess = losses - losses[losses.mean(axis=1).argmin()]
    by_unit = [np.bincount(problem.design.units[members], row - row.mean()) for row in excess]
    errors = np.linalg.norm(by_unit, axis=1) / len(members)
    errors[0] *= _ERRORS_FOR_ANY_REGION
    chosen = int(np.argmax(excess.mean(axis=1) <= errors))
    solutions = problem.solve(y, moments, (lams[chosen],)) if chosen else problem.empty_solutions()
    shares = losses.mean(axis=1) / (losses[0].mean() or 1)
    path = [PathPoint(lam, Terms.empty(0), float(share)) for lam, share in zip(lams[1:], shares[1:], strict=True)]
    return [replace(solution, path=path) for solution in solutions]


def _terms_at(solution: Solution, lam: float, d: int) -> Terms:
    reached = [point.terms for point in solution.path if point.lam >= lam]
    return reached[-1] if reached else Terms.empty(d)
