"""The outcome, its covariates and its likelihood.

Folds, covariates and logistic weights all act on the small designs through one projection; the images
are never adjusted or copied. Designs are (columns, n) throughout.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skpd_cli.model.lasso import solve_gram

_NEWTON_STEPS = 50
_LOGISTIC_PRIOR = 0.1
"""Precision of a weak prior on each standardised log odds ratio: separated classes stay finite."""


def expit(eta: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(eta / 2)


class Sample:
    """Weighted subjects (weight 0 is held out), and the unpenalised columns: an intercept, then covariates.

    `groups` numbers the subjects who are not independent of each other, such as relatives, from 0.
    """

    def __init__(self, weights: np.ndarray, covariates: np.ndarray, groups: np.ndarray | None = None) -> None:
        self.groups = groups
        self.weights = weights
        self.covariates = covariates
        self.root = np.sqrt(weights)
        self.n = int(np.count_nonzero(weights))
        centre = weights @ covariates / weights.sum()
        size = np.sqrt(weights @ covariates**2 / weights.sum())
        size[size == 0] = 1
        self._standardise = np.diag(np.r_[1, 1 / size])
        self._standardise[0, 1:] = -centre / size
        self.columns = np.column_stack([np.ones(len(weights)), covariates])
        left, values, right = np.linalg.svd(self.columns @ self._standardise * self.root[:, None], full_matrices=False)
        kept = values > 1e-10 * values[0]
        self.basis = np.ascontiguousarray(left[:, kept])
        self._inverse = self._standardise @ right[kept].T / values[kept]

    def whiten(self, design: np.ndarray) -> np.ndarray:
        """Weight the subjects and take the unpenalised columns out."""
        weighted = design * self.root
        weighted -= np.dot(weighted @ self.basis, self.basis.T)  # `@` leaves BLAS out where the basis is one column
        return weighted

    def regress(self, values: np.ndarray) -> np.ndarray:
        """The weighted least-squares coefficients of `values` on `columns`."""
        return self._inverse @ ((values * self.root) @ self.basis)

    def variances(self, design: np.ndarray) -> np.ndarray:
        """The variance that each row of a large float32 design keeps after `whiten`."""
        weights = self.weights.astype(np.float32)
        basis = (self.basis * self.root[:, None]).astype(np.float32)
        step = max(1, (1 << 17) // design.shape[1])
        parts = [
            np.square(rows) @ weights - np.square(rows @ basis).sum(axis=1)
            for rows in (design[start : start + step] for start in range(0, len(design), step))
        ]
        return np.maximum(np.concatenate(parts), 0).astype(np.float64) / self.n


@dataclass(frozen=True)
class Fit:
    """Coefficients of a design and of the unpenalised columns, with the linear predictor of everyone."""

    coef: np.ndarray
    gamma: np.ndarray
    eta: np.ndarray
    loss: float
    """The residual sum of squares, or the binomial deviance."""
    converged: bool = True


LeastSquares = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, bool]]
"""(gram, target, start) -> (coefficients, converged)."""


class Outcome(ABC):
    """An outcome with its likelihood. Every fit is a weighted least-squares step, repeated where need be."""

    def __init__(self, y: np.ndarray, sample: Sample) -> None:
        self.y = y
        self.sample = sample
        self.n = sample.n
        self.dof = sample.n - sample.basis.shape[1]

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The expected outcome, given the linear predictor."""

    @abstractmethod
    def losses(self, eta: np.ndarray) -> np.ndarray:
        """Each subject's squared error or deviance."""

    @abstractmethod
    def deviance(self, loss: np.ndarray | float) -> np.ndarray:
        """−2 log likelihood up to a constant."""

    @abstractmethod
    def dispersion(self, fit: Fit) -> float:
        """The variance of a subject's residual."""

    @abstractmethod
    def quadratic(self, eta: np.ndarray) -> tuple[Sample, np.ndarray]:
        """The least-squares problem that matches the likelihood around `eta`."""

    @abstractmethod
    def minimise(self, design: np.ndarray, solver: LeastSquares, start: np.ndarray, eta: np.ndarray) -> Fit:
        """Fit a small design, given the solver of its least-squares form."""

    @abstractmethod
    def _losses_without_each(self, design: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _ridge(self, design: np.ndarray) -> np.ndarray | float: ...

    @cached_property
    def null(self) -> Fit:
        """The fit without images."""
        return self.refit(np.empty((0, len(self.y))))

    def residual(self, fit: Fit) -> np.ndarray:
        """Minus the loss gradient; zero for held-out subjects."""
        return self.sample.weights * (self.y - self.mean(fit.eta))

    def refit(self, design: np.ndarray) -> Fit:
        """Fit a small design without the L1 penalty."""
        ridge = self._ridge(design)
        return self.minimise(
            design,
            lambda gram, target, _: (solve_gram(gram + ridge, target), True),
            np.zeros(len(design)),
            np.zeros(len(self.y)),
        )

    def with_offset(self, score: np.ndarray) -> Fit:
        """The unpenalised terms that go with a score whose weight is fixed at 1."""
        return self.minimise(score[None], lambda gram, target, start: (start, True), np.ones(1), self.null.eta)

    def drop_one(self, design: np.ndarray) -> np.ndarray:
        """For each row of a small design, the square root of the deviance that is lost without it."""
        lost = self.deviance(self._losses_without_each(design)) - self.deviance(self.refit(design).loss)
        return np.sqrt(np.maximum(lost, 0))

    def _step(self, design: np.ndarray, solver: LeastSquares, start: np.ndarray, eta: np.ndarray) -> Fit:
        sample, response = self.quadratic(eta)
        white = sample.whiten(design)
        coef, converged = solver(white @ white.T, white @ sample.whiten(response), start)
        score = coef @ design
        gamma = sample.regress(response - score)
        eta = score + sample.columns @ gamma
        return Fit(coef, gamma, eta, float(self.sample.weights @ self.losses(eta)), converged)


class Gaussian(Outcome):
    """A continuous outcome."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return (self.y - eta) ** 2

    def deviance(self, loss: np.ndarray | float) -> np.ndarray:
        """Losses under float32's rounding count as equal."""
        return self.dof * np.log(np.maximum(loss, 1e-10 * self.null.loss) + 1e-300)

    def dispersion(self, fit: Fit) -> float:
        return fit.loss / self.dof

    def quadratic(self, eta: np.ndarray) -> tuple[Sample, np.ndarray]:
        return self.sample, self.y

    def minimise(self, design: np.ndarray, solver: LeastSquares, start: np.ndarray, eta: np.ndarray) -> Fit:
        return self._step(design, solver, start, eta)

    def _losses_without_each(self, design: np.ndarray) -> np.ndarray:
        fit, white = self.refit(design), self.sample.whiten(design)
        return fit.loss + fit.coef**2 / solve_gram(white @ white.T, np.eye(len(design))).diagonal()

    def _ridge(self, design: np.ndarray) -> np.ndarray | float:
        return 0.0


class Binomial(Outcome):
    """Two classes, coded 0 and 1: the same steps, iteratively reweighted."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return 2 * (np.logaddexp(0, eta) - self.y * eta)

    def deviance(self, loss: np.ndarray | float) -> np.ndarray:
        return np.asarray(loss)

    def dispersion(self, fit: Fit) -> float:
        mean = expit(fit.eta)
        return float(self.sample.weights @ (mean * (1 - mean))) / self.n

    def quadratic(self, eta: np.ndarray) -> tuple[Sample, np.ndarray]:
        mean = expit(eta)
        # A floor on the curvature damps the steps and leaves their fixed point where it is.
        curvature = np.maximum(mean * (1 - mean), np.maximum(1e-4, np.abs(self.y - mean) / 8))
        return Sample(self.sample.weights * curvature, self.sample.covariates), eta + (self.y - mean) / curvature

    def minimise(self, design: np.ndarray, solver: LeastSquares, start: np.ndarray, eta: np.ndarray) -> Fit:
        before = np.inf
        for _ in range(_NEWTON_STEPS):
            fit = self._step(design, solver, start, eta)
            if abs(before - fit.loss) < 1e-5 * self.n:
                return fit
            start, eta, before = fit.coef, fit.eta, fit.loss
        return Fit(fit.coef, fit.gamma, fit.eta, fit.loss, converged=False)

    def _losses_without_each(self, design: np.ndarray) -> np.ndarray:
        return np.array([self.refit(np.delete(design, k, axis=0)).loss for k in range(len(design))])

    def _ridge(self, design: np.ndarray) -> np.ndarray | float:
        return np.diag(_LOGISTIC_PRIOR * np.square(self.sample.whiten(design)).sum(axis=1) / self.n)


FAMILIES: dict[str, type[Outcome]] = {"gaussian": Gaussian, "binomial": Binomial}
