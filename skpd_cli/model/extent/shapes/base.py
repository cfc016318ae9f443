"""What the search for extents may ask of a shape, and what it gives it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from skpd_cli.model.background.mixed import MixedModel, Sums
from skpd_cli.model.rearrange import Shape

_LEAST_SHOWN = 0.8  # however weak a region is, its mask holds the voxels above this share of its highest chance
_SUMMIT = 0.05  # chances within this share of the highest differ by Monte Carlo error alone


@dataclass(frozen=True)
class Geometry:
    """`spacing` is a voxel's size along each axis. An axis that one block spans, such as colour, has no extent."""

    shape: Shape
    block: Shape
    spacing: np.ndarray

    @cached_property
    def axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if self.block[axis] < size]

    def width(self, voxels: Shape) -> float:
        """The side of a cube as large as a box of so many voxels."""
        return float(np.exp(np.log(np.multiply(self.spacing, voxels)[self.axes]).mean()))


@dataclass(frozen=True)
class RegionLikelihood:
    """Of one more region in a mixed model. Its weight is integrated out as in the BIC."""

    model: MixedModel
    design_effect: float

    def log_ratios(self, sums: np.ndarray, sign: int) -> np.ndarray:
        """Against having no such region, for (outlines, n) sums whose weight has that sign."""
        model = self.model
        prepared = model.prepare(Sums.of(sums, model.sample, model.spectrum))
        correlations = np.maximum(sign * model.correlations(prepared, model.observed), 0)
        return (model.gains(correlations, model.observed) / self.design_effect - np.log(model.dof)) / 2


@dataclass(frozen=True)
class Membership:
    """The chance that each voxel belongs to one region, if that region is real."""

    voxels: np.ndarray  # flat indices, rising
    chances: np.ndarray
    interval: tuple[float, float]  # 95%, for the count of voxels
    outlines: np.ndarray | None = None
    """Draws from the posterior, each a matrix Q: the voxel v lies inside if (v, 1) Q (v, 1)ᵀ < 1."""


class RegionShape(ABC):
    """One way to describe one region."""

    name: ClassVar[str]
    method: ClassVar[str]  # how it is estimated, as the methods paragraph puts it
    margin: ClassVar[float] = 0.0  # the log evidence by which it must beat the other shapes
    signal: np.ndarray  # each subject's value in the region
    log_evidence = 0.0  # against there being no region at this place

    @abstractmethod
    def update(self, likelihood: RegionLikelihood) -> None:
        """Estimate the region anew, and set `signal` and `log_evidence`."""

    @abstractmethod
    def membership(self) -> Membership: ...

    def inside(self, voxels: np.ndarray, heights: np.ndarray, level: float) -> np.ndarray:
        """Which of its membership's voxels make its mask, given the level at which all regions are cut."""
        return heights >= min(level, _LEAST_SHOWN * heights.max())

    def summit(self, mask: np.ndarray, membership: Membership | None) -> np.ndarray:
        """The voxels of the mask that are as high as any."""
        assert membership is not None
        chances = membership.chances[np.searchsorted(membership.voxels, mask)]
        return mask[chances >= chances.max() * (1 - _SUMMIT)]
