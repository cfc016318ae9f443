"""A cohort's images as pieces on their common lattice, read in parallel."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from skpd_cli.cohort.images.headers import field_of_view
from skpd_cli.cohort.images.reader import Image, refuse
from skpd_cli.cohort.images.recipe import Piece, cut
from skpd_cli.cohort.images.space import Box, Space, commonest, union
from skpd_cli.cohort.images.streams import BadImageError
from skpd_cli.system.errors import InputError, plural, some
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.progress import log, progress

Result = TypeVar("Result")

_KEPT_BYTES = 256 << 20
"""Memory for images that were read to find the box and need not be read again."""
_STEADY = 8
"""Voxels by which the sampled boxes may differ for their union, plus that margin, to be tried."""


class Reader:
    """Images as pieces on their common lattice."""

    def __init__(self, images: Sequence[Image], jobs: int, source: Space | None = None) -> None:
        self.images = images = images if source is None else [_in_units_of(source, image) for image in images]
        first = images[0]
        self.spatial = first.affine is not None
        # The volumes of one compressed file can only be read in turn.
        self.jobs = 1 if self.spatial and first.volume is not None else jobs
        self._kept: dict[int, Piece] = {}
        self.source, self.lattice, self.strays = Space(first.shape, np.eye(4)), None, []
        if self.spatial:
            spaces = [Space(image.shape, image.affine) for image in images if image.affine is not None]
            upright = [space.upright() for space in spaces]
            self.lattice = lattice = commonest(upright) if source is None else source.upright()
            on_lattice = [space.same_as(lattice) for space in upright]
            self.strays = [image.name for image, same in zip(images, on_lattice, strict=True) if not same]
            usual = [space for space, same in zip(spaces, on_lattice, strict=True) if same]
            self.source = source or commonest(usual or spaces)

    def report_strays(self) -> None:
        if self.strays:
            count = plural(len(self.strays), "image")
            log.warning(
                "%s on another grid than the cohort's, resampled by world coordinates: %s",
                count,
                some(self.strays, 3),
            )

    def piece(self, index: int) -> Piece:
        image = self.images[index]
        return self._kept.pop(index, None) or cut(image.read(), image.affine, self.lattice)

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

    def boxes(self, indices: Sequence[int], label: str) -> list[Box]:
        assert self.lattice is not None
        boxes, kept, room = [], {}, _KEPT_BYTES
        with progress(label, len(indices)) as advance:
            for k, piece in enumerate(self.each(self.piece, indices)):
                advance(1)
                if (box := piece.box_in(self.lattice)) is not None:
                    boxes.append(box)
                if (size := 0 if piece.values is None else piece.values.nbytes) <= room:
                    kept[indices[k]], room = piece, room - size
        self._kept = kept
        return boxes

    def whole_box(self) -> Box:
        boxes = self.boxes(range(len(self.images)), "Finding the non-empty box")
        if not boxes:
            raise InputError(f"Every image is empty, from {self.images[0].name} on. Check what --images names.")
        return union(boxes)

    def likely_box(self) -> Box:
        """From a sample if its images agree, which saves reading every file twice."""
        assert self.lattice is not None
        n = len(self.images)
        sample = np.unique(np.linspace(0, n - 1, np.clip(n // 40, 6, 64)).astype(int)).tolist()
        boxes = self.boxes(sample, "Sampling the images")
        margin = np.ptp(boxes, axis=0).max() if boxes else np.inf
        if margin > (_STEADY if n > 200 else 0):
            return self.whole_box()
        limits = union([self.lattice.box, *boxes])
        return np.clip(union(boxes) + np.array([[-margin], [margin]]), limits[0], limits[1])


def _in_units_of(source: Space, image: Image) -> Image:
    """A stored grid may be in its files' own metres or microns. Files like those must not be converted for it."""
    header = image.header
    if header is None or header.to_mm == 1:
        return image
    unconverted = np.diag([*[1 / header.to_mm] * 3, 1]) @ header.affine
    ratio = field_of_view(image.shape, unconverted) / field_of_view(source.shape, source.affine)
    return replace(image, header=replace(header, affine=unconverted)) if 0.1 < ratio < 10 else image
