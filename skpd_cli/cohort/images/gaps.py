"""Where one image has no measurement, judged against a sample of its cohort.

Three signs count, each only in the kind of image where it cannot be a true value:

- NaN, unless it is the image's background;
- an empty half-space (`cuts.py`), in anything but lesion maps;
- a patch of zeros, in images that are otherwise never zero: intensities and contrast maps.

A lesion map says nothing of its field of view, unless NaN surrounds the brain. That outline then stands in for it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import combinations, product
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from skpd_cli.cohort.images.cuts import SOLID, Cut, Hull
from skpd_cli.domain.cells import Sizes, pool, unpool

SAMPLE_SIZE = 32
_CELLS_ALONG = 48  # the longest axis of the grid on which gaps are sought: 4 mm for a brain
_FEWEST_PLANES = 5  # a shorter axis holds channels, or a single slice
_FEWEST_IMAGES = 3
_ALL_ROUND = 0.9  # of each edge of the file is NaN if that is the background. A cut leaves some edges alone.
_FAINT_TAIL = 0.25  # of the mean; smoothing's tails and the noise in the air lie below, and do not set the brightness
_LEAST_AGREEMENT = 0.55  # the share of one image's outline that lies in another's: 0.8 to 1 in brains, 0.1 in lesions
_UNCUT = 0.75  # the quantile of the sample that stands for a whole image, so that most of them may be cut
_LEAST_NEGATIVE = 0.05  # of the magnitudes, in a map of both signs. Interpolation's undershoot is far less.
_FAINT = 0.1  # content
_MOST_FAINT = 0.02  # of the interior, in an image that is never zero. White matter is a third of a grey-matter map's.
_RIM_MM = 16  # how far brain masks differ after an affine registration
_LEAST_PATCH = 12  # cells; fewer may be values that were rounded to zero, or a fissure
_ROUNDING = 1e-3
_PREFIX = "usual_"


class Blanks(NamedTuple):
    """Where a file holds NaN or infinity, and what that may mean."""

    share: np.ndarray  # of each voxel
    all_round: bool
    beside_zeros: bool

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        blank = ~np.isfinite(values)
        edges = (
            np.moveaxis(blank, axes, (0, 1))[ends]
            for axes in combinations(range(blank.ndim), 2)
            for ends in product((0, -1), repeat=2)
        )
        return cls(blank, all(edge.mean() >= _ALL_ROUND for edge in edges), bool((values == 0).any()))


class Scan(NamedTuple):
    """An image with zeros for its blanks."""

    values: np.ndarray
    blanks: Blanks | None = None


class Finding(NamedTuple):
    gap: np.ndarray | None = None  # voxels
    cut: Cut = Cut()  # the deepest, or a suspect that is not part of the gap


def can_have_gaps(shape: Sizes) -> bool:
    return len(shape) == 3 and min(shape) >= _FEWEST_PLANES


def sampled(n: int) -> list[int]:
    return np.unique(np.linspace(0, n - 1, SAMPLE_SIZE).astype(int)).tolist()


def _cell(shape: Sizes) -> Sizes:
    return (max(1, round(max(shape) / _CELLS_ALONG)),) * len(shape)


def coarse_shares(values: np.ndarray) -> np.ndarray:
    """Means over the coarse cells."""
    cell = _cell(values.shape)
    if values.dtype == bool:
        values = values.view(np.uint8).astype(np.uint16)
    return pool(values, cell) / np.float32(prod(cell))


def content_of(values: np.ndarray) -> np.ndarray | None:
    """Magnitudes over the image's usual one, up to 1. None for an empty image."""
    sizes = coarse_shares(np.abs(values) if values.min() < 0 else values)
    filled = sizes[sizes > 0]
    if not filled.size:
        return None
    bright = filled[filled > _FAINT_TAIL * filled.mean()]
    middle = len(bright) // 2
    return np.minimum(sizes / np.partition(bright, middle)[middle], 1)


def agreement(contents: Sequence[np.ndarray]) -> float:
    """The share of one image's outline that lies inside another's."""
    counts = np.sum([content > SOLID for content in contents], axis=0)
    return float((counts * (counts - 1)).sum() / (counts.sum() * max(len(contents) - 1, 1)))


