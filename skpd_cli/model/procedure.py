"""The whole way from an outcome to regions. Fits, folds, permutations and estimators all run this."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.model.combining import combine
from skpd_cli.model.problem import Problem, mean_score
from skpd_cli.model.ranking import best_block, rank_regions
from skpd_cli.model.regions import RegionMaps
from skpd_cli.model.terms import Solution, Terms
from skpd_cli.model.tuning import tune


@dataclass(frozen=True)
class Result:
    solutions: list[Solution]
    terms: list[Terms]
    """For each grid. The model is their mean; all are empty if there is no region."""
    combination: str
    """How the grids were put together: "mean", "stacked" or "best"."""
    whole_blocks: bool
    maps: RegionMaps | None
    statistics: np.ndarray
    """For each label: the square root of the deviance that its score adds to the other regions'."""
    region_scores: np.ndarray
    """(regions, n): each region's part of the prediction."""
    statistic: float
    """The largest statistic; without a region, the z of the best single block."""
    gamma: np.ndarray
    """The intercept, for centred images, and the covariates' coefficients."""
    eta: np.ndarray
    """The linear predictor of every subject, held out or not."""
    baseline: np.ndarray
    """The same from the covariates alone."""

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
    def run(self, y: np.ndarray, moments: np.ndarray | None = None) -> Result:
        """Tune, combine the grids, and rank the regions."""
        outcome, removed = self.outcome(y)
        solutions = tune(self, y, moments)
        model = combine(self, solutions, outcome)
        if model.maps is None:
            terms, fit, maps = [Terms.empty(blocks.d) for blocks in self.blocks], outcome.null, None
            statistics, region_scores, statistic = np.empty(0), np.empty((0, len(y))), best_block(self, outcome)
        else:
            scores = self.scores(model.terms)
            ranked = rank_regions(self, model, scores, outcome)
            terms, fit, maps = model.terms, outcome.with_offset(mean_score(scores)), ranked.maps
            statistics, region_scores, statistic = ranked.statistics, ranked.scores, float(ranked.statistics[0])
        gamma, offset = removed.copy(), self.sample.columns @ removed
        gamma[: len(fit.gamma)] += fit.gamma
        return Result(
            solutions=solutions,
            terms=terms,
            combination=model.how,
            whole_blocks=model.whole_blocks,
            maps=maps,
            statistics=statistics,
            region_scores=region_scores,
            statistic=statistic,
            gamma=gamma,
            eta=fit.eta + offset,
            baseline=outcome.null.eta + offset,
        )
