"""A cohort's images as pieces on their common lattice, read in parallel."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from skpd_cli.cohort.images.conversion import Conversion
from skpd_cli.cohort.images.reader import Image, refuse
from skpd_cli.cohort.images.recipe import Piece, cut
from skpd_cli.cohort.images.space import Box, Space, commonest, union
from skpd_cli.cohort.images.streams import BadImageError
from skpd_cli.system.errors import InputError, log, plural, some
from skpd_cli.system.parallel import Result, thread_map
from skpd_cli.system.progress import progress

_KEPT_BYTES = 256 << 20  # for images that were read to find the box and need not be read again
_ONE_SAMPLED_IN = 40
_FEWEST_SAMPLED, _MOST_SAMPLED = 6, 64
_MOST_MARGIN = 8  # voxels by which the sampled boxes may differ for their union, plus that margin, to be tried
_SMALL_COHORT = 200  # up to here a second reading costs little, so no margin is accepted


class OutsideBoxError(Exception):
    """An image reaches past the box that a sample suggested."""


class Reader:
    """`source` is the space that most of the files have, and `lattice` the same upright; arrays have no lattice."""

    def __init__(
        self, images: Sequence[Image], jobs: int, source: Space | None = None, conversion: Conversion | None = None
    ) -> None:
        self.conversion = conversion or Conversion()
        self.images = images if source is None else [_in_units_of(source, image) for image in images]
        first = images[0]
        # The volumes of one compressed file can only be read in turn.
        self.jobs = 1 if first.affine is not None and first.volume is not None else jobs
        self._kept: dict[int, Piece] = {}
        self.source = Space(first.shape, np.eye(4))
        self.lattice = None
        if first.affine is not None:
            spaces = [Space(image.shape, image.affine) for image in self.images if image.affine is not None]
            upright = [space.upright() for space in spaces]
            self.lattice = commonest(upright) if source is None else source.upright()
            on_lattice = [space.same_as(self.lattice) for space in upright]
            self.source = source or commonest(list(compress(spaces, on_lattice)) or spaces)
            strays = [image.name for image, same in zip(images, on_lattice, strict=True) if not same]
            if strays:
                message = "%s on another grid than the cohort's, resampled by world coordinates: %s"
                log.warning(message, plural(len(strays), "image"), some(strays, 3))

    def piece(self, index: int, within: Box | None = None) -> Piece:
        piece = self._kept.pop(index, None) or self._read(self.images[index])
        if within is not None and self.lattice is not None:
            box = piece.box_in(self.lattice)
            if box is not None and (union([within, box]) != within).any():
                raise OutsideBoxError
        return piece

    def glance(self, index: int) -> Piece:
        """As `piece`, for a use that changes nothing: one that was kept stays so."""
        return self._kept.get(index) or self._read(self.images[index])

    def _read(self, image: Image) -> Piece:
        return cut(self.conversion.apply(image.read(), image.affine, image.name), image.affine, self.lattice)

    def each(self, work: Callable[[int], Result], indices: Sequence[int]) -> Generator[Result, None, None]:
        """`work` for each index. After a bad file the rest are only checked, to list them all at once."""
        errors: list[BadImageError] = []

        def guarded(index: int) -> Any:
            try:
                return self.images[index].read() if errors else work(index)
            except BadImageError as error:
                errors.append(error)
                return None

        for result in thread_map(guarded, indices, self.jobs):
            if not errors:
                yield result
        if errors and len(indices) < len(self.images):
            for _ in thread_map(guarded, sorted(set(range(len(self.images))) - set(indices)), self.jobs):
                pass
        refuse(sorted(errors, key=str))

    def _boxes(self, indices: Sequence[int], label: str) -> list[Box]:
        assert self.lattice is not None
        boxes = []
        kept = {}
        room = _KEPT_BYTES
        with progress(label, len(indices)) as advance:
            for k, piece in enumerate(self.each(self.piece, indices)):
                advance(1)
                boxes.append(piece.box_in(self.lattice))
                size = 0 if piece.values is None else piece.values.nbytes
                size += 0 if piece.blanks is None else piece.blanks.share.nbytes
                if size <= room:
                    kept[indices[k]] = piece
                    room -= size
        self._kept = kept
        return [box for box in boxes if box is not None]

    def whole_box(self) -> Box:
        boxes = self._boxes(range(len(self.images)), "Finding the non-empty box")
        if not boxes:
            raise InputError(f"Every image is empty, from {self.images[0].name} on. Check what --images names.")
        return union(boxes)

    def likely_box(self) -> Box:
        """From a sample if its images agree, which saves reading every file twice."""
        assert self.lattice is not None
        n = len(self.images)
        count = np.clip(n // _ONE_SAMPLED_IN, _FEWEST_SAMPLED, _MOST_SAMPLED)
        boxes = self._boxes(np.unique(np.linspace(0, n - 1, count).astype(int)).tolist(), "Sampling the images")
        margin = np.ptp(boxes, axis=0).max() if boxes else np.inf
        if margin > (_MOST_MARGIN if n > _SMALL_COHORT else 0):
            return self.whole_box()
        limits = union([self.lattice.box, *boxes])
        return np.clip(union(boxes) + np.array([[-margin], [margin]]), limits[0], limits[1])


def _in_units_of(source: Space, image: Image) -> Image:
    """A stored space may be in its files' metres or microns. Files like those must not be converted for it."""
    header = image.header
    if header is None or header.to_mm == 1:
        return image
    unconverted = np.diag([*[1 / header.to_mm] * 3, 1]) @ header.affine
    ratio = Space(image.shape, unconverted).field_of_view / source.field_of_view
    same_unit = 0.1 < ratio < 10  # units differ by a factor of 1,000
    return replace(image, header=replace(header, affine=unconverted)) if same_unit else image
