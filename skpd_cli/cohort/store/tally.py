"""What is added up over the images as they are read, and what is noted of each."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from skpd_cli.cohort.images.cuts import Cut
from skpd_cli.cohort.images.scales import Level
from skpd_cli.domain.cells import Sizes
from skpd_cli.system.files import fingerprint, read_arrays, write_arrays


class ImageEntry(NamedTuple):
    """What is known of one stored image."""

    checksum: int
    mass: float  # the sum of its absolute values
    not_finite: int
    level: Level
    total: float
    has_gap: bool
    wildest: float
    cut: Cut

    def numbers(self) -> list[float]:
        return [
            self.checksum,
            self.mass,
            self.not_finite,
            *self.level,
            self.total,
            int(self.has_gap),
            self.wildest,
            *self.cut,
        ]

    @classmethod
    def from_numbers(cls, numbers: list[float]) -> Self:
        checksum, mass, not_finite, typical, peak, balance, total, has_gap, wildest, *cut = numbers
        level = Level(typical, peak, balance)
        return cls(int(checksum), mass, int(not_finite), level, total, bool(has_gap), wildest, Cut._make(cut))


@dataclass
class Tally:
    """Over the first subjects, in their order. It can be saved, since without the voxels it cannot be made again."""

    total: np.ndarray
    support: np.ndarray
    overlap: np.ndarray
    first: np.ndarray | None = None
    entries: list[ImageEntry] = field(default_factory=list)
    checksum: int = 0  # the running CRC of their cell sums

    @classmethod
    def empty(cls, shape: Sizes, n: int) -> Self:
        return cls(np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, np.min_scalar_type(n)))

    @classmethod
    def read(cls, path: Path) -> Self | None:
        arrays = read_arrays(path)
        if not arrays:
            return None
        entries = [ImageEntry.from_numbers(row) for row in arrays["entries"].tolist()]
        checksum = int(arrays["checksum"])
        return cls(arrays["total"], arrays["support"], arrays["overlap"], arrays["first"], entries, checksum)

    @property
    def digest(self) -> str:
        return fingerprint([entry.checksum for entry in self.entries])

    def write(self, path: Path) -> None:
        write_arrays(path, **vars(self) | {"entries": [entry.numbers() for entry in self.entries]})

    def add(self, image: np.ndarray) -> None:
        if self.first is None:
            self.first = image
        self.total += image
        self.support |= image != self.first
        self.overlap += image != 0

    def summary(self, n: int) -> dict[str, np.ndarray]:
        return {"mean": self.total / n, "support": self.support, "overlap": self.overlap}
