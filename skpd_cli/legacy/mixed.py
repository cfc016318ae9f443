"""The linear mixed model in which a region is weighed against the background.

y = fixed effects + background + noise, with covariance σ²(I + τK), as in genetic association (Kang et al. 2008). In
K's eigenvectors every τ is a diagonal weighting, so a whole row of them is tried at once.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skpd_cli.outcomes.least_squares import orthonormal
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions.background import Spectrum

_LARGEST_RATIO = 300
_LEAST_INFLATION = 0.1  # the least τ above 0 that is tried adds this much variance along K's first eigenvector
_RATIOS_TRIED = 150
_SUBJECTS_AT_ONCE = 2048
_AROUND = np.array([1, 0, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 0.4, 0.55, 0.7, 0.82, 0.91, 1.1, 1.22, 1.45, 2, 4, 10])
"""The τ that are tried, as multiples of the outcome's estimate: densely near it, and down to none at all."""


@dataclass(frozen=True)
class Sums:
    """Each subject's sum over some windows or outlines, as the mixed model reads them."""

    values: Any  # (windows, n) float32, or `WindowSums`; covariates may stay in, as they only meet residuals
    rotated: np.ndarray  # (windows, r): their coordinates along K's eigenvectors
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, sample: Sample, spectrum: Spectrum) -> "Sums":
        return cls(values, values @ spectrum.vectors, sample.variances(values) * sample.n)

    def __getitem__(self, chosen: np.ndarray) -> "Sums":
        return Sums(self.values[chosen], self.rotated[chosen], self.squares[chosen])


@dataclass(frozen=True)
class Response:
    """An outcome under each τ."""

    values: np.ndarray  # (n,): without covariates and fixed effects by ordinary least squares
    rotated: np.ndarray
    loadings: np.ndarray  # (τ, fixed): its generalised projection on the fixed effects
    losses: np.ndarray
    deviances: np.ndarray  # −2 restricted log likelihood, with σ² profiled out


