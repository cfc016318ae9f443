"""Thin evidence: the few subjects without whom a region is gone."""

from collections.abc import Sized

import numpy as np

from skpd_cli.outcomes.families.gaussian import Gaussian
from skpd_cli.outcomes.sample import Sample

_TOO_FEW = 2  # a region that rests on so few subjects is never called specific
_FEW = 5  # the most that are left out, and then not over a twentieth of the cohort
_CLEAR = 3.0  # a region whose z, beside the others, is under this is weak throughout, which is nobody's doing
_GONE = 2.0


def resting_on(y: np.ndarray, sample: Sample, signals: np.ndarray) -> list[list[int]]:
    """For each region, the independent units that it rests on; none if it outlasts leaving out a few.

    `signals` is (regions, n). Every family is fitted by least squares here.
    """
    most = min(_FEW, max(_TOO_FEW, sample.design.n_units // 20))
    return [_leave_out(y, sample, np.roll(signals, -k, axis=0), most) for k in range(len(signals))]


def is_thin(units: Sized) -> bool:
    return 0 < len(units) <= _TOO_FEW


def _leave_out(y: np.ndarray, sample: Sample, signals: np.ndarray, most: int) -> list[int]:
    """For the first of the `signals`. The unit that adds most to its score test goes first."""
    units = sample.design.units
    left_out: list[int] = []
    products, z = _evidence(y, sample, signals)
    sign = np.sign(z)
    if abs(z) < _CLEAR:
        return []
    while len(left_out) < most:
        left_out.append(int(np.argmax(sign * np.bincount(units, products))))
        products, z = _evidence(y, Sample(sample.design, sample.weights * ~np.isin(units, left_out)), signals)
        if sign * z < _GONE:
            return left_out
    return []


def _evidence(y: np.ndarray, sample: Sample, signals: np.ndarray) -> tuple[np.ndarray, float]:
    """Each image's term of the first signal's score test beside the others, and that test's z."""
    outcomes = Gaussian(y, sample), Gaussian(signals[0], sample)
    residual, signal = (outcome.residual(outcome.refit(signals[1:])) for outcome in outcomes)
    if np.linalg.norm(signal) <= 1e-6 * np.linalg.norm(signals[0]) or not residual.any():
        return np.zeros(len(y)), 0.0
    correlation = residual @ signal / np.linalg.norm(residual) / np.linalg.norm(signal)
    deviance = -sample.dof * np.log(max(1 - correlation**2, 1e-12))
    return residual * signal, float(np.sign(correlation) * np.sqrt(deviance))
