"""Least squares on regressors that may be collinear."""

import numpy as np

_JITTER = 1e-11


def solve_gram(gram: np.ndarray, target: np.ndarray) -> np.ndarray:
    """gram⁻¹ target, with just enough ridge that repeated or zero columns stay finite."""
    return np.linalg.solve(steadied(gram), target)


def steadied(gram: np.ndarray) -> np.ndarray:
    diagonal = gram.diagonal()
    ridged = gram.copy()
    ridged.flat[:: len(gram) + 1] += _JITTER * diagonal + (diagonal <= 0)
    return ridged


def orthonormal(rows: np.ndarray) -> np.ndarray:
    """A basis of the rows' span."""
    norms = np.linalg.norm(rows, axis=1)
    _, values, basis = np.linalg.svd(rows[norms > 0] / norms[norms > 0, None], full_matrices=False)
    return basis[values > 1e-5]
