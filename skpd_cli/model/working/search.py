"""The search on the working model, and the way back from it to the outcome's units."""

from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.model.families.gaussian import Gaussian
from skpd_cli.model.influence import is_thin, resting_on
from skpd_cli.model.problem import Problem, mean_contribution
from skpd_cli.model.procedure import Procedure, Result
from skpd_cli.model.regions import first_block_z
from skpd_cli.model.sample import Sample
from skpd_cli.model.working.outcome import WorkingOutcome
from skpd_cli.model.working.transforms import ResidualShape

_LEFT_BY_BLOCKS = 0.05  # blocks miss part of a region, and so leave a departure up to that of a skewness of 0.55
_WORTH_A_SEARCH = 2  # candidates from another scale fit worse, and may leave so many times as much
_RELAXED = 0.8  # a λ, as a share of the one that selects nothing, that keeps the best block and its neighbours


@dataclass(frozen=True)
class Search:
    """One run of the procedure on a working model."""

    working: WorkingOutcome
    procedure: Procedure
    result: Result

    @classmethod
    def run(cls, original: Procedure, y: np.ndarray) -> "Search":
        """The one that the global test repeats."""
        return cls._on(WorkingOutcome.of(original.settings, original.sample, y), original)

    @classmethod
    def _on(cls, working: WorkingOutcome, original: Procedure) -> "Search":
        procedure = working.procedure(original)
        return cls(working, procedure, procedure.run(working.y))

    @property
    def y(self) -> np.ndarray:
        return self.working.y

    def for_regions(self, original: Procedure, y: np.ndarray) -> "Search":
        """The search whose regions are reported: this one, unless regions account for the shape that led to ranks.

        A lesion that few subjects have skews even a normal score, and ranks would blunt just those subjects. So where
        regions leave normal residuals on the outcome's own scale, or else on its logarithm, those regions are taken.
        If not, and the ranks kept no region though another scale did or one grid's best block paid its price, then
        the strongest blocks of the ranks are the candidates.
        """
        if original.settings.transform != "auto" or self.working.choice.transform == "none":
            return self
        sample = original.sample
        tolerated = max(ResidualShape.limit(sample.n), _LEFT_BY_BLOCKS)
        found = self.result.regions
        blunted = found is None and self.result.statistic >= first_block_z(sample.n, original.blocks[0].p)
        for transform in ("none", "log") if y[sample.weights > 0].min() > 0 else ("none",):
            working = WorkingOutcome.of(replace(original.settings, transform=transform), sample, y)
            working = replace(working, settings=self.working.settings)
            outcome = Gaussian(working.y, Sample(working.design, sample.weights))
            if _shape(outcome, np.empty((0, len(y)))).is_normal(sample.n):  # ranks then change next to nothing
                break
            if found is not None and _shape(outcome, found.contributions).departure > _WORTH_A_SEARCH * tolerated:
                continue
            other = self._on(working, original)
            if other.result.regions is not None:
                blunted |= found is None
                signals = other.result.regions.contributions
                sound = [not is_thin(units) for units in resting_on(other.y, outcome.sample, signals)]
                if _shape(outcome, signals[sound]).departure <= tolerated:
                    return replace(other, result=self._with_statistics(other.result))
        return self._relaxed() if blunted else self

    def _relaxed(self) -> "Search":
        settings = self.procedure.settings
        if settings.lam or settings.solver.absolute_lambda:
            return self
        procedure = replace(self.procedure, settings=replace(settings, lam=(_RELAXED,)), shared=self.procedure)
        result = procedure.run(self.y)
        return self if result.regions is None else Search(self.working, procedure, self._with_statistics(result))

    def _with_statistics(self, other: Result) -> Result:
        """Another search's regions are measured on this scale, and none passes `p_fwe` unless the global test does."""
        assert other.regions is not None
        z = self.procedure.outcome(self.y).drop_one(other.regions.contributions)
        statistics = np.minimum.accumulate(np.minimum(z, self.result.statistic))
        return replace(other, statistic=self.result.statistic, regions=replace(other.regions, statistics=statistics))

    def in_own_units(self, original: Problem, y: np.ndarray) -> tuple[Result, float]:
        """The result for `y` itself and lines in the covariates, and the one factor on its coefficients that gives."""
        choice = self.working.choice
        result = self.result
        if choice.transform == "none" and not choice.knots and self.working.settings == original.settings:
            return result, 1.0
        outcome = original.outcome(y)
        fit = outcome.null
        factor = 1.0
        if result.maps is not None:
            fit = outcome.refit(mean_contribution(original.contributions(result.terms))[None])
            factor = float(fit.coef[0])
        gamma, eta, baseline = original.with_covariates_back(y, outcome, fit)
        terms = [terms.times(factor) for terms in result.terms]
        return replace(result, terms=terms, gamma=gamma, eta=eta, baseline=baseline), factor


def _shape(outcome: Gaussian, signals: np.ndarray) -> ResidualShape:
    """Of the training subjects' residuals beside the signals."""
    return ResidualShape.of(outcome.residual(outcome.refit(signals))[outcome.sample.weights > 0])
