"""Ordered levels, under proportional odds (McCullagh 1980): the log odds of a level above k are η − threshold k.

Whatever η is, the thresholds are those that suit it best, so the rest of the code sees one linear predictor.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from skpd_cli.outcomes.families.base import Fit, Words
from skpd_cli.outcomes.families.log_odds import LogOdds
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.errors import InputError, some

_MOST_LEVELS = 100
_STEPS = 100
_SETTLED = 1e-9
_TINY = 1e-300


class _Derivatives(NamedTuple):
    """Of each subject's log likelihood, in the thresholds above and below their level. Curvatures are negated."""

    chances: np.ndarray
    slope_above: np.ndarray
    slope_below: np.ndarray
    curvature_above: np.ndarray
    curvature_below: np.ndarray
    curvature_across: np.ndarray


class Ordinal(LogOdds):
    is_continuous = True
    working_family = "gaussian"
    default_transform = "ranks"
    tolerance = 1e-10  # the thresholds and the slopes take turns, so each step is a short one

    @classmethod
    def check(cls, name: str, values: np.ndarray, levels: Sequence[str], sample: Sample) -> None:
        count = len(np.unique(values))
        if levels or count == 2:
            raise InputError(f"The outcome '{name}' has two classes. Use --family binomial, not ordinal.")
        if count > min(_MOST_LEVELS, len(values) / 2):
            raise InputError(
                f"--family ordinal needs a few levels, but '{name}' has {count} in {len(values)} subjects "
                f"({some((f'{value:g}' for value in np.unique(values)), 4)}). Drop --family."
            )
        if sample.design.paired:
            raise InputError("--family ordinal compares subjects, and --paired their changes. Drop --family.")

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        """Of what `on_own_scale` gave."""
        return eta

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.unique(self.y[self.sample.weights > 0])

    @cached_property
    def _codes(self) -> np.ndarray:
        return np.searchsorted(self._levels, self.y).clip(max=len(self._levels) - 1)

    def thresholds(self, eta: np.ndarray) -> np.ndarray:
        """(2, levels): each level, and the threshold above it."""
        return np.array([self._levels, np.append(self._cuts(eta), np.inf)])

    def _cuts(self, eta: np.ndarray) -> np.ndarray:
        """By Newton's method. A step is halved until the thresholds stay in order and the fit is no worse."""
        weights = self.sample.weights
        shares = np.cumsum(np.bincount(self._codes, weights))[:-1] / weights.sum()
        centre = np.average(eta, weights=weights)
        spread = np.sqrt(1 + 3 / np.pi**2 * np.average((eta - centre) ** 2, weights=weights))
        cuts = centre + spread * logit(shares)

        def loss(cuts: np.ndarray) -> float:
            return (
                -float(weights @ np.log(self._derivatives(eta, cuts).chances)) if (np.diff(cuts) > 0).all() else np.inf
            )

        for _ in range(_STEPS):
            at = self._derivatives(eta, cuts)
            step = np.linalg.solve(self._among_cuts(at), self._by_cut(at.slope_above, at.slope_below))
            before = loss(cuts)
            while np.abs(step).max(initial=0) > _SETTLED and loss(cuts + step) > before:
                step /= 2
            if np.abs(step).max(initial=0) <= _SETTLED:
                break
            cuts = cuts + step
        return np.asarray(cuts)

    def _derivatives(self, eta: np.ndarray, cuts: np.ndarray) -> _Derivatives:
        bounds = np.r_[-np.inf, cuts, np.inf]
        high, low = bounds[self._codes + 1] - eta, bounds[self._codes] - eta
        chances = np.maximum(expit(high) * expit(-low) * -np.expm1(low - high), _TINY)
        above = expit(high) * expit(-high) / chances
        below = -expit(low) * expit(-low) / chances
        bend_above, bend_below = above * np.tanh(high / 2), below * np.tanh(low / 2)
        return _Derivatives(chances, above, below, above**2 + bend_above, below**2 + bend_below, above * below)

    def _by_cut(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """For each threshold, the weighted sum over the subjects whom it bounds."""
        weights = self.sample.weights
        return np.bincount(self._codes, weights * above)[:-1] + np.bincount(self._codes, weights * below)[1:]

    def _among_cuts(self, at: _Derivatives) -> np.ndarray:
        """The information on the thresholds."""
        own = self._by_cut(at.curvature_above, at.curvature_below) + _SETTLED
        neighbours = np.bincount(self._codes, self.sample.weights * at.curvature_across)[1:-1]
        return (
            np.diag(own)
            + np.diag(neighbours, 1)[: len(own), : len(own)]
            + np.diag(neighbours, -1)[: len(own), : len(own)]
        )

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return np.asarray(-2 * np.log(self._derivatives(eta, self._cuts(eta)).chances))

    def score_and_curvature(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bounds = np.r_[-np.inf, self._cuts(eta), np.inf]
        high, low = expit(bounds[self._codes + 1] - eta), expit(bounds[self._codes] - eta)
        return high + low - 1, high * (1 - high) + low * (1 - low)

    def information(self, regressors: np.ndarray, fit: Fit, white: np.ndarray) -> np.ndarray:
        """The thresholds are estimated too."""
        at = self._derivatives(fit.eta, self._cuts(fit.eta))
        columns = np.vstack([regressors, self.sample.columns[:, 1:].T])
        above, below = at.curvature_above + at.curvature_across, at.curvature_below + at.curvature_across
        with_cuts = np.array([self._by_cut(column * above, column * below) for column in columns])
        whole = (columns * self.sample.weights * (above + below)) @ columns.T
        whole -= with_cuts @ np.linalg.solve(self._among_cuts(at), with_cuts.T)
        own, others = slice(len(regressors)), slice(len(regressors), None)
        return np.asarray(
            whole[own, own] - whole[own, others] @ np.linalg.pinv(whole[others, others]) @ whole[others, own]
        )

    @classmethod
    def on_own_scale(cls, eta: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """The expected level."""
        return np.asarray(_probabilities(eta, thresholds) @ thresholds[0])

    @classmethod
    def prediction(cls, eta: float, class_names: Sequence[str], thresholds: np.ndarray) -> dict[str, Any]:
        chances = _probabilities(np.asarray(eta), thresholds)
        names = [f"{level:g}" for level in thresholds[0]]
        row = {"prediction": float(chances @ thresholds[0]), "class": names[int(chances.argmax())]}
        return row | {f"p_{name}": chance for name, chance in zip(names, chances.tolist(), strict=True)}

    @staticmethod
    def words(outcome: str, class_names: Sequence[str]) -> Words:
        return Words(
            accuracy="R²",
            effect="common odds ratio {:.3g} of a higher level",
            effect_heading=f"Common odds ratio of a higher {outcome}",
            higher="a higher level",
            link=" under proportional odds",
            permuted="the outcome",
            permuted_with_covariates="the outcome's residuals (Freedman & Lane, 1983)",
            units="Coefficients are log odds of a higher level; effects are common odds ratios.",
        )


def _probabilities(eta: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """(…, levels)."""
    return np.diff(expit(thresholds[1] - eta[..., None]), prepend=0)
