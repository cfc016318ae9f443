"""Gaussian weights over the whole image, as the covariance that they give the subjects' scores."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from skpd_cli.model.cells import Cells
from skpd_cli.model.outcome import Sample
from skpd_cli.model.rearrange import Shape
from skpd_cli.model.settings import LARGE_COHORT
from skpd_cli.system.parallel import thread_map

_FINE_SHARE = 0.25
_KNOT_STEP = 1.5
"""In SDs of the smoothing: at that spacing the knots lose about a hundredth of a smooth field."""
_MOST_KNOTS = 4000
_VALUES_AT_ONCE = 1 << 22
_ROWS_AT_ONCE = 4096
_SUBJECTS_AT_ONCE = 2048


@dataclass(frozen=True)
class Spectrum:
    """A kernel without the covariates, on the training subjects: (n, r) float32 eigenvectors, and their values."""

    vectors: np.ndarray
    values: np.ndarray


class Kernel(ABC):
    """K, with a mean diagonal of 1."""

    @abstractmethod
    def spectrum(self, sample: Sample) -> Spectrum: ...

    @abstractmethod
    def scores(self, dual: np.ndarray) -> np.ndarray:
        """K · dual."""

    @abstractmethod
    def weights(self, dual: np.ndarray) -> np.ndarray:
        """The weight of each cell that gives those scores."""


@dataclass(frozen=True)
class Field:
    """Smooth weights: a Gaussian bump on each knot of a lattice. `bumps` is (knots, cells) for each axis."""

    cells: Cells
    bumps: Sequence[np.ndarray]

    @classmethod
    def of_block(cls, cells: Cells, block: Shape) -> "Field":
        """The bumps' SD is half a block, or more where that would take too many knots."""
        sizes, widths = np.array(cells.rows.shape), np.array(block) / cells.cell / 2
        while prod(np.ceil(sizes / np.maximum(_KNOT_STEP * widths, 1))) > _MOST_KNOTS:
            widths *= 1.1
        return cls(cells, [_bumps(size, width) for size, width in zip(sizes, widths, strict=True)])

    def features(self, jobs: int) -> np.ndarray:
        """(knots, n): each subject's sum under each bump."""
        values, live = self.cells.values, np.flatnonzero(self.cells.rows >= 0)
        step = max(1, _VALUES_AT_ONCE // self.cells.rows.size)
        features = np.empty((prod(map(len, self.bumps)), values.shape[1]), np.float32)

        def some(start: int) -> None:
            part = values[:, start : start + step]
            images = np.zeros((self.cells.rows.size, part.shape[1]), np.float32)
            images[live] = part
            features[:, start : start + step] = _along_axes(self.bumps, images)

        list(thread_map(some, range(0, values.shape[1], step), jobs))
        return features

    def spread(self, heights: np.ndarray) -> np.ndarray:
        """A height for each bump -> the weight of each cell that varies."""
        return _along_axes([bump.T for bump in self.bumps], heights[:, None])[self.cells.rows.ravel() >= 0, 0]


@dataclass(frozen=True)
class _GramKernel(Kernel):
    gram: np.ndarray
    back: Callable[[np.ndarray], np.ndarray]

    def spectrum(self, sample: Sample) -> Spectrum:
        return _of_gram(self.gram, sample)

    def scores(self, dual: np.ndarray) -> np.ndarray:
        return self.gram @ dual

    def weights(self, dual: np.ndarray) -> np.ndarray:
        return self.back(dual)


@dataclass(frozen=True)
class _FeatureKernel(Kernel):
    """K = featuresᵀ features, for more subjects than features."""

    features: np.ndarray
    back: Callable[[np.ndarray], np.ndarray]
    jobs: int = 1

    def spectrum(self, sample: Sample) -> Spectrum:
        train, root, basis = (
            np.flatnonzero(sample.weights),
            sample.root.astype(np.float32),
            sample.basis.astype(np.float32),
        )
        along, pieces = (
            self.features @ (basis * root[:, None]),
            np.array_split(train, 1 + len(train) // _SUBJECTS_AT_ONCE),
        )

        def white(subjects: np.ndarray) -> np.ndarray:
            return self.features.take(subjects, axis=1) * root[subjects] - along @ basis[subjects].T

        gram = np.zeros((len(along), len(along)))
        for part in thread_map(lambda subjects: (own := white(subjects)) @ own.T, pieces, self.jobs):
            gram += part
        values, left = _positive_part(gram)
        vectors, scaled = np.zeros((len(root), len(values)), np.float32), (left / np.sqrt(values)).astype(np.float32)
        for subjects, part in zip(
            pieces, thread_map(lambda own: white(own).T @ scaled, pieces, self.jobs), strict=True
        ):
            vectors[subjects] = part
        return Spectrum(vectors, values)

    def scores(self, dual: np.ndarray) -> np.ndarray:
        return product(self.features.T, product(self.features, dual))

    def weights(self, dual: np.ndarray) -> np.ndarray:
        return self.back(dual)


class Background:
    """Smooth weights and, in cohorts of up to `LARGE_COHORT`, independent ones on the raw and standardised cells."""

    def __init__(self, cells: Cells, block: Shape, jobs: int = 1) -> None:
        self.cells = cells
        self.field = Field.of_block(cells, block)
        self.jobs = jobs

    @cached_property
    def total(self) -> np.ndarray:
        """Each image's sum, centred: the score of a weight that is the same everywhere."""
        return self._over_cells(lambda rows: self.cells.values[rows].sum(axis=0))

    @cached_property
    def kernels(self) -> list[Kernel]:
        """Those that are stacked for prediction."""
        if self.cells.values.shape[1] > LARGE_COHORT:
            return [self._smooth]
        spread = np.sqrt(np.einsum("kn,kn->k", self.cells.values, self.cells.values, dtype=float))
        floor = max(0.5 * float(np.median(spread)), 1e-6 * spread.max())
        return [self._smooth, self._fine, self._on_cells((floor / np.maximum(spread, floor or 1)).astype(np.float32))]

    def spectrum(self, sample: Sample) -> Spectrum:
        """Of the one kernel that regions are weighed against: mostly smooth, with some fine detail."""
        if not isinstance(self._smooth, _GramKernel):
            return self._smooth.spectrum(sample)
        return _of_gram((1 - _FINE_SHARE) * self._smooth.gram + _FINE_SHARE * self._fine.gram, sample)

    def release(self) -> None:
        """Let go of the kernels, once the spectra are made."""
        for name in ("kernels", "_smooth", "_fine"):
            self.__dict__.pop(name, None)

    @cached_property
    def _smooth(self) -> Kernel:
        features = self.field.features(self.jobs)
        count, n = features.shape
        variances = np.einsum("kn,kn->k", features, features, dtype=float) / n
        kept, scale = np.flatnonzero(variances >= 1e-4 * variances.mean()), float(variances.sum() or 1) ** -0.5
        features = features[kept]
        features *= np.float32(scale)

        def back(dual: np.ndarray) -> np.ndarray:
            heights = np.zeros(count)
            heights[kept] = scale * product(features, dual)
            return self.field.spread(heights)

        if n > LARGE_COHORT:
            return _FeatureKernel(features, back, self.jobs)
        return _GramKernel((features.T @ features).astype(float), back)

    @cached_property
    def _fine(self) -> _GramKernel:
        return self._on_cells(None)

    def _on_cells(self, gains: np.ndarray | None) -> _GramKernel:
        """Independent weights, on the cells as they are or times `gains`."""
        values = self.cells.values

        def part(rows: slice) -> np.ndarray:
            piece = values[rows] if gains is None else values[rows] * gains[rows, None]
            return piece.T @ piece

        gram = self._over_cells(part)
        scale = len(gram) / (np.trace(gram) or 1)
        variances = scale if gains is None else scale * np.square(gains, dtype=float)
        return _GramKernel(scale * gram, lambda dual: variances * product(values, dual))

    def _over_cells(self, part: Callable[[slice], np.ndarray]) -> np.ndarray:
        """A sum over all cells, taken piece by piece and added in double precision."""
        starts = range(0, max(len(self.cells.values), 1), _ROWS_AT_ONCE)
        return sum(thread_map(part, [slice(start, start + _ROWS_AT_ONCE) for start in starts], self.jobs), np.zeros(1))


def product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A large float32 matrix times a vector in any units."""
    unit = np.abs(vector).max(initial=0) or 1
    return unit * (matrix @ (vector / unit).astype(np.float32)).astype(float)


def _of_gram(gram: np.ndarray, sample: Sample) -> Spectrum:
    train = np.flatnonzero(sample.weights)
    values, own = _positive_part(sample.whiten(sample.whiten(gram).T)[np.ix_(train, train)])
    vectors = np.zeros((len(gram), len(values)), np.float32)
    vectors[train] = own
    return Spectrum(vectors, values)


def _bumps(size: int, width: float) -> np.ndarray:
    count = int(np.ceil(size / max(_KNOT_STEP * width, 1)))
    knots = (np.arange(count) + 0.5) * size / count - 0.5
    distances = np.abs(np.subtract.outer(knots, np.arange(size))) / width
    return np.where(distances < 5, np.exp(-(distances**2) / 2), 0).astype(np.float32)


def _along_axes(matrices: Sequence[np.ndarray], images: np.ndarray) -> np.ndarray:
    """Apply one matrix to each axis of images that are flattened to (cells, k)."""
    done, count = 1, images.shape[1]
    for matrix in matrices:
        images = matrix @ images.reshape(done, matrix.shape[1], -1)
        done *= len(matrix)
    return images.reshape(-1, count)


def _positive_part(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that float32's rounding leaves meaningful, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-6 * max(values[-1], 1e-3)
    return values[kept], vectors[:, kept]
