"""Which subjects have no measurement in which cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

GAP_KEYS = ("gap_subjects", "gap_cells", "gap_bits")


@dataclass(frozen=True)
class Gaps:
    """A subject whose gap lies outside `--mask` is listed too, with no cell: the image's total has the gap."""

    subjects: np.ndarray  # their rows, rising
    cells: np.ndarray  # those that anyone lacks, as flat indices into the image of cells, rising
    bits: np.ndarray  # (subjects, cells), packed along the cells

    @classmethod
    def of(cls, packed: Mapping[int, np.ndarray]) -> Self:
        """From the `np.packbits` of each subject's image of cells."""
        subjects = sorted(packed)
        anyone = np.zeros_like(packed[subjects[0]])
        for bits in packed.values():
            anyone |= bits
        cells = np.flatnonzero(np.unpackbits(anyone))
        rows = [np.packbits(np.unpackbits(packed[subject])[cells]) for subject in subjects]
        return cls(np.array(subjects), cells, np.array(rows))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self | None:
        return cls(*(arrays[key] for key in GAP_KEYS)) if GAP_KEYS[0] in arrays else None

    def to_arrays(self) -> dict[str, np.ndarray]:
        return dict(zip(GAP_KEYS, (self.subjects, self.cells, self.bits), strict=True))

    def among(self, rows: np.ndarray) -> "Gaps":
        """For a cohort of these subjects, in this order."""
        members = np.flatnonzero(np.isin(rows, self.subjects))
        return Gaps(members, self.cells, self.bits[np.searchsorted(self.subjects, rows[members])])

    def shared_within(self, owners: np.ndarray) -> "Gaps":
        """Each scan lacks whatever any scan of its owner lacks."""
        affected, places = np.unique(owners[self.subjects], return_inverse=True)
        bits = np.zeros((len(affected), self.bits.shape[1]), np.uint8)
        np.bitwise_or.at(bits, places, self.bits)
        scans = np.flatnonzero(np.isin(owners, affected))
        return Gaps(scans, self.cells, bits[np.searchsorted(affected, owners[scans])])

    def only(self, wanted: np.ndarray) -> "Gaps":
        """In the `cells` for which `wanted` is true."""
        bits = [np.packbits(np.unpackbits(row, count=len(self.cells))[wanted]) for row in self.bits]
        return Gaps(self.subjects, self.cells[wanted], np.array(bits, np.uint8))

    def counts(self) -> np.ndarray:
        """How many subjects lack each of the `cells`."""
        counts = np.zeros(len(self.cells), int)
        for row in self.bits:
            counts += np.unpackbits(row, count=len(self.cells))
        return counts

    def lacks(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(rows, places): whether each of these subjects lacks the cells at those places in `cells`."""
        among = self.among(rows)
        result = np.zeros((len(rows), len(places)), bool)
        result[among.subjects] = among.bits[:, places // 8] & (128 >> places % 8).astype(np.uint8)
        return result
