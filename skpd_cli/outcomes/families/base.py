"""What the rest of the code may ask of a family, and the fitting that all families share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skpd_cli.outcomes.designs.independent import Sampler, StudyDesign
from skpd_cli.outcomes.least_squares import solve_gram
from skpd_cli.outcomes.sample import Sample

_NEWTON_STEPS = 50
_LEAST_CURVATURE = 1e-4
_LONGEST_STEP = 8  # in η; floors on the curvature damp the steps, and leave their fixed point where it is
_PRIOR_PRECISION = 0.1  # on each standardised coefficient: weak, but classes that separate leave it finite

LeastSquares = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, bool]]
"""(gram, target, start) -> (coefficients, converged)."""


@dataclass(frozen=True)
class Fit:
    """The coefficients of some regressors, those of `Sample.columns`, and everyone's linear predictor."""

    coef: np.ndarray
    gamma: np.ndarray
    eta: np.ndarray
    loss: float
    converged: bool = True


@dataclass(frozen=True, kw_only=True)
class Words:
    """A family's phrases in the terminal, the report and the methods paragraph."""

    accuracy: str
    effect: str  # a format for an effect's size
    effect_heading: str
    higher: str  # what a positive sign goes with
    link: str
    permuted: str
    permuted_with_covariates: str
    units: str = "Coefficients, predictions and effects are in the outcome's units."


class Sites(NamedTuple):
    codes: np.ndarray
    are_covariates: bool

    def centre(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values - (np.bincount(self.codes, values) / np.bincount(self.codes).clip(1))[self.codes])


