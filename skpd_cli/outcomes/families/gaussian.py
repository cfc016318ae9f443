"""A continuous outcome: y = η + normal noise."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.outcomes.designs.independent import Sampler, StudyDesign
from skpd_cli.outcomes.families.base import Fit, Outcome, Words
from skpd_cli.outcomes.least_squares import solve_gram
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.errors import InputError, some

_STEPS_AN_SD = 1 << 22


class Gaussian(Outcome):
    least_squares = True
    is_continuous = True

    @classmethod
    def check(cls, name: str, values: np.ndarray, levels: Sequence[str], sample: Sample) -> None:
        if levels:
            raise InputError(f"The outcome '{name}' holds two classes ({some(levels)}). Add --family binomial.")

    @staticmethod
    def advice(name: str, y: np.ndarray) -> str | None:
        if len(np.unique(y)) == 2:
            return f"The outcome '{name}' has two values only; --family binomial may suit it better."
        return None

    @staticmethod
    def standardised(y: np.ndarray, sample: Sample) -> tuple[np.ndarray, float]:
        """The first subject who is far from the mean lies above it. Rounding takes away what the units left."""
        train = sample.weights > 0
        centred = np.where(train, y - y[train].mean(), 0)
        spread = float(centred[train].std())
        if not np.ptp(y[train]):
            return np.zeros(len(y)), 1.0
        unit = spread if centred[np.argmax(np.abs(centred) > spread / np.pi)] > 0 else -spread
        return np.round(centred / unit * _STEPS_AN_SD) / _STEPS_AN_SD + 0.0, unit

    @staticmethod
    def target(y: np.ndarray, design: StudyDesign) -> np.ndarray:
        return design.centre(y)

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        return eta

    def score_and_curvature(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.y - eta, np.ones(len(eta))

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return (self.y - eta) ** 2

    def deviance(self, loss: np.ndarray | float) -> np.ndarray:
        """With σ² profiled out. Losses under float32's rounding count as equal."""
        return self.sample.dof * np.log(np.maximum(loss, 1e-10 * self.null.loss) + 1e-300)

    def dispersion(self, fit: Fit, dof: int) -> float:
        return fit.loss / dof

    def null_sampler(self) -> Sampler:
        """The covariates' fit plus its permuted residuals (Freedman and Lane 1983)."""
        fitted = self.null.eta
        root = self.sample.root
        return lambda rng: fitted + self.sample.design.shuffle_residuals(root * (self.y - fitted), rng, root) / root

    def from_latent(
        self, slope: float, squares: float, gain: float, score: np.ndarray, unexplained: np.ndarray
    ) -> tuple[float, float]:
        return gain * slope, gain**2 * squares / self.null.loss

    @staticmethod
    def words(outcome: str, class_names: Sequence[str]) -> Words:
        return Words(
            accuracy="R²",
            effect="{:+.3g}",
            effect_heading=f"Change in {outcome}",
            higher="a higher outcome",
            link="",
            permuted="the outcome",
            permuted_with_covariates="the outcome's residuals (Freedman & Lane, 1983)",
        )

    def quadratic(self, eta: np.ndarray) -> tuple[Sample, np.ndarray]:
        return self.sample, self.y

    def _losses_without_each(self, regressors: np.ndarray, fit: Fit) -> np.ndarray:
        white = self.sample.whiten(regressors)
        return fit.loss + fit.coef**2 / solve_gram(white @ white.T, np.eye(len(regressors))).diagonal()
