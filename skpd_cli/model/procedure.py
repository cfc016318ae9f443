"""The whole way from an outcome to regions. Fits, folds, permutations and estimators all run this."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.model.combining import combine
from skpd_cli.model.problem import Problem, mean_contribution
from skpd_cli.model.ranking import Ranked, best_block, rank_regions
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
    dictionary_cost: float
    """The deviance that the dictionaries, on average, and the stacking cost."""
    whole_blocks: bool
    regions: Ranked | None
    """As the blocks describe them."""
    statistic: float
    """The largest statistic; without a region, the z of the best single block."""
    gamma: np.ndarray
    """The intercept, for centred images, and the covariates' coefficients."""
    eta: np.ndarray
    """The linear predictor of every subject, held out or not."""
    baseline: np.ndarray
    """The same from the covariates alone."""

    @property
    def maps(self) -> RegionMaps | None:
        return None if self.regions is None else self.regions.maps

    @property
    def statistics(self) -> np.ndarray:
        return np.empty(0) if self.regions is None else self.regions.statistics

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
            regions = None
        else:
            terms = model.terms
            contributions = self.contributions(terms)
            fit = outcome.with_offset(mean_contribution(contributions))
            regions = rank_regions(self, model, contributions, outcome)
        gamma = self.removed(y)
        offset = self.sample.columns @ gamma
        gamma[: len(fit.gamma)] += fit.gamma
        return Result(
            solutions=solutions,
            terms=terms,
            combination=model.how,
            dictionary_cost=model.cost + float(np.mean([solution.dictionary_cost for solution in solutions])),
            whole_blocks=model.whole_blocks,
            regions=regions,
            statistic=best_block(self, outcome) if regions is None else float(regions.statistics[0]),
            gamma=gamma,
            eta=fit.eta + offset,
            baseline=outcome.null.eta + offset,
        )
