"""What the families share whose effects are odds ratios."""

import numpy as np

from skpd_cli.outcomes.families.base import Fit, Outcome

_LOGIT_A_PROBIT = 1.7  # the factor by which the logistic curve best matches the normal one (Haley 1952)
_MOST_LOG_ODDS = 30  # a larger effect is shown as this one, which keeps odds ratios finite


class LogOdds(Outcome):
    def from_latent(
        self, slope: float, squares: float, gain: float, score: np.ndarray, unexplained: np.ndarray
    ) -> tuple[float, float]:
        """The latent score is that of a probit model, whose noise is all that the regions leave unexplained.

        Of paired scans it is the labels themselves, and the slope that of a linear discriminant.
        """
        noise_sd = float(unexplained.std())
        factor = 2 * float(score.std()) / noise_sd if self.sample.design.paired else _LOGIT_A_PROBIT
        return factor * slope / noise_sd, squares / float(np.square(self.sample.whiten(score)).sum())

    @staticmethod
    def effect(slopes: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(slopes, -_MOST_LOG_ODDS, _MOST_LOG_ODDS))

    def variance_shares(self, regressors: np.ndarray, fit: Fit, information: np.ndarray) -> np.ndarray:
        """On the scale of the latent logistic variable, whose noise has the variance π²/3."""
        white = self.sample.whiten(regressors)
        gram = white @ white.T + 1e-9 * len(self.y) * np.eye(len(white))
        unshared = 1 / np.linalg.inv(gram).diagonal() / len(self.y)
        return unshared / (np.var(fit.coef @ white) + np.pi**2 / 3)
