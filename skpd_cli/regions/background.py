"""Gaussian weights over the whole image, as the covariance that they give the subjects' outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import TypeVar

import numpy as np

from skpd_cli.domain.cells import Cells, Sizes
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.parallel import thread_map

_FINE_SHARE = 0.25  # of the kernel that regions are weighed against; the rest is smooth
_SPREAD_FLOOR = 0.5  # no cell is scaled up as if its spread were under this share of the median
_NEGLIGIBLE_BUMP = 1e-4  # bumps with less than this share of the mean variance lie outside the brain
_KNOT_STEP = 1.5  # in SDs of the smoothing: at that spacing the knots lose about a hundredth of a smooth field
_MOST_KNOTS = 4000
_VALUES_AT_ONCE = 1 << 22
_SUBJECTS_AT_ONCE = 2048

Piece = TypeVar("Piece")


@dataclass(frozen=True)
class Spectrum:
    """A kernel without the covariates, on the training subjects: (n, r) float32 eigenvectors, and their values."""

    vectors: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Kernel:
    """K, with a mean diagonal of 1."""

    spectrum: Callable[[Sample], Spectrum]
    times: Callable[[np.ndarray], np.ndarray]
    weights: Callable[[np.ndarray], np.ndarray]  # from a dual vector to the cells' weights that give K · dual
    gram: np.ndarray | None = None  # K itself, unless the cohort is large

    @classmethod
    def of_gram(cls, gram: np.ndarray, weights: Callable[[np.ndarray], np.ndarray]) -> "Kernel":
        return cls(partial(_of_gram, gram), gram.__matmul__, weights, gram)


@dataclass(frozen=True)
class Field:
    """Smooth weights: a Gaussian bump on each knot of a lattice. `bumps` is (knots, cells) for each axis."""

    cells: Cells
    bumps: Sequence[np.ndarray]

    @classmethod
    def of_block(cls, cells: Cells, block: Sizes) -> "Field":
        """The bumps' SD is half a block, or more where that would take too many knots."""
        sizes = np.array(cells.rows.shape)
        widths = np.array(block) / cells.cell / 2
        while prod(np.ceil(sizes / np.maximum(_KNOT_STEP * widths, 1))) > _MOST_KNOTS:
            widths *= 1.1
        return cls(cells, [_bumps(size, width) for size, width in zip(sizes, widths, strict=True)])

    def features(self, jobs: int) -> np.ndarray:
        """(knots, n): each subject's sum under each bump."""
        live = np.flatnonzero(self.cells.rows >= 0)
        step = max(1, _VALUES_AT_ONCE // self.cells.rows.size)
        features = np.empty((prod(map(len, self.bumps)), self.cells.n), np.float32)

        def fill(start: int) -> None:
            part = self.cells.values[:, start : start + step]
            images = np.zeros((self.cells.rows.size, part.shape[1]), np.float32)
            images[live] = part
            features[:, start : start + step] = _along_axes(self.bumps, images)

        list(thread_map(fill, range(0, self.cells.n, step), jobs))
        return features

    def spread(self, heights: np.ndarray) -> np.ndarray:
        """A height for each bump -> the weight of each cell that varies."""
        return _along_axes([bump.T for bump in self.bumps], heights[:, None])[self.cells.rows.ravel() >= 0, 0]


class Background:
    """Smooth weights and, unless the cohort is large, independent ones on the raw and standardised cells."""

    def __init__(
        self, cells: Cells, block: Sizes, jobs: int = 1, centre: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> None:
        """`centre` is that of the study design."""
        self.cells = cells
        self.centre = centre
        self.field = Field.of_block(cells, block)
        self.jobs = jobs

    @cached_property
    def total(self) -> np.ndarray:
        """Each image's sum, centred: the contribution of a weight that is the same everywhere."""
        return self._added(lambda piece: piece.sum(axis=0), self.cells.pieces)

    @cached_property
    def kernels(self) -> list[Kernel]:
        """Those that are stacked for prediction."""
        if self.cells.is_large:
            return [self._smooth]
        pieces = map(self.centre, self.cells.pieces)
        spread = np.sqrt(np.concatenate([np.einsum("kn,kn->k", piece, piece, dtype=float) for piece in pieces]))
        floor = max(_SPREAD_FLOOR * float(np.median(spread)), 1e-6 * spread.max())
        return [self._smooth, self._fine, self._on_cells((floor / np.maximum(spread, floor or 1)).astype(np.float32))]

    def spectrum(self, sample: Sample) -> Spectrum:
        """Of the one kernel that regions are weighed against: mostly smooth, with some fine detail."""
        if self._smooth.gram is None or self._fine.gram is None:
            return self._smooth.spectrum(sample)
        return _of_gram((1 - _FINE_SHARE) * self._smooth.gram + _FINE_SHARE * self._fine.gram, sample)

    def release(self) -> None:
        """Let go of the kernels, once the spectra are made."""
        for name in ("kernels", "_smooth", "_fine"):
            self.__dict__.pop(name, None)

    @cached_property
    def _smooth(self) -> Kernel:
        features = self.centre(self.field.features(self.jobs))
        count, n = features.shape
        variances = np.einsum("kn,kn->k", features, features, dtype=float) / n
        kept = np.flatnonzero(variances >= _NEGLIGIBLE_BUMP * variances.mean())
        scale = float(variances.sum() or 1) ** -0.5
        features = features[kept]
        features *= np.float32(scale)

        def weights(dual: np.ndarray) -> np.ndarray:
            heights = np.zeros(count)
            heights[kept] = scale * product(features, dual)
            return self.field.spread(heights)

        if self.cells.is_large:
            spectrum = partial(_of_features, features, self.jobs)
            return Kernel(spectrum, lambda dual: product(features.T, product(features, dual)), weights)
        return Kernel.of_gram((features.T @ features).astype(float), weights)

    @cached_property
    def _fine(self) -> Kernel:
        return self._on_cells(None)

    def _on_cells(self, gains: np.ndarray | None) -> Kernel:
        """Independent weights, on the cells as they are or times `gains`."""
        values = self.cells.values
        pieces = self.cells.for_products
        own = [None] * len(pieces) if gains is None else self.cells.cut(gains)
        gram = self._added(lambda k: pieces[k].cross_products(own[k], self.centre), range(len(pieces)))
        scale = len(gram) / (np.trace(gram) or 1)
        variances = scale if gains is None else scale * np.square(gains, dtype=float)
        return Kernel.of_gram(scale * gram, lambda dual: variances * product(values, dual))

    def _added(self, part: Callable[[Piece], np.ndarray], pieces: Sequence[Piece]) -> np.ndarray:
        """A sum over all cells, taken piece by piece and added in double precision."""
        return sum(thread_map(part, pieces, self.jobs), np.zeros(1))


def product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A large float32 matrix times a vector in any units."""
    unit = np.abs(vector).max(initial=0) or 1
    return unit * (matrix @ (vector / unit).astype(np.float32)).astype(float)


def _of_gram(gram: np.ndarray, sample: Sample) -> Spectrum:
    train = np.flatnonzero(sample.weights)
    values, on_train = _positive_part(sample.whiten(sample.whiten(gram).T)[np.ix_(train, train)])
    vectors = np.zeros((len(gram), len(values)), np.float32)
    vectors[train] = on_train
    return Spectrum(vectors, values)


def _of_features(features: np.ndarray, jobs: int, sample: Sample) -> Spectrum:
    """For K = featuresᵀ features, with more subjects than features."""
    train = np.flatnonzero(sample.weights)
    pieces = np.array_split(train, 1 + len(train) // _SUBJECTS_AT_ONCE)
    root = sample.root.astype(np.float32)
    basis = sample.basis.astype(np.float32)
    along = features @ (basis * root[:, None])

    def white(subjects: np.ndarray) -> np.ndarray:
        return features.take(subjects, axis=1) * root[subjects] - along @ basis[subjects].T

    def cross_products(subjects: np.ndarray) -> np.ndarray:
        whitened = white(subjects)
        return whitened @ whitened.T

    def fill(subjects: np.ndarray) -> None:
        vectors[subjects] = white(subjects).T @ scaled

    values, left = _positive_part(sum(thread_map(cross_products, pieces, jobs), np.zeros(1)))
    scaled = (left / np.sqrt(values)).astype(np.float32)
    vectors = np.zeros((len(root), len(values)), np.float32)
    list(thread_map(fill, pieces, jobs))
    return Spectrum(vectors, values)


def _bumps(size: int, width: float) -> np.ndarray:
    count = int(np.ceil(size / max(_KNOT_STEP * width, 1)))
    knots = (np.arange(count) + 0.5) * size / count - 0.5
    distances = np.abs(np.subtract.outer(knots, np.arange(size))) / width
    return np.where(distances < 5, np.exp(-(distances**2) / 2), 0).astype(np.float32)


def _along_axes(matrices: Sequence[np.ndarray], images: np.ndarray) -> np.ndarray:
    """Apply one matrix to each axis of images that are flattened to (cells, k)."""
    count = images.shape[1]
    done = 1
    for matrix in matrices:
        images = matrix @ images.reshape(done, matrix.shape[1], -1)
        done *= len(matrix)
    return images.reshape(-1, count)


def _positive_part(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that float32's rounding leaves meaningful, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-6 * max(values[-1], 1e-3)
    return values[kept], vectors[:, kept]
