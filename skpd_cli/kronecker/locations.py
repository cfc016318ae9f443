"""The step for A: a Lasso over all blocks, solved on a working set."""

from dataclasses import replace
from functools import partial

import numpy as np

from skpd_cli.kronecker.lasso import lasso
from skpd_cli.kronecker.regressors import Regressors
from skpd_cli.kronecker.working_set import Estimate, LeastSquaresSet, WorkingSet
from skpd_cli.outcomes.families.base import Fit, Outcome

_NEARLY_IN = 0.9  # columns whose gradient is over this share of λ join the working set
_FIRST_WORKING_SET = 16  # they join so many at a time, and half its size more


class LocationSolver:
    """Minimises loss / 2n + λ‖a‖₁ on one set of regressors, each call starting from the last solution."""

    def __init__(self, regressors: Regressors, outcome: Outcome, start: np.ndarray | None = None) -> None:
        self.regressors = regressors
        self.outcome = outcome
        self.coef = np.zeros(len(regressors.values)) if start is None else start.copy()
        """On the scale of `regressors.columns`."""
        self.last = Estimate(np.empty(0), outcome.null.loss, outcome.null.converged)
        self._set = (LeastSquaresSet if outcome.least_squares else WorkingSet)(regressors, outcome)
        has_gram = regressors.gram_sample is not None and regressors.gram_sample.is_like(outcome.sample)
        self._gram = regressors.gram if has_gram and outcome.least_squares else None
        self._at_zero = regressors.gradient(outcome.residual(outcome.null))
        self.gradient_sizes = np.abs(self._at_zero) / outcome.sample.n  # of the loss, at the last solution
        self.largest = float(self.gradient_sizes.max())  # the smallest λ that selects nothing

    @property
    def fit(self) -> Fit:
        """The last solution, with the covariates' part."""
        selected = np.flatnonzero(self.coef)
        fit = self.outcome.with_offset(self.coef[selected] @ self.regressors.columns(selected))
        return replace(fit, coef=self.last.coef, converged=self.last.converged)

    def solve(self, lam: float) -> np.ndarray:
        """Move to the solution at `lam`; return the selected columns."""
        step = partial(lasso, penalty=lam * self.outcome.sample.n)
        working = self.coef != 0
        while True:
            near = (~working & (self.gradient_sizes > _NEARLY_IN * lam)).nonzero()[0]
            room = _FIRST_WORKING_SET + np.count_nonzero(working) // 2
            working[near[(-self.gradient_sizes[near]).argsort()[:room]]] = True
            chosen = working.nonzero()[0]
            self.last = self._set.minimise(chosen, step, self.coef[chosen])
            self.coef[chosen] = self.last.coef
            selected = chosen[self.last.coef != 0]
            self.gradient_sizes = np.abs(self._gradient(selected)) / self.outcome.sample.n
            if not (self.gradient_sizes[~working] > lam * (1 + 1e-5)).any():
                return selected

    def refit(self, columns: np.ndarray) -> Estimate:
        """Without the penalty."""
        return self._set.refit(columns)

    def _gradient(self, selected: np.ndarray) -> np.ndarray:
        if self._gram is None:
            return self.regressors.gradient(self._set.residual())
        return self._at_zero - self.coef[selected] @ self._gram[selected]
