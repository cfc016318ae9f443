"""Each subject is their own control: only the differences between one subject's scans count."""

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.outcomes.designs.grouped import GroupedDesign
from skpd_cli.outcomes.designs.independent import Codes, StudyDesign

_ROUNDING = 1e-9  # a covariate that keeps under this share of its size inside the subjects is constant there


class PairedDesign(GroupedDesign):
    """The groups are subjects. Centring inside each is the regression on a level for each subject."""

    paired = True

    def __init__(self, covariates: np.ndarray, subjects: np.ndarray, strata: Codes, keys: Codes) -> None:
        super().__init__(covariates, subjects, strata, keys)
        self._in_order = bool((np.diff(self.units) >= 0).all())

    def centre(self, values: np.ndarray) -> np.ndarray:
        ordered = values if self._in_order else values[..., self._by_group]
        means = np.add.reduceat(ordered, self._starts, axis=-1) / self.sizes.astype(np.result_type(values, np.float32))
        return values - means[..., self.units]

    def contrasts(self) -> csr_array:
        """Helmert's: each scan against the mean of its subject's earlier ones."""
        scans = np.flatnonzero(self._places)
        earlier = self._places[scans]
        rows = np.repeat(np.arange(len(scans)), earlier + 1)
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)
        columns = self._by_group[self._starts[self.units[scans]][rows] + places]
        weights = np.where(places < earlier[rows], -1, earlier[rows]) / np.sqrt(earlier * (earlier + 1))[rows]
        return csr_array((weights, (rows, columns)), shape=(len(scans), self.n))

    @property
    def centred_covariates(self) -> np.ndarray:
        centred = self.centre(self.covariates.T).T
        return centred * (np.abs(centred).max(axis=0) > _ROUNDING * np.abs(self.covariates).max(axis=0))

    def noise_covariates(self, y: np.ndarray, *further: np.ndarray) -> np.ndarray:
        """Each subject's means, that of the outcome too: high scorers often change more."""
        columns = super().noise_covariates(y, y, *further).T
        return np.array([np.bincount(self.units, column) / self.sizes for column in columns]).T[self.units]

    def once_centred(self) -> StudyDesign:
        return GroupedDesign(self.centred_covariates, self.units, self.strata, self.keys)

    def observations(self, members: np.ndarray) -> int:
        """The differences, and one for the intercept that every fit is charged for."""
        return int(np.count_nonzero(members)) - len(np.unique(self.units[members])) + 1

    def permutation(self, rng: np.random.Generator) -> np.ndarray:
        """Inside each subject."""
        order = np.empty(self.n, int)
        order[self._by_group] = np.lexsort((self.uniforms(rng), self.units))
        return order

    def _exchange(self, residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Subjects with as many scans trade their residuals whole, which keeps their course over time. Then all of a
        subject's change sign, or none. Signs alone would have little power where few subjects carry an effect.
        """
        moved = residuals[super().permutation(rng)]
        return np.where(self.unit_uniforms(rng)[self.units] < 0.5, -moved, moved)

    def log_arrangements(self, of_residuals: bool) -> float:
        return float((self.n_units - 1) * np.log(2))
