"""Signals that are named in advance, as rules that turn one image on the analysis grid into one number each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array, vstack

BUNDLE = "bundle"
_CUT = 0.5  # a voxel cuts the streamlines through it if so much of it is lesioned


@dataclass(frozen=True)
class Signals:
    """Each has some `rows` over the image's voxels: a bundle one for each streamline, any other one of weights."""

    names: list[str]
    kinds: list[str]  # "mask", "weights", "area" or "bundle"
    rows: csr_array
    owners: np.ndarray  # for each row, its signal

    @classmethod
    def of_weights(cls, names: Sequence[str], kind: str, weights: csr_array) -> Self:
        """Their values will be weighted means."""
        totals = np.maximum(abs(weights).sum(axis=1), 1e-30)
        rows = csr_array(weights.multiply(1 / totals[:, None]), dtype=np.float32)
        return cls(list(names), [kind] * len(names), rows, np.arange(len(names)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        firsts = np.cumsum([0, *(len(part.names) for part in parts)])
        return cls(
            [name for part in parts for name in part.names],
            [kind for part in parts for kind in part.kinds],
            csr_array(vstack([part.rows for part in parts])),
            np.concatenate([first + part.owners for first, part in zip(firsts, parts, strict=False)]),
        )

    @property
    def has_bundles(self) -> bool:
        return BUNDLE in self.kinds

    def measure(self, image: np.ndarray) -> np.ndarray:
        """The weighted means, and the share of each bundle's streamlines that the lesion cuts."""
        image = image.ravel()
        weights, streamlines = self._by_kind
        values = np.zeros(len(self.owners))
        values[~self._is_streamline] = weights @ image.astype(float)
        if self.has_bundles:
            lesioned = np.flatnonzero(image >= _CUT * max(float(image.max()), 1))
            values[np.flatnonzero(self._is_streamline)[streamlines[lesioned].indices]] = 1
        return np.bincount(self.owners, values) / np.bincount(self.owners)

    def footprint(self, k: int) -> np.ndarray:
        """A flat image of one signal's weights, or of the number of its streamlines in each voxel."""
        return np.asarray(self.rows[np.flatnonzero(self.owners == k)].sum(axis=0))

    @cached_property
    def _is_streamline(self) -> np.ndarray:
        return np.asarray((np.array(self.kinds) == BUNDLE)[self.owners])

    @cached_property
    def _by_kind(self) -> tuple[csr_array, csr_array]:
        """The (signals, voxels) weights, and the (voxels, streamlines) passages."""
        weights = self.rows[np.flatnonzero(~self._is_streamline)].astype(float)
        return weights, csr_array(self.rows[np.flatnonzero(self._is_streamline)].T)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "signal_names": np.array(self.names),
            "signal_kinds": np.array(self.kinds),
            "signal_owners": self.owners,
            "signal_weights": self.rows.data,
            "signal_voxels": self.rows.indices,
            "signal_starts": self.rows.indptr,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self | None:
        """From those of `model.npz`."""
        if "signal_names" not in arrays:
            return None
        owners = arrays["signal_owners"]
        entries = arrays["signal_weights"], arrays["signal_voxels"], arrays["signal_starts"]
        rows = csr_array(entries, shape=(len(owners), arrays["labels"].size))
        return cls(arrays["signal_names"].tolist(), arrays["signal_kinds"].tolist(), rows, owners)
