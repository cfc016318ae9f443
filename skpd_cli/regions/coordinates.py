"""Coordinates in which the background is a mere weighting.

Background and noise have the covariance V = I + τK. Along K's eigenvectors, V⁻¹ weighs each coordinate by
1 / (1 + τ × its eigenvalue), as in the mixed models of genetics (Kang et al. 2008). So any product x V⁻¹ y is one
weighted sum.

In a large cohort, K has fewer eigenvectors than the subjects have degrees of freedom. Then the subjects' plain
values are further coordinates. They have the weight 1, and the others take away what the background and the covariates
account for.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from skpd_cli.domain.base import Domain
from skpd_cli.domain.products import rows_of
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions.background import Spectrum
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.random_streams import RandomStream

_STRENGTHS = 32  # values of τ, equally likely beforehand and evenly spaced in their logarithm
_LEAST_INFLATION = 0.1  # the weakest adds this much to the noise's variance, along K's first eigenvector
_STRONGEST = 30.0
_ROWS_AT_ONCE = 2048


class Coordinates:
    """A vector is "white" once `sample.whiten` has centred and weighted it, and taken the covariates out."""

    def __init__(self, domain: Domain, sample: Sample, spectrum: Spectrum, jobs: int = 1) -> None:
        self.domain = domain
        self.sample = sample
        self.spectrum = spectrum = spectrum if domain.cells.is_large else _completed(spectrum, sample)
        self.strengths = np.geomspace(_LEAST_INFLATION / spectrum.values.max(initial=1), _STRONGEST, _STRENGTHS)
        self.inflations = 1 + np.outer(self.strengths, spectrum.values)
        self.log_priors = -np.log(self.inflations).sum(axis=1) / 2
        """Of each τ, times |V|^(−1/2) and up to a constant."""
        self.n_plain = 0 if len(spectrum.values) >= sample.dof else sample.design.n
        self.weights = self._weights(1 / self.inflations)
        """(τ, coordinates)."""
        self.unit_weights = self._weights(np.ones((1, len(spectrum.values))))[0]
        """Those without a background."""
        self.jobs = jobs

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each element's coordinates, but for the plain ones: as 16-bit numbers, and a factor for each element.

        A step of the sampler takes as long as it takes to read them.
        """
        sample = self.sample
        vectors = self.spectrum.vectors
        axes = np.hstack([vectors, sample.basis.astype(np.float32)]) if self.n_plain else vectors
        axes = np.ascontiguousarray(sample.design.centre(axes.T * sample.root.astype(np.float32)).T)
        rows = np.empty((len(self.domain.values), axes.shape[1]), np.int16)

        def fill(some: slice) -> np.ndarray:
            exact = rows_of(self.domain.values[some]).times(axes)
            factors = np.maximum(np.abs(exact).max(axis=1) / np.iinfo(rows.dtype).max, np.float32(1e-30))
            rows[some] = np.rint(exact / factors[:, None])
            return np.asarray(factors)

        return rows, np.concatenate(self._by_elements(fill))

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each element's white values."""
        return np.concatenate(self._by_elements(lambda some: self.sample.variances(self.domain.values[some])))

    def _by_elements(self, work: Callable[[slice], np.ndarray]) -> list[np.ndarray]:
        parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(self.domain.values), _ROWS_AT_ONCE)]
        return list(thread_map(work, parts, self.jobs))

    def _weights(self, along_eigenvectors: np.ndarray) -> np.ndarray:
        if not self.n_plain:
            return along_eigenvectors
        ones = np.ones((len(along_eigenvectors), 1))
        return np.hstack(
            [along_eigenvectors - 1, -ones.repeat(self.sample.basis.shape[1], 1), ones.repeat(self.n_plain, 1)]
        )

    def of(self, values: np.ndarray) -> np.ndarray:
        """From (…, n) values of the subjects."""
        white = self.sample.whiten(values)
        along = self._along_eigenvectors(white)
        if not self.n_plain:
            return along
        return np.concatenate([along, np.zeros((*white.shape[:-1], self.sample.basis.shape[1])), white], axis=-1)

    def white(self, coordinates: np.ndarray) -> np.ndarray:
        """Back to white values."""
        if not self.n_plain:
            return self._from_eigenvectors(coordinates)
        plain = coordinates[..., -self.n_plain :]
        return plain - (plain @ self.sample.basis) @ self.sample.basis.T

    def scaled(self, white: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """White values, multiplied by a factor along each of K's eigenvectors."""
        return white + self._from_eigenvectors(self._along_eigenvectors(white) * (factors - 1))

    def noise(self, residual: np.ndarray, strength: int, rng: np.random.Generator) -> np.ndarray:
        """A draw of the noise alone, given the white sum of the noise and the background."""
        shares = 1 / self.inflations[strength]
        along = (shares - 1) * self._along_eigenvectors(residual) + np.sqrt(1 - shares) * rng.standard_normal(
            len(shares)
        )
        basis = self.sample.basis
        return residual + self._from_eigenvectors(along) + basis @ rng.standard_normal(basis.shape[1])

    def _along_eigenvectors(self, white: np.ndarray) -> np.ndarray:
        return (white.astype(np.float32) @ self.spectrum.vectors).astype(float)

    def _from_eigenvectors(self, along: np.ndarray) -> np.ndarray:
        return (along.astype(np.float32) @ self.spectrum.vectors.T).astype(float)


def _completed(spectrum: Spectrum, sample: Sample) -> Spectrum:
    """With any basis of the white values along which the background has no variance."""
    missing = sample.dof - len(spectrum.values)
    if missing <= 0:
        return spectrum
    vectors = spectrum.vectors.astype(float)
    further = sample.whiten(RandomStream.BASIS.generator(0).standard_normal((missing, len(vectors)))).T
    for _ in range(2):  # the second time takes away what rounding left
        further = np.linalg.qr(sample.whiten((further - vectors @ (vectors.T @ further)).T / sample.root).T)[0]
    return Spectrum(np.hstack([vectors, further]).astype(np.float32), np.r_[spectrum.values, np.zeros(missing)])