@dataclass(frozen=True, kw_only=True)
class GapFinder:
    """What is usual in a cohort. The arrays are images of coarse cells."""

    sparse: bool  # lesions and the like, whose zeros say nothing
    signed: bool
    content: np.ndarray  # all zero if the images have no common outline
    limit: float
    interior: np.ndarray  # where a patch of zeros is a gap
    rim: int  # its distance from the outline
    zeros: np.ndarray  # the least share of zeros that any image has
    blanks: np.ndarray  # likewise of NaN

    @classmethod
    def learn(cls, sample: Sequence[Scan], voxel_mm: float) -> Self:
        contents = [content for scan in sample if (content := content_of(scan.values)) is not None]
        sparse = len(contents) < _FEWEST_IMAGES or agreement(contents) < _LEAST_AGREEMENT
        shape = sample[0].values.shape
        nothing = coarse_shares(np.zeros(shape, bool))
        blanks = np.min([coarse_shares(scan.blanks.share) if scan.blanks else nothing for scan in sample], axis=0)
        images = [image for scan in sample if (image := _telling(scan, sparse)) is not None and image.any()]
        if sparse:
            contents = [content for image in images if (content := content_of(image)) is not None]
        common: dict[str, Any] = {"sparse": sparse, "blanks": blanks}
        if len(contents) < _FEWEST_IMAGES:
            return cls(**common, signed=False, content=nothing, limit=1, interior=nothing > 0, rim=0, zeros=nothing)

        usual = np.sort(contents, axis=0)[int(_UNCUT * len(contents))].copy()
        zeros = [coarse_shares(image == 0) for image in images]
        fewest_zeros = np.min(zeros, axis=0)
        signed = bool(np.median([_negative_share(image) for image in images]) > _LEAST_NEGATIVE)
        rim = 0 if signed else max(1, round(_RIM_MM / (voxel_mm * _cell(shape)[0])))
        interior = usual > 0 if signed else _eroded(usual > SOLID, rim)
        faint = [share - fewest_zeros > 0.5 for share in zeros] if signed else [each < _FAINT for each in contents]
        core = _eroded(_enclosed(usual > SOLID), max(rim, 1))
        never_zero = core.any() and np.quantile([each[core].mean() for each in faint], 1 - _UNCUT) < _MOST_FAINT
        binary = not sparse and all(np.median(image[image != 0]) >= (1 - _ROUNDING) * image.max() for image in images)
        interior &= bool(never_zero and not binary)
        limit = Hull(usual).calibrated(contents)
        return cls(**common, signed=signed, content=usual, limit=limit, interior=interior, rim=rim, zeros=fewest_zeros)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self | None:
        """None for a store that was made without one."""
        found = {name.removeprefix(_PREFIX): arrays[name] for name in arrays if name.startswith(_PREFIX)}
        values: dict[str, Any] = {name: array if array.ndim else array.item() for name, array in found.items()}
        return cls(**values) if values else None

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {_PREFIX + member.name: np.asarray(getattr(self, member.name)) for member in fields(self)}

    def find(self, scan: Scan) -> Finding:
        gap = self._declared(scan.blanks)
        image = _telling(scan, self.sparse) if self._has_outline else None
        content = None if image is None else content_of(image)
        cuts = [] if content is None else self._hull.cuts(content)
        for cut in cuts:
            if cut.loss > self.limit:
                gap |= cut.beyond(gap.shape)
        if image is not None and content is not None and self.interior.any():
            gap |= self._patches(image, gap)
        shape = scan.values.shape
        return Finding(unpool(gap, _cell(shape), shape) if gap.any() else None, *cuts[:1])

    def voxels_beyond(self, cut: Cut, shape: Sizes) -> np.ndarray:
        return unpool(cut.beyond(self.content.shape), _cell(shape), shape)

    @cached_property
    def _has_outline(self) -> bool:
        return bool(self.content.any())

    @cached_property
    def _hull(self) -> Hull:
        return Hull(self.content, self.limit)

    def _declared(self, blanks: Blanks | None) -> np.ndarray:
        """The cells that the file itself marks as not measured."""
        if blanks is None or blanks.all_round or (self.sparse and not blanks.beside_zeros):
            return np.zeros(self.content.shape, bool)
        return (coarse_shares(blanks.share) > self.blanks + _ROUNDING) & (self.sparse | (self.zeros < 1))

    def _patches(self, image: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Zeros that reach the interior, and the cells next to them, which resampling may have dimmed."""
        empty = coarse_shares(image == 0) - self.zeros >= np.maximum((1 - self.zeros) / 2, _ROUNDING)
        seeds = empty & self.interior & ~known
        if np.count_nonzero(seeds) < _LEAST_PATCH:
            return known
        from scipy.ndimage import binary_dilation, label, maximum_filter

        if not self.signed:  # a hole that tissue encloses is no edge of a field of view
            parts = label(np.pad(empty | (self.content <= SOLID), 1, constant_values=True))[0]
            seeds &= parts[1:-1, 1:-1, 1:-1] == parts[0, 0, 0]
        parts = label(seeds)[0]
        seeds &= np.bincount(parts.ravel())[parts] >= _LEAST_PATCH
        patches = binary_dilation(seeds, np.ones((3, 3, 3)), self.rim + 1, empty)
        return np.asarray(maximum_filter(patches, 3) & (self.zeros < 1))


def _telling(scan: Scan, sparse: bool) -> np.ndarray | None:
    """The image whose zeros tell of the field of view, if there is one."""
    if not sparse:
        return scan.values
    blanks = scan.blanks
    if blanks is None or not (blanks.all_round and blanks.beside_zeros):
        return None
    return (blanks.share < 0.5).astype(np.float32)


def _negative_share(image: np.ndarray) -> float:
    return 0.0 if image.min() >= 0 else float(-np.minimum(image, 0).sum() / np.abs(image).sum())


def _enclosed(inside: np.ndarray) -> np.ndarray:
    """The cells that have some of it on all six sides, as white matter has grey."""
    sides = [np.logical_or.accumulate(inside, axis) for axis in range(3)]
    sides += [np.flip(np.logical_or.accumulate(np.flip(inside, axis), axis), axis) for axis in range(3)]
    return np.asarray(np.logical_and.reduce(sides))


def _eroded(inside: np.ndarray, rim: int) -> np.ndarray:
    """The edge of the grid is no outline. Importing SciPy's erosion would take longer than the whole search."""
    for axis in range(3):
        lines = np.moveaxis(inside, axis, 0).copy()
        for _ in range(rim):
            before = lines.copy()
            lines[1:] &= before[:-1]
            lines[:-1] &= before[1:]
        inside = np.moveaxis(lines, 0, axis)
    return inside
