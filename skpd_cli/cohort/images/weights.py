"""Resampling along the axes of an array, as one banded matrix an axis."""

from collections.abc import Sequence
from math import prod
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

Order = Literal["C", "F"]

_BAND = 8


def area_weights(count: int, step: float, start: float, size: int) -> np.ndarray:
    """(count, size): the share of each new voxel that each old one fills; new i is centred on start + i·step."""
    centres = start + step * np.arange(count)[:, None]
    old = np.arange(size)
    overlap = np.minimum(centres + abs(step) / 2, old + 0.5) - np.maximum(centres - abs(step) / 2, old - 0.5)
    return np.where(overlap > 1e-4 * min(abs(step), 1), overlap / abs(step), 0).astype(np.float32)


def backwards(values: np.ndarray) -> tuple[int, ...]:
    """The axes that run backwards in memory."""
    return tuple(axis for axis, stride in enumerate(values.strides) if stride < 0)


def forwards(values: np.ndarray) -> np.ndarray:
    """The same values with no axis running backwards in memory, for reductions, which are slow otherwise."""
    return np.flip(values, backwards(values))


def apply_weights(values: np.ndarray, weights: Sequence[np.ndarray], order: Order = "C") -> np.ndarray:
    """One pass mixes whole lines of the array as they lie in memory; the axis along them follows, on what is left."""
    result = np.zeros([len(matrix) for matrix in weights], np.float32, order)
    reached = [np.flatnonzero(matrix.any(axis=1)) for matrix in weights]
    if not all(rows.size for rows in reached):
        return result
    spans = tuple(slice(rows[0], rows[-1] + 1) for rows in reached)
    turns = [slice(None, None, -1 if axis in backwards(values) else 1) for axis in range(values.ndim)]
    weights = [matrix[span, turn].copy() for matrix, span, turn in zip(weights, spans, turns, strict=True)]
    stored = sorted(range(values.ndim), key=lambda axis: (values.shape[axis] > 1, -abs(values.strides[axis])))
    wanted, inner = sorted(stored, reverse=order == "F"), stored[-1]
    outer = [axis for axis in wanted if axis != inner]

    lines = np.ascontiguousarray(forwards(values).transpose(stored), np.float32).reshape(-1, values.shape[inner])
    steps = {axis: prod(values.shape[later] for later in stored[k + 1 : -1]) for k, axis in enumerate(stored)}
    lines = _kronecker([weights[axis] for axis in outer], [steps[axis] for axis in outer], len(lines)) @ lines
    part = _banded_product(weights[inner], lines, "F" if inner == wanted[-1] else "C")
    result[spans].transpose(inner, *outer)[...] = part.reshape(-1, *(len(weights[axis]) for axis in outer))
    return result


def _kronecker(matrices: Sequence[np.ndarray], steps: Sequence[int], width: int) -> csr_array:
    """Their Kronecker product, for lines that lie so many `steps` apart along their axes."""
    data, columns = np.ones((1, 1), np.float32), np.zeros((1, 1), np.int32)
    for matrix, step in zip(matrices, steps, strict=True):
        taps = np.argsort(matrix == 0, axis=1, kind="stable")[:, : np.count_nonzero(matrix, axis=1).max()]
        own, count = np.take_along_axis(matrix, taps, axis=1), len(data) * len(matrix)
        data = _rows_by_rows(np.multiply, data, own.astype(np.float32)).reshape(count, -1)
        columns = _rows_by_rows(np.add, columns, (step * taps).astype(np.int32)).reshape(count, -1)
    starts = np.arange(len(data) + 1, dtype=np.int32) * data.shape[1]
    return csr_array((data.ravel(), columns.ravel(), starts), shape=(len(data), width))


def _rows_by_rows(join: np.ufunc, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(a, s) and (b, t) -> (a, b · s · t). The last axis is long, which NumPy's loops need to be quick."""
    return join(np.tile(first.repeat(second.shape[1], axis=1), len(second)), np.tile(second, first.shape[1]).ravel())


def _banded_product(matrix: np.ndarray, lines: np.ndarray, order: Order) -> np.ndarray:
    """matrix @ linesᵀ, a few rows at a time, past the zeros on either side of the band."""
    result = np.empty((len(matrix), len(lines)), np.float32, order)
    for start in range(0, len(matrix), _BAND):
        rows = slice(start, start + _BAND)
        band = slice(*np.flatnonzero(matrix[rows].any(axis=0))[[0, -1]] + [0, 1])
        np.matmul(matrix[rows, band], lines[:, band].T, out=result[rows])
    return result