class MixedModel:
    """`fixed` is (effects, n), beside the sample's covariates. τ is looked for around that of `y`."""

    def __init__(self, spectrum: Spectrum, sample: Sample, fixed: np.ndarray, y: np.ndarray) -> None:
        self.spectrum = spectrum
        self.sample = sample
        self.fixed = orthonormal(sample.whiten(fixed))
        self.dof = sample.dof - len(self.fixed)
        self._fixed_rotated = _in_double(self.fixed, spectrum.vectors)
        least = _LEAST_INFLATION / spectrum.values.max(initial=1)
        self._try(np.r_[0, np.geomspace(least, _LARGEST_RATIO, _RATIOS_TRIED)])
        self.ratio = float(self.ratios[self.response(y).deviances.argmin()])  # the REML estimate of τ for `y`
        self._try(max(self.ratio, 10 * least) * _AROUND)
        self.observed = self.response(y)

    def _try(self, ratios: np.ndarray) -> None:
        self.ratios = ratios
        inflation = np.outer(ratios, self.spectrum.values)
        self._shrink = inflation / (1 + inflation)  # V⁻¹ = I − U diag(shrink) Uᵀ
        pulled = self._fixed_rotated * self._shrink[:, None]
        values, vectors = np.linalg.eigh(np.eye(len(self.fixed)) - pulled @ self._fixed_rotated.T)
        values = np.maximum(values, 1e-9)
        self._unmix = (vectors / np.sqrt(values)[:, None]).transpose(0, 2, 1)
        self._pulled = pulled
        self._log_determinants = np.log1p(inflation).sum(axis=1) + np.log(values).sum(axis=1)

    def response(self, y: np.ndarray) -> Response:
        values = self.sample.whiten(y)
        values -= (self.fixed @ values) @ self.fixed
        rotated = (values.astype(np.float32) @ self.spectrum.vectors).astype(float)
        loadings = -np.einsum("hij,hj->hi", self._unmix, self._pulled @ rotated)
        losses = values @ values - self._shrink @ rotated**2 - np.square(loadings).sum(axis=1)
        losses = np.maximum(losses, 1e-7 * (values @ values) + 1e-300)
        return Response(values, rotated, loadings, losses, self._log_determinants + self.dof * np.log(losses))

    def prepare(self, sums: Sums) -> "PreparedSums":
        count = len(sums.values)
        ratios, effects, rank = self._pulled.shape
        pulled = sums.rotated @ self._pulled.reshape(ratios * effects, rank).T.astype(np.float32)
        overlap = (sums.values @ self.fixed.T.astype(np.float32))[:, None] - pulled.reshape(count, ratios, effects)
        loadings = (self._unmix.astype(np.float32) @ overlap.transpose(1, 2, 0).copy()).transpose(2, 0, 1)
        left = sums.squares[:, None] - np.square(sums.rotated) @ self._shrink.T.astype(np.float32)
        left -= np.einsum("khi,khi->kh", loadings, loadings)
        # What the fixed effects explain up to rounding can add nothing.
        return PreparedSums(sums, loadings, np.where(left > 1e-5 * sums.squares[:, None], left, np.inf))

    def correlations(self, prepared: "PreparedSums", response: Response) -> np.ndarray:
        """(windows, τ): their partial correlations with the outcome, by generalised least squares."""
        sums = prepared.sums
        unit = np.sqrt(response.losses[0])
        products = (sums.values @ (response.values / unit).astype(np.float32))[:, None]
        products = products - sums.rotated @ (self._shrink * response.rotated / unit).T.astype(np.float32)
        products = unit * products - np.einsum("khi,hi->kh", prepared.loadings, response.loadings)
        return products / np.sqrt(prepared.squares * response.losses)

    def gains(self, correlations: np.ndarray, response: Response) -> np.ndarray:
        """The deviance that each window removes, with τ estimated both with it and without."""
        removed = -self.dof * np.log(np.maximum(1 - correlations**2, 1e-7))
        return (removed - response.deviances + response.deviances.min()).max(axis=1)

    def residual(self, response: Response) -> np.ndarray:
        """V⁻¹ (y − fitted) at the response's best τ: its product with a regressor is the score test's numerator."""
        best = int(response.deviances.argmin())
        coef = self._unmix[best].T @ response.loadings[best]
        rotated = self._shrink[best] * (response.rotated - coef @ self._fixed_rotated)
        return response.values - coef @ self.fixed - self.spectrum.vectors @ rotated.astype(np.float32)

    def white_residuals(self) -> np.ndarray:
        """V^(−1/2) (y − fitted), which are exchangeable under the model."""
        return self.colour(self.residual(self.observed))

    def colour(self, values: np.ndarray) -> np.ndarray:
        """V^(1/2) times (n,) values, at the estimated τ. The symmetric root keeps subjects apart."""
        vectors = self.spectrum.vectors
        factors = (1 + self.ratio * self.spectrum.values) ** 0.5 - 1
        return values + vectors @ (factors * (values.astype(np.float32) @ vectors)).astype(np.float32)


@dataclass(frozen=True)
class PreparedSums:
    """Sums, with all that does not depend on the outcome."""

    sums: Sums
    loadings: np.ndarray  # (windows, τ, fixed)
    squares: np.ndarray  # (windows, τ): the generalised sum of squares that the fixed effects leave

    def __getitem__(self, chosen: np.ndarray) -> "PreparedSums":
        return PreparedSums(self.sums[chosen], self.loadings[chosen], self.squares[chosen])


def _in_double(rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """rows @ vectors, without a copy of all the vectors in double precision."""
    parts = [slice(start, start + _SUBJECTS_AT_ONCE) for start in range(0, len(vectors), _SUBJECTS_AT_ONCE)]
    return np.sum([rows[:, part] @ vectors[part] for part in parts], axis=0)
