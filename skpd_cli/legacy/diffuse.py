"""The null hypothesis of the test of specificity: all that could explain the outcome without the region."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.kronecker.problem import Problem
from skpd_cli.legacy.mixed import MixedModel
from skpd_cli.legacy.nulls import of_classes, of_scores
from skpd_cli.outcomes.curves import choose_knots, spline_terms
from skpd_cli.outcomes.designs.independent import Sampler
from skpd_cli.outcomes.noise import is_uneven, noise_sd
from skpd_cli.outcomes.sample import Sample


class DiffuseNull:
    """The covariates, the background and the image's total. `signals` is (regions, n).

    A curve in the total, and uneven noise, are judged with all the regions in the model: a true region in lesion maps
    would pass for either.
    """

    def __init__(
        self, problem: Problem, y: np.ndarray, signals: np.ndarray, is_flexible: bool, is_matched: bool
    ) -> None:
        self.is_matched = is_matched
        self.problem = problem
        self.y = y
        self.signals = signals
        self.sample = problem.sample
        total = problem.background.total
        rank = np.searchsorted(np.sort(total), total)  # takes in an effect that levels off, as a lesion's volume's does
        self.totals = np.vstack([total, rank])
        if not is_flexible:
            return
        (knots,) = choose_knots(problem.family(y, self.sample), total[:, None], np.vstack([self.totals, signals]))
        self.totals = np.vstack([self.totals, spline_terms(total, knots)])
        if problem.family.is_continuous:
            self.sample = Sample(problem.design.with_noise(self._noise_sd(total)))

    def beside(self, regions: Sequence[int], *further: np.ndarray) -> tuple[MixedModel, Sampler]:
        """The null model that also holds those regions and any further signals, and outcomes under it."""
        fixed = np.vstack([self.totals, self.signals[list(regions)], *further])
        outcome = self.problem.family(self.y, self.sample)
        if outcome.is_continuous:
            return of_scores(outcome, self.problem.spectrum, fixed)
        return of_classes(outcome, self.problem.spectrum, fixed, self.is_matched)

    def _noise_sd(self, total: np.ndarray) -> np.ndarray | None:
        residuals = self.beside(range(len(self.signals)))[0].white_residuals()
        covariates = self.problem.design.noise_covariates(self.y, total)
        return noise_sd(residuals, self.sample, covariates) if is_uneven(residuals, self.sample, covariates) else None
