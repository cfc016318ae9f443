"""SKPD's whole way from an outcome to its candidates. Fits, folds, permutations and estimators all run this."""

from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.kronecker.candidates import CandidateMaps
from skpd_cli.kronecker.combining import Ranked, best_block, combine, rank_candidates
from skpd_cli.kronecker.problem import Problem, mean_contribution
from skpd_cli.kronecker.solvers.base import FRACTIONS
from skpd_cli.kronecker.terms import PathPoint, Solution, Terms
from skpd_cli.system.random_streams import RandomStream

INNER_FOLDS = 5
_ERRORS_FOR_ANY_REGION = 2  # the empty model stands unless it is so many standard errors behind the best


@dataclass(frozen=True)
class Result:
    solutions: list[Solution]
    terms: list[Terms]  # for each grid; the model is their mean, and all are empty if there is no region
    combination: str  # how the grids were put together: "mean", "stacked" or "best"
    dictionary_cost: float  # the deviance that the dictionaries, on average, and the stacking cost
    whole_blocks: bool
    candidates: Ranked | None
    statistic: float  # the largest statistic; without a region, the z of the best single block
    gamma: np.ndarray  # the intercept, for centred images, and the covariates' coefficients
    eta: np.ndarray  # the linear predictor of every subject, held out or not
    baseline: np.ndarray  # the same from the covariates alone

    @property
    def maps(self) -> CandidateMaps | None:
        return None if self.candidates is None else self.candidates.maps

    @property
    def unconverged(self) -> list[str]:
        return sorted({phrase for solution in self.solutions for phrase in solution.unconverged})

    def convergence_warning(self) -> str:
        count = sum(bool(solution.unconverged) for solution in self.solutions)
        return (
            f"The solver did not converge on {count} of {len(self.solutions)} grids: {self.unconverged[0]}. "
            "Its last iterate was kept. A larger λ, fewer terms or a smaller block is easier to fit."
        )


class Procedure(Problem):
    def run(self, y: np.ndarray, moments: np.ndarray | None = None, paths: bool = True) -> Result:
        """Tune, combine the grids, and rank the regions. Without `paths`, grids that cannot matter are skipped."""
        outcome = self.outcome(y)
        solutions = tune(self, y, moments, give_up=not paths and self.solver.needs_quorum)
        model = combine(self, solutions, outcome)
        if model.maps is None:
            terms = [Terms.empty(blocks.d) for blocks in self.blocks]
            fit = outcome.null
            candidates = None
        else:
            terms = model.terms
            contributions = self.contributions(terms)
            fit = outcome.with_offset(mean_contribution(contributions))
            candidates = rank_candidates(self, model, contributions, outcome)
        gamma, eta, baseline = self.with_covariates_back(y, outcome, fit)
        return Result(
            solutions=solutions,
            terms=terms,
            combination=model.how,
            dictionary_cost=model.cost + float(np.mean([solution.dictionary_cost for solution in solutions])),
            whole_blocks=model.whole_blocks,
            candidates=candidates,
            statistic=best_block(self, outcome, outcome.null)
            if candidates is None
            else float(candidates.statistics[0]),
            gamma=gamma,
            eta=eta,
            baseline=baseline,
        )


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
