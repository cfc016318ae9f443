"""The regression of the outcome on the regions' means and the covariates: in a new cohort, or without a posterior."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.families.base import Fit, Outcome
from skpd_cli.outcomes.sample import Sample

_SPARE_DOF = 3  # effects are given only if the regions leave so many degrees of freedom over


@dataclass(frozen=True)
class Slopes:
    """For each region, on the scale of the linear predictor. An error is the model's or the sandwich's, if larger."""

    fit: Fit
    errors: np.ndarray
    dof: int
    information: np.ndarray  # the inverse of each slope's variance under the model, at a dispersion of 1

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided, for regions that were chosen on other data."""
        return np.asarray(2 * stdtr(self.dof, -np.abs(self.fit.coef / self.errors)))

    @property
    def intervals(self) -> np.ndarray:
        return self.fit.coef[:, None] + np.outer(self.errors, [-1, 1]) * stdtrit(self.dof, 0.975)


def spreads(means: np.ndarray, design: StudyDesign) -> np.ndarray:
    """(regions, 1): the SD that an effect is given per. For paired scans it is that within subjects."""
    spread = design.centre(means).std(axis=1, ddof=1, keepdims=True)
    return np.where(spread > 0, spread, 1)


def slopes(means: np.ndarray, outcome: Outcome) -> Slopes:
    """`means` is (regions, n), in SDs."""
    design = outcome.sample.design
    fit = outcome.refit(means)
    weighted = Sample(design.once_centred(), np.maximum(outcome.score_and_curvature(fit.eta)[1], 1e-9))
    white = weighted.whiten(design.centre(means))
    gram = outcome.information(means, fit, white)
    inverse = np.linalg.inv(gram + 1e-9 * np.diag(gram.diagonal() + weighted.weights.sum()))
    residual_dof = max(outcome.sample.dof - len(means), 1)
    modelled = inverse.diagonal() * outcome.dispersion(fit, residual_dof)
    influences = inverse @ (white / weighted.root * outcome.residual(fit))
    by_unit = np.zeros((len(means), design.n_units))
    np.add.at(by_unit.T, design.units, influences.T)
    dof = max(min(residual_dof, design.n_units - 1), 1)
    sandwich = np.square(by_unit).sum(axis=1) * (dof + len(means) + 1) / dof
    return Slopes(fit, np.sqrt(np.maximum(sandwich, modelled)) + 1e-300, dof, 1 / inverse.diagonal())


def simultaneous_effects(outcome: Outcome, means: np.ndarray, places: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each region its slope and the share of the variance that it adds, each an estimate and then an interval.

    The regions were chosen on these data, so the intervals are those that hold at all the `places` at once.
    """
    if not 0 < len(means) <= outcome.sample.dof - _SPARE_DOF:
        return []
    means = means / spreads(means, outcome.sample.design)
    found = slopes(means, outcome)
    margins = found.errors * -stdtrit(found.dof, 0.025 / places)
    effects = []
    for k, share in enumerate(outcome.variance_shares(means, found.fit, found.information)):
        slope = found.fit.coef[k] + margins[k] * np.array([0, -1, 1])
        added = np.minimum(slope**2 * share, 1)
        least = 0.0 if slope[1] < 0 < slope[2] else added[1:].min()
        effects.append((slope, np.array([added[0], least, added[1:].max()])))
    return effects
