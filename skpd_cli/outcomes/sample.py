"""The subjects of one fit, and the adjustment for their covariates.

Folds, covariates and logistic weights all act on the few regressors through one projection; the images are never
adjusted or copied. Regressors are (columns, n) throughout.
"""

import numpy as np

from skpd_cli.outcomes.designs import StudyDesign

_VALUES_AT_ONCE = 1 << 17


class Sample:
    """A study's subjects, weighted; weight 0 is held out. `columns` are the intercept and the covariates."""

    def __init__(self, design: StudyDesign, weights: np.ndarray | None = None) -> None:
        covariates = design.centred_covariates
        self.design = design
        self.weights = weights = np.ones(len(covariates)) if weights is None else weights
        self.root = np.sqrt(weights)
        self.n = design.observations(weights > 0)
        centre = weights @ covariates / weights.sum()
        size = np.sqrt(weights @ covariates**2 / weights.sum())
        size[size == 0] = 1
        standardise = np.diag(np.r_[1, 1 / size])
        standardise[0, 1:] = -centre / size
        self.columns = np.column_stack([np.ones(len(weights)), covariates])
        left, values, right = np.linalg.svd(self.columns @ standardise * self.root[:, None], full_matrices=False)
        kept = values > 1e-10 * values[0]
        self.basis = np.ascontiguousarray(left[:, kept])
        self.dof = self.n - self.basis.shape[1]
        self._inverse = standardise @ right[kept].T / values[kept]

    def is_like(self, other: "Sample") -> bool:
        """Whether both adjust the images alike, given that their designs centre alike."""
        return other is self or (
            np.array_equal(self.weights, other.weights) and np.array_equal(self.basis, other.basis)
        )

    def whiten(self, regressors: np.ndarray) -> np.ndarray:
        """Centre as the design says, weight the subjects, and take the intercept and the covariates out."""
        weighted = self.design.centre(regressors) * self.root
        weighted -= np.dot(weighted @ self.basis, self.basis.T)  # `@` leaves BLAS out where the basis is one column
        return weighted

    def weighted(self, values: np.ndarray, subjects: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some subjects' (subjects, voxels) values, times the roots of their weights."""
        root = self.root[subjects, None]
        return values if (root == 1).all() else values * root.astype(values.dtype)

    def regress(self, values: np.ndarray) -> np.ndarray:
        """The weighted least-squares coefficients of `values` on `columns`."""
        return self._inverse @ ((values * self.root) @ self.basis)

    def variances(self, regressors: np.ndarray) -> np.ndarray:
        """The variance that each of many float32 regressors keeps after `whiten`."""
        weights = self.weights.astype(np.float32)
        basis = (self.basis * self.root[:, None]).astype(np.float32)
        step = max(1, _VALUES_AT_ONCE // regressors.shape[1])
        pieces = map(self.design.centre, np.split(regressors, range(step, len(regressors), step)))
        squares = [np.square(rows) @ weights - np.square(rows @ basis).sum(axis=1) for rows in pieces]
        return np.maximum(np.concatenate(squares), 0).astype(np.float64) / self.n
