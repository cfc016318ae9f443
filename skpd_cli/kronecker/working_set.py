"""Fits on the few columns that a Lasso path has reached."""

from typing import NamedTuple

import numpy as np

from skpd_cli.kronecker.regressors import Regressors
from skpd_cli.outcomes.families.base import LeastSquares, Outcome
from skpd_cli.outcomes.least_squares import solve_gram


class Estimate(NamedTuple):
    coef: np.ndarray
    loss: float
    converged: bool


class WorkingSet:
    """For any family."""

    def __init__(self, regressors: Regressors, outcome: Outcome) -> None:
        self.regressors = regressors
        self.outcome = outcome
        self._fit = outcome.null

    def minimise(self, columns: np.ndarray, step: LeastSquares, start: np.ndarray) -> Estimate:
        self._fit = self.outcome.minimise(self.regressors.columns(columns), step, start, self._fit.eta)
        return Estimate(self._fit.coef, self._fit.loss, self._fit.converged)

    def residual(self) -> np.ndarray:
        """Of the last call of `minimise`."""
        return self.outcome.residual(self._fit)

    def refit(self, columns: np.ndarray) -> Estimate:
        fit = self.outcome.refit(self.regressors.columns(columns))
        return Estimate(fit.coef, fit.loss, fit.converged)


class LeastSquaresSet(WorkingSet):
    """The normal equations do not depend on the fit, so a column enters them once for a whole path."""

    def __init__(self, regressors: Regressors, outcome: Outcome) -> None:
        super().__init__(regressors, outcome)
        self._response = self._errors = outcome.sample.whiten(outcome.y)
        self._places = np.full(len(regressors.values), -1)
        self._white = np.empty((0, len(outcome.y)))
        self._gram = np.empty((0, 0))
        self._target = np.empty(0)

    def minimise(self, columns: np.ndarray, step: LeastSquares, start: np.ndarray) -> Estimate:
        estimate, self._errors = self._solve(columns, step, start)
        return estimate

    def residual(self) -> np.ndarray:
        return self.outcome.sample.root * self._errors

    def refit(self, columns: np.ndarray) -> Estimate:
        return self._solve(columns, lambda gram, target, _: (solve_gram(gram, target), True), np.empty(0))[0]

    def _solve(self, columns: np.ndarray, step: LeastSquares, start: np.ndarray) -> tuple[Estimate, np.ndarray]:
        self._admit(columns[self._places[columns] < 0])
        places = self._places[columns]
        coef, converged = step(self._gram.take(places, 0).take(places, 1), self._target[places], start)
        weights = np.zeros(len(self._white))
        weights[places] = coef
        errors = self._response - weights @ self._white
        return Estimate(coef, float(errors @ errors), converged), errors

    def _admit(self, columns: np.ndarray) -> None:
        if not columns.size:
            return
        old = len(self._white)
        white = self.outcome.sample.whiten(self.regressors.columns(columns))
        self._places[columns] = old + np.arange(len(columns))
        self._white = np.concatenate([self._white, white])
        self._target = np.concatenate([self._target, white @ self._response])
        gram = np.empty((len(self._white), len(self._white)))
        gram[:old, :old] = self._gram
        gram[old:] = white @ self._white.T
        gram[:old, old:] = gram[old:, :old].T
        self._gram = gram
