"""Resampling along the axes of an array, as one banded matrix an axis."""

from collections.abc import Sequence
from math import prod
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

Order = Literal["C", "F"]

_ROWS_AT_ONCE = 8
_LEAST_OVERLAP = 1e-4  # of the smaller voxel; less is rounding in the affines


def area_weights(count: int, step: float, start: float, size: int) -> np.ndarray:
    """(count, size): the share of each new voxel that each old one fills; new i is centred on start + i·step."""
    centres = start + step * np.arange(count)[:, None]
    old = np.arange(size)
    overlap = np.minimum(centres + abs(step) / 2, old + 0.5) - np.maximum(centres - abs(step) / 2, old - 0.5)
    return np.where(overlap > _LEAST_OVERLAP * min(abs(step), 1), overlap / abs(step), 0).astype(np.float32)


def true_span(flags: ArrayLike) -> slice:
    """From the first that is true to the last."""
    places = np.flatnonzero(flags)
    return slice(places[0], places[-1] + 1)


def memory_flips(values: np.ndarray) -> tuple[slice, ...]:
    """An index that flips the axes that run backwards in memory. Reductions are slow along those."""
    return tuple(slice(None, None, -1 if stride < 0 else 1) for stride in values.strides)


def apply_weights(values: np.ndarray, weights: Sequence[np.ndarray], order: Order = "C") -> np.ndarray:
    """One pass mixes whole lines of the array as they lie in memory; the axis along them follows, on what is left."""
    result = np.zeros([len(matrix) for matrix in weights], np.float32, order)
    if not all(matrix.any() for matrix in weights):
        return result
    spans = tuple(true_span(matrix.any(axis=1)) for matrix in weights)
    flips = memory_flips(values)
    weights = [matrix[span, flip].copy() for matrix, span, flip in zip(weights, spans, flips, strict=True)]
    # The axes from slowest to fastest, in the memory of the values and in that of the result.
    stored = sorted(range(values.ndim), key=lambda axis: (values.shape[axis] > 1, -abs(values.strides[axis])))
    wanted = sorted(stored, reverse=order == "F")
    inner = stored[-1]
    outer = [axis for axis in wanted if axis != inner]

    lines = np.ascontiguousarray(values[flips].transpose(stored), np.float32).reshape(-1, values.shape[inner])
    steps = {axis: prod(values.shape[later] for later in stored[k + 1 : -1]) for k, axis in enumerate(stored)}
    lines = _kronecker([weights[axis] for axis in outer], [steps[axis] for axis in outer], len(lines)) @ lines
    part = _banded_product(weights[inner], lines, "F" if inner == wanted[-1] else "C")
    result[spans].transpose(inner, *outer)[...] = part.reshape(-1, *(len(weights[axis]) for axis in outer))
    return result


def _kronecker(matrices: Sequence[np.ndarray], steps: Sequence[int], width: int) -> csr_array:
    """Their Kronecker product, for lines that lie so many `steps` apart. `scipy.sparse.kron` takes twice as long."""
    data = np.ones((1, 1), np.float32)
    columns = np.zeros((1, 1), np.int32)
    for matrix, step in zip(matrices, steps, strict=True):
        # Each row's non-zero columns, padded to one length with columns of zero weight.
        taps = np.argsort(matrix == 0, axis=1, kind="stable")[:, : np.count_nonzero(matrix, axis=1).max()]
        data = _rows_by_rows(np.multiply, data, np.take_along_axis(matrix, taps, axis=1).astype(np.float32))
        columns = _rows_by_rows(np.add, columns, (step * taps).astype(np.int32))
    starts = np.arange(len(data) + 1, dtype=np.int32) * data.shape[1]
    return csr_array((data.ravel(), columns.ravel(), starts), shape=(len(data), width))


def _rows_by_rows(join: np.ufunc, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(a, s) and (b, t) -> (a · b, s · t). They are joined as long rows, which NumPy's loops need to be quick."""
    joined = join(np.tile(first.repeat(second.shape[1], axis=1), len(second)), np.tile(second, first.shape[1]).ravel())
    return joined.reshape(len(first) * len(second), -1)


def _banded_product(matrix: np.ndarray, lines: np.ndarray, order: Order) -> np.ndarray:
    """matrix @ linesᵀ, a few rows at a time, past the zeros on either side of the band."""
    result = np.empty((len(matrix), len(lines)), np.float32, order)
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        band = true_span(matrix[rows].any(axis=0))
        np.matmul(matrix[rows, band], lines[:, band].T, out=result[rows])
    return result
