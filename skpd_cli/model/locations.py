"""The step for A: a Lasso over all blocks, solved on a working set."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skpd_cli.model.families.base import Fit, Outcome
from skpd_cli.model.lasso import lasso
from skpd_cli.model.sample import Sample

_NEGLIGIBLE = 1e-4  # blocks whose spread is under this share of the largest are never chosen
_FLOOR = 0.5  # no column is scaled up as if its spread were under this share of the median
_NEARLY_IN = 0.9  # columns whose gradient is over this share of λ join the working set
_FIRST_WORKING_SET = 16  # they join so many at a time, and half its size more


@dataclass(frozen=True)
class Regressors:
    """(columns, n) float32 values, and the factor by which the Lasso sees each column."""

    values: np.ndarray
    gain: np.ndarray
    gram: np.ndarray | None = None  # of the columns as `gram_sample` whitens them; it spares reading the values
    gram_sample: Sample | None = None

    @classmethod
    def standardised(cls, values: np.ndarray, sample: Sample) -> "Regressors":
        """Unit variance, with a floor: a block that differs in a handful of subjects cannot win."""
        spread = np.sqrt(sample.variances(values))
        usable = spread > _NEGLIGIBLE * spread.max()
        if not usable.any():
            return cls(values, np.zeros(len(values)))
        return cls(values, usable / np.maximum(spread, _FLOOR * np.median(spread[usable])))

    def with_gram(self, sample: Sample) -> "Regressors":
        """For least squares, on a sample without held-out subjects."""
        values = sample.design.centre(self.values)
        along = (values @ sample.basis.astype(np.float32)).astype(float)
        gram = (values @ values.T - along @ along.T) * np.outer(self.gain, self.gain)
        return replace(self, gram=gram.astype(np.float32), gram_sample=sample)

    def gradient(self, residual: np.ndarray) -> np.ndarray:
        return self.gain * (self.values @ residual.astype(np.float32))

    def columns(self, chosen: np.ndarray) -> np.ndarray:
        return self.values[chosen] * self.gain[chosen, None]


class LocationSolver:
    """Minimises loss / 2n + λ‖a‖₁ on one set of regressors, each call starting from the last solution."""

    def __init__(self, regressors: Regressors, outcome: Outcome, start: np.ndarray | None = None) -> None:
        self.regressors = regressors
        self.outcome = outcome
        self.coef = np.zeros(len(regressors.values)) if start is None else start.copy()
        """On the scale of `regressors.columns`."""
        self.fit: Fit = outcome.null
        self._at_zero = regressors.gradient(outcome.residual(outcome.null))
        self.gradient_sizes = np.abs(self._at_zero) / outcome.sample.n  # of the loss, at the last solution
        self.largest = float(self.gradient_sizes.max())  # the smallest λ that selects nothing

    def solve(self, lam: float) -> np.ndarray:
        """Move to the solution at `lam`; return the selected columns."""
        step = partial(lasso, penalty=lam * self.outcome.sample.n)
        working = self.coef != 0
        while True:
            near = np.flatnonzero(~working & (self.gradient_sizes > _NEARLY_IN * lam))
            working[near[np.argsort(-self.gradient_sizes[near])[: _FIRST_WORKING_SET + working.sum() // 2]]] = True
            chosen = np.flatnonzero(working)
            self.fit = self.outcome.minimise(self.regressors.columns(chosen), step, self.coef[chosen], self.fit.eta)
            self.coef[chosen] = self.fit.coef
            self.gradient_sizes = np.abs(self._gradient()) / self.outcome.sample.n
            if not (self.gradient_sizes[~working] > lam * (1 + 1e-5)).any():
                return np.flatnonzero(self.coef)

    def _gradient(self) -> np.ndarray:
        regressors = self.regressors
        if regressors.gram is None or regressors.gram_sample is not self.outcome.sample:
            return regressors.gradient(self.outcome.residual(self.fit))
        selected = np.flatnonzero(self.coef)
        return self._at_zero - self.coef[selected] @ regressors.gram[selected]
