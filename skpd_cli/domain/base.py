"""What the model of the regions may ask of the place where the values live."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skpd_cli.domain.cells import Cells


@dataclass(frozen=True)
class Points:
    """Places on a lattice in three dimensions, measured in widths of a block. `index` has each one's number, or -1."""

    index: np.ndarray
    origin: np.ndarray
    step: np.ndarray

    @cached_property
    def positions(self) -> np.ndarray:
        """(points, 3), in the order of their numbers."""
        return self.origin + self.step * np.argwhere(self.index >= 0)


class Domain(ABC):
    """Regions are fitted on `elements`, which are coarse, and drawn on `sites`, which are as fine as the images.

    A map has one value for each site, and a mask is the numbers of its sites.
    """

    cells: Cells
    elements: Points
    values: np.ndarray  # (elements, n): each subject's centred sum over each element
    sites: Points
    n_sites: int
    mirror: np.ndarray | None  # (3, 4): the affine from a position to that on the other side

    def sums(self, masks: list[np.ndarray]) -> np.ndarray:
        """(masks, n): each subject's centred sum over each."""
        sums = [self.cells.sum_over(self.image(np.bincount(mask, minlength=self.n_sites))) for mask in masks]
        return np.reshape(sums, (len(masks), self.cells.n))

    @abstractmethod
    def piece(self, inside: np.ndarray, site: int) -> np.ndarray:
        """The mask of the connected piece of a true-or-false map that holds `site`."""

    @abstractmethod
    def mirrored(self, mask: np.ndarray) -> np.ndarray:
        """The mask on the other side. It is empty where there are no sides."""

    @abstractmethod
    def ball(self, places: np.ndarray, radius: float, rng: np.random.Generator) -> np.ndarray:
        """What varies within `radius` mm of a random point in `places`. Both are true-or-false images."""

    @abstractmethod
    def widened(self, image: np.ndarray) -> np.ndarray:
        """A true-or-false image, with all that lies next to it."""

    @abstractmethod
    def image(self, values: np.ndarray) -> np.ndarray:
        """From a map to the layout of the files."""

    @abstractmethod
    def on_sites(self, image: np.ndarray) -> np.ndarray:
        """The inverse of `image`."""

    @abstractmethod
    def measures(self, inside: np.ndarray, peak: int) -> dict[str, Any]:
        """The fields of a `Region` that give the size of a true-or-false image, and the place of the site `peak`."""
