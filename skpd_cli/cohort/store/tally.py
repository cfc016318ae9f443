"""What is added up over the images as they are read, and what is noted of each."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from isal.isal_zlib import crc32

from skpd_cli.cohort.images.scales import Level
from skpd_cli.model.rearrange import Shape
from skpd_cli.system.files import read_arrays, write_arrays

_IMAGES = ("total", "support", "overlap", "first")


class Entry(NamedTuple):
    """What is known of one stored image."""

    checksum: int
    mass: float
    """The sum of its absolute values."""
    not_finite: int
    level: Level
    total: float

    def numbers(self) -> list[float]:
        return [self.checksum, self.mass, self.not_finite, *self.level, self.total]

    @classmethod
    def from_numbers(cls, numbers: list[float]) -> "Entry":
        checksum, mass, not_finite, typical, peak, balance, total = numbers
        return cls(int(checksum), mass, int(not_finite), Level(typical, peak, balance), total)


@dataclass
class Tally:
    """Over the first subjects, in their order. It can be saved, since without the voxels it cannot be made again."""

    total: np.ndarray
    support: np.ndarray
    overlap: np.ndarray
    first: np.ndarray
    entries: list[Entry] = field(default_factory=list)
    checksum: int = 0
    """The running CRC of their cell sums."""

    @classmethod
    def empty(cls, shape: Shape, n: int) -> Self:
        return cls(np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, np.min_scalar_type(n)), np.zeros(shape))

    @classmethod
    def read(cls, path: Path) -> Self | None:
        if not (arrays := read_arrays(path)):
            return None
        entries = [Entry.from_numbers(row) for row in arrays["entries"].tolist()]
        return cls(**{name: arrays[name] for name in _IMAGES}, entries=entries, checksum=int(arrays["checksum"]))

    def write(self, path: Path) -> None:
        entries = np.array([entry.numbers() for entry in self.entries])
        write_arrays(path, **{name: getattr(self, name) for name in _IMAGES}, entries=entries, checksum=self.checksum)

    def add(self, image: np.ndarray, sums: np.ndarray, entry: Entry) -> None:
        if not self.entries:
            self.first = image
        self.total += image
        self.support |= image != self.first
        self.overlap += image != 0
        self.entries.append(entry)
        self.checksum = crc32(sums.data, self.checksum)

    def summary(self) -> dict[str, np.ndarray]:
        return {
            "mean": self.total / len(self.entries),
            "support": self.support,
            "overlap": self.overlap,
            "levels": np.array([entry.level for entry in self.entries]),
            "totals": np.array([entry.total for entry in self.entries]),
        }
