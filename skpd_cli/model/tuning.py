"""Choosing λ: by the solver's own criterion, or by inner cross-validation."""

from dataclasses import replace

import numpy as np

from skpd_cli.model.problem import Problem, mean_score
from skpd_cli.model.solvers.base import FRACTIONS
from skpd_cli.model.terms import Solution, Step, Terms

_INNER_FOLDS = 5


def tune(problem: Problem, y: np.ndarray, moments: np.ndarray | None, give_up: bool = False) -> list[Solution]:
    """Each grid's solution at the chosen λ."""
    settings = problem.settings
    if settings.criterion == "cv" and problem.solver.linear and len(settings.lam) != 1:
        return _by_folds(problem, y, moments)
    return problem.solve(y, moments, give_up=give_up)


def _by_folds(problem: Problem, y: np.ndarray, moments: np.ndarray | None) -> list[Solution]:
    """The largest λ within a standard error of the best held-out loss; the empty model competes."""
    settings, given = problem.settings, problem.solver.lambdas(lambda: problem.solve(y, moments)[0])
    lams = [np.inf, *(given or FRACTIONS)]
    folds = problem.folds(y, _INNER_FOLDS, np.random.default_rng([settings.seed, 1]))
    members, losses = np.flatnonzero(folds >= 0), np.zeros((len(lams), len(y)))
    for fold in np.unique(folds[members]):
        held, inner = folds == fold, problem.on((folds >= 0) & (folds != fold))
        outcome, solutions = inner.outcome(y)[0], inner.solve(y, lam=given, whole_path=True)
        for k, lam in enumerate(lams):
            terms = [_terms_at(solution, lam, problem.blocks[0].d) for solution in solutions]
            losses[k, held] = outcome.losses(outcome.with_offset(mean_score(problem.scores(terms))).eta)[held]
    losses = losses[:, members]
    excess = losses - losses[losses.mean(axis=1).argmin()]
    errors = excess.std(axis=1) / np.sqrt(len(members))
    if (groups := problem.sample.groups) is not None:
        errors = np.array([np.linalg.norm(np.bincount(groups[members], row - row.mean())) for row in excess]) / len(
            members
        )
    errors[0] *= 2  # any region at all needs firmer evidence
    chosen = int(np.argmax(excess.mean(axis=1) <= errors))
    solutions = problem.solve(y, moments, (lams[chosen],)) if chosen else problem.nothing()
    shares = losses.mean(axis=1) / (losses[0].mean() or 1)
    path = [Step(lam, Terms.empty(0), float(share)) for lam, share in zip(lams[1:], shares[1:], strict=True)]
    return [replace(solution, path=path) for solution in solutions]


def _terms_at(solution: Solution, lam: float, d: int) -> Terms:
    reached = [step.terms for step in solution.path if step.lam >= lam]
    return reached[-1] if reached else Terms.empty(d)