class Outcome(ABC):
    """An outcome under its family. The defaults suit a generalised linear model with its canonical link."""

    least_squares: ClassVar[bool] = False  # if so, one step is exact, and covariates can be taken out beforehand
    is_continuous: ClassVar[bool] = False  # if so, it has residuals to permute and a scale to transform
    measure: ClassVar[str] = "r2"  # the name of `accuracy` in `fit.json`
    tolerance: ClassVar[float] = 1e-5  # the change in deviance, for each subject, at which reweighting stops
    working_family: ClassVar[str | None] = None  # under which SKPD searches and tests, if that is another
    default_transform: ClassVar[str | None] = None  # the scale on which it does, if there is no choice to make

    def __init__(self, y: np.ndarray, sample: Sample) -> None:
        self.y = self.target(y, sample.design)
        self.sample = sample

    # The data

    @classmethod
    @abstractmethod
    def check(cls, name: str, values: np.ndarray, levels: Sequence[str], sample: Sample) -> None:
        """Refuse a score that does not suit the family. `levels` name its values if the table held text."""

    @staticmethod
    def advice(name: str, y: np.ndarray) -> str | None:
        """A warning about a score that can be fitted all the same."""
        return None

    @staticmethod
    def encode(values: np.ndarray) -> np.ndarray:
        """From the table's numbers to `y`."""
        return values

    @staticmethod
    def standardised(y: np.ndarray, sample: Sample) -> tuple[np.ndarray, float]:
        """The one form of all outcomes that differ only in direction, units or offset; and the factor back from it."""
        raise NotImplementedError("only a working family is asked for this")

    @staticmethod
    def target(y: np.ndarray, design: StudyDesign) -> np.ndarray:
        """What is predicted of `y` under that design."""
        return y

    @staticmethod
    def class_names(values: np.ndarray, levels: Sequence[str]) -> list[str] | None:
        return None

    @staticmethod
    def classes(y: np.ndarray) -> np.ndarray:
        """What folds and halves must balance, as 0 and 1."""
        return np.zeros(len(y))

    # The likelihood

    @staticmethod
    @abstractmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        """The inverse link."""

    @abstractmethod
    def score_and_curvature(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each subject's log likelihood in η: for a canonical link, the residual and the variance function."""

    def information(self, regressors: np.ndarray, fit: Fit, white: np.ndarray) -> np.ndarray:
        """On the regressors' slopes. `white` are the same, weighted by the curvature and without the covariates."""
        return np.asarray(white @ white.T)

    def thresholds(self, eta: np.ndarray) -> np.ndarray:
        """What predictions need beside η, fitted to the training subjects. Only ordered levels have any."""
        return np.empty(0)

    @classmethod
    def on_own_scale(cls, eta: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """A form of η that `mean` and `accuracy` can read without the thresholds."""
        return eta

    @abstractmethod
    def losses(self, eta: np.ndarray) -> np.ndarray:
        """Each subject's deviance, or squared error."""

    def deviance(self, loss: np.ndarray | float) -> np.ndarray:
        """−2 log likelihood up to a constant."""
        return np.asarray(loss)

    def dispersion(self, fit: Fit, dof: int) -> float:
        """The factor on the variance function."""
        return 1.0

    # Null hypotheses

    def null_sampler(self) -> Sampler:
        """Outcomes as they might have been if the images added nothing to the covariates."""
        raise NotImplementedError("only a working family is asked for this")

    # What is reported

    @staticmethod
    @abstractmethod
    def words(outcome: str, class_names: Sequence[str]) -> Words: ...

    @classmethod
    def prediction(cls, eta: float, class_names: Sequence[str], thresholds: np.ndarray) -> dict[str, Any]:
        """One image's columns in the table of `skpd predict`."""
        return {"prediction": float(cls.mean(np.asarray(eta)))}

    @classmethod
    def accuracy(cls, y: np.ndarray, eta: np.ndarray, baseline: np.ndarray) -> float:
        """The share of the `baseline`'s squared error that `eta` removes: the covariates earn the images no credit."""
        return _explained(y, cls.mean(eta), cls.mean(baseline))

    @classmethod
    def further_accuracy(cls, y: np.ndarray, eta: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
        """What helps to judge `accuracy`, by the ending of its key."""
        return {"_total": _explained(y, cls.mean(eta), y.mean())}

    @classmethod
    def accuracies(cls, y: np.ndarray, eta: np.ndarray, baseline: np.ndarray, sites: Sites | None) -> dict[str, float]:
        """`accuracy` and what helps to judge it, by the endings of their keys. `sites` were each held out whole."""
        if sites is not None and sites.are_covariates:  # a new site's own level cannot be learned from the others
            y, eta, baseline = (sites.centre(values) for values in (y, eta, baseline))
        return {"": cls.accuracy(y, eta, baseline)} | cls.further_accuracy(y, eta, baseline)

    @staticmethod
    def effect(slopes: np.ndarray) -> np.ndarray:
        """From the scale of the linear predictor to the one that is published."""
        return slopes

    @abstractmethod
    def from_latent(
        self, slope: float, squares: float, gain: float, score: np.ndarray, unexplained: np.ndarray
    ) -> tuple[float, float]:
        """A region's slope on the linear predictor's scale, and the share of the variance that it adds.

        `slope` and the sum of `squares` that it adds are on the scale of the latent `score`, of which the covariates
        and the regions leave `unexplained`. `gain` is the slope of `y` on the region's part of that score.
        """

    def variance_shares(self, regressors: np.ndarray, fit: Fit, information: np.ndarray) -> np.ndarray:
        """The share of the variance, beyond the covariates, that a slope of 1 on each regressor would add."""
        return information / self.null.loss

    # Fitting

    @cached_property
    def null(self) -> Fit:
        """The fit without images."""
        return self.refit(np.empty((0, len(self.y))))

    def residual(self, fit: Fit) -> np.ndarray:
        """Minus the loss gradient; zero for held-out subjects."""
        return self.sample.weights * self.score_and_curvature(fit.eta)[0]

    def quadratic(self, eta: np.ndarray) -> tuple[Sample, np.ndarray]:
        """The weights and the working response of the least-squares problem that matches the likelihood at `eta`."""
        score, curvature = self.score_and_curvature(eta)
        curvature = np.maximum(curvature, np.maximum(_LEAST_CURVATURE, np.abs(score) / _LONGEST_STEP))
        weighted = Sample(self.sample.design.once_centred(), self.sample.weights * curvature)
        return weighted, eta + score / curvature

    def minimise(self, regressors: np.ndarray, solver: LeastSquares, start: np.ndarray, eta: np.ndarray) -> Fit:
        """Iteratively reweighted least squares on a few regressors, with `solver` for each step."""
        regressors = self.sample.design.centre(regressors)
        last_loss = np.inf
        for _ in range(_NEWTON_STEPS):
            sample, response = self.quadratic(eta)
            white = sample.whiten(regressors)
            coef, converged = solver(white @ white.T, white @ sample.whiten(response), start)
            contribution = coef @ regressors
            gamma = sample.regress(response - contribution)
            eta = contribution + sample.columns @ gamma
            fit = Fit(coef, gamma, eta, float(self.sample.weights @ self.losses(eta)), converged)
            if self.least_squares or abs(last_loss - fit.loss) < self.tolerance * self.sample.n:
                return fit
            start = coef
            last_loss = fit.loss
        return replace(fit, converged=False)

    def refit(self, regressors: np.ndarray) -> Fit:
        """Fit a few regressors without the L1 penalty."""
        ridge: np.ndarray | float = 0.0
        if not self.least_squares:
            ridge = np.diag(_PRIOR_PRECISION * np.square(self.sample.whiten(regressors)).sum(axis=1) / self.sample.n)

        def solver(gram: np.ndarray, target: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, bool]:
            return solve_gram(gram + ridge, target), True

        return self.minimise(regressors, solver, np.zeros(len(regressors)), np.zeros(len(self.y)))

    def with_offset(self, offset: np.ndarray) -> Fit:
        """The intercept and the covariates, fitted beside a regressor whose coefficient is fixed at 1."""
        return self.minimise(offset[None], lambda gram, target, start: (start, True), np.ones(1), self.null.eta)

    def drop_one(self, regressors: np.ndarray) -> np.ndarray:
        """For each of a few regressors, the z of its likelihood ratio: the root of the deviance lost without it."""
        fit = self.refit(regressors)
        lost = self.deviance(self._losses_without_each(regressors, fit)) - self.deviance(fit.loss)
        return np.sqrt(np.maximum(lost, 0))

    def _losses_without_each(self, regressors: np.ndarray, fit: Fit) -> np.ndarray:
        return np.array([self.refit(np.delete(regressors, k, axis=0)).loss for k in range(len(regressors))])


Family = type[Outcome]


def _explained(y: np.ndarray, predicted: np.ndarray, baseline: np.ndarray) -> float:
    return float(1 - np.square(y - predicted).sum() / (np.square(y - baseline).sum() or 1))
