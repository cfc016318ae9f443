"""How much a region matters: the regression of the outcome on the regions' means and the covariates.

On the data that chose a region its z is too large, the more so the nearer it is to the bar that it had to pass. The
estimate and the interval invert the distribution of a z that is known to have passed that bar, within bounds that hold
for all places at once (the hybrid intervals of Andrews, Kitagawa and McCloskey 2024).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri, stdtr, stdtrit

from skpd_cli.model.designs import StudyDesign
from skpd_cli.model.extent.further import LEAST_MIRROR_Z
from skpd_cli.model.extent.maps import Extents
from skpd_cli.model.families.base import Family, Fit, Outcome
from skpd_cli.model.regions import first_block_z
from skpd_cli.model.sample import Sample
from skpd_cli.model.working.search import Search

_SHAPE_FREEDOM = 8.0  # what fitting a region's place and shape adds to its z² by chance
_PLACES_A_BLOCK = 8  # shifted grids give a region about so many places for each block
_SPENT = 0.005  # of the 5%, on the bounds for all places
_TAIL = 0.0225  # half of the rest
_LEAST_CLEARANCE = 0.2  # a z under the bar, as a further region's may be, is taken to have passed by this much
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


@dataclass(frozen=True)
class Effect:
    """Each is an estimate, then its 95% interval."""

    size: list[float]
    variance_added: list[float]


def spreads(means: np.ndarray, design: StudyDesign) -> np.ndarray:
    """(regions, 1): the SD that an effect is given per. For paired scans it is that within subjects."""
    spread = design.centre(means).std(axis=1, ddof=1, keepdims=True)
    return np.where(spread > 0, spread, 1)


def slopes(means: np.ndarray, outcome: Outcome) -> Slopes:
    """`means` is (regions, n), in SDs."""
    design = outcome.sample.design
    fit = outcome.refit(means)
    weighted = Sample(design.once_centred(), np.maximum(outcome.variance(outcome.mean(fit.eta)), 1e-9))
    white = weighted.whiten(design.centre(means))
    gram = white @ white.T
    inverse = np.linalg.inv(gram + 1e-9 * np.diag(gram.diagonal() + weighted.weights.sum()))
    residual_dof = max(outcome.sample.dof - len(means), 1)
    modelled = inverse.diagonal() * outcome.dispersion(fit, residual_dof)
    influences = inverse @ (white / weighted.root * outcome.residual(fit))
    by_unit = np.zeros((len(means), design.n_units))
    np.add.at(by_unit.T, design.units, influences.T)
    dof = max(min(residual_dof, design.n_units - 1), 1)
    sandwich = np.square(by_unit).sum(axis=1) * (dof + len(means) + 1) / dof
    return Slopes(fit, np.sqrt(np.maximum(sandwich, modelled)) + 1e-300, dof, 1 / inverse.diagonal())


def effects_of(search: Search, family: Family, y: np.ndarray, means: np.ndarray, extents: Extents) -> list[Effect]:
    """In the units of `y`, beside the working model's terms for the covariates."""
    searched = search.procedure
    transformed = search.working.choice.transform != "none"
    on_working_scale = searched.family(search.y, searched.sample) if transformed else None
    mirrors = [k for k, region in enumerate(extents.regions) if region.mirror_of is not None]
    return effect_sizes(family(y, searched.sample), means, searched.blocks[0].p, on_working_scale, mirrors)


def effect_sizes(
    outcome: Outcome, means: np.ndarray, blocks: int, searched: Outcome | None = None, mirrors: Sequence[int] = ()
) -> list[Effect]:
    """Of regions that were chosen on these data, among so many blocks. None where too few subjects are left over.

    `searched` is the transformed outcome, if they were chosen on one. The `mirrors` had only their own low bar to pass.
    """
    if not 0 < len(means) <= outcome.sample.dof - _SPARE_DOF:
        return []
    means = means / spreads(means, outcome.sample.design)
    found = slopes(means, outcome)
    errors = found.errors * (stdtrit(found.dof, 0.975) / ndtri(0.975))
    wald = np.abs(found.fit.coef) / errors
    z = wald
    if not outcome.least_squares:  # regions are chosen by likelihood, whose z outgrows Wald's as classes separate
        model_z = np.maximum(np.abs(found.fit.coef), 1e-9) * np.sqrt(found.information)
        z = wald * np.maximum(outcome.drop_one(means) / model_z, 1)
    if searched is not None:
        chosen = slopes(means, searched)
        z = np.maximum(z, np.abs(chosen.fit.coef) / chosen.errors)
    effects = []
    for k, share in enumerate(outcome.variance_shares(means, found.fit, found.information)):
        bar = LEAST_MIRROR_Z if k in mirrors else None
        middle, low, high = after_selection(z[k], outcome.sample.n, blocks, bar) - (z[k] - wald[k])
        unit = np.sign(found.fit.coef[k]) * errors[k]
        slope = np.array([unit * middle if middle > 0 else 0.0, *sorted([unit * low, unit * high])])
        added = np.minimum(slope**2 * share, 1)
        least = 0.0 if slope[1] < 0 < slope[2] else added[1:].min()
        effects.append(Effect(outcome.effect(slope).tolist(), [float(added[0]), float(least), float(added[1:].max())]))
    return effects


def after_selection(z: float, n: int, blocks: int, bar: float | None = None) -> np.ndarray:
    """The median-unbiased estimate of the mean of a z that was selected among so many blocks, and its 95% interval."""
    passed = bar or first_block_z(n, blocks)
    widest = -ndtri(_SPENT / 2 / (_PLACES_A_BLOCK * blocks))

    def mean_given(z: float, tail: float) -> float:
        """The mean under which a normal that has passed the bar exceeds `z` with that chance."""
        means = z + np.linspace(-widest, widest, 2001)
        log_chances = log_ndtr(means - z) - log_ndtr(means - min(passed, z - _LEAST_CLEARANCE))
        return float(np.interp(np.log(tail), log_chances, means))

    shrunk = np.sqrt(max(z**2 - _SHAPE_FREEDOM, 0))
    return np.array([mean_given(shrunk, 0.5), mean_given(shrunk, _TAIL), max(mean_given(z, 1 - _TAIL), z + 1.96)])
