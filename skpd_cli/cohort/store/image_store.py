"""The stored images, and the cells that are made from them. Nothing here depends on an outcome."""

import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import cast

import numpy as np
from isal.isal_zlib import crc32

from skpd_cli.domain.cells import Cells, Sizes, build_cells, pool
from skpd_cli.kronecker.settings import Options
from skpd_cli.system.errors import DamagedError, InputError
from skpd_cli.system.files import atomic, checksum, fingerprint, read_arrays, require_disk, reserve

IMAGES = "images.npy"
SUMMARY = "summary.npz"
MEND_COHORT = (
    "Run `skpd preprocess --force` with the original images and options, or add --force to the `skpd fit` command "
    "that stored them. Results that still hold are kept."
)


def default_cell(shape: Sizes) -> Sizes:
    return Options(dictionary="flat").resolve(shape).cell


def voxels_needed(what: str) -> InputError:
    return InputError(
        f"{what} needs the images' voxels, which --store cells does not keep. To get them, run the command that stores "
        "the images with --store full. Results that are there are kept."
    )


def require_stored_cell(cell: Sizes, shape: Sizes) -> None:
    if cell != default_cell(shape):
        size = "×".join(map(str, cell))
        raise voxels_needed(f"A model on cells of {size} (from --preset, --block, --shifts or --cell)")


def cells_name(cell: Sizes) -> str:
    return f"cells-{'x'.join(map(str, cell))}.npy"


def is_cells_file(name: str) -> bool:
    return bool(re.fullmatch(r"cells-\d+(x\d+)*\.npy", name))


def is_store_file(name: str) -> bool:
    return name in (IMAGES, SUMMARY) or is_cells_file(name)


def create_array(path: Path, shape: Sizes) -> np.memmap:
    """A float32 `.npy` file with all its disk reserved."""
    array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    reserve(path, array.offset + array.nbytes)
    return array


def map_array(path: Path, shape: Sizes | None = None, private: bool = False) -> np.memmap | None:
    """None unless the file is a whole `.npy` array, and float32 of `shape` if that is given."""
    try:
        array = np.lib.format.open_memmap(path, "c" if private else "r")
    except Exception as error:  # NumPy's header parser has errors of many kinds
        if isinstance(error, MemoryError | OSError) and path.is_file():
            raise
        return None
    return array if shape is None or (array.shape, array.dtype) == (shape, np.float32) else None


def seal(path: Path, digest: str, end: int) -> None:
    """It follows the cells, where NumPy ignores it: the images' `digest` and the file's checksum."""
    text = f"{digest} {checksum(path, end)}\n"
    with path.open("rb+") as handle:
        handle.seek(end)
        handle.write(text.encode())
        handle.flush()
        os.fsync(handle.fileno())


def map_cells(
    path: Path, shape: Sizes, digest: str, private: bool = False, verify: bool = True, sealed: bool = False
) -> np.memmap | None:
    """None unless the file holds the cells of those images. Format 1 has no seal, so it is not demanded by default."""
    values = map_array(path, shape, private)
    if values is None:
        return None
    end = values.offset + values.nbytes
    with path.open("rb") as handle:
        handle.seek(end)
        found = handle.read(100)
    if not found:
        return None if sealed else values
    return values if found.startswith(f"{digest} {checksum(path, end) if verify else ''}".encode()) else None


def read_summary(path: Path, shape: Sizes, **other_shapes: Sizes) -> dict[str, np.ndarray]:
    """The `mean` image, the `support` of voxels that vary, the user's `mask` if there is one, and more."""
    arrays = read_arrays(path)
    shapes = {"mean": shape, "support": shape} | other_shapes
    if any(name not in arrays or arrays[name].shape != shapes[name] for name in shapes):
        raise _damaged(path)
    return arrays


def _damaged(path: Path) -> DamagedError:
    return DamagedError(f"{path} is missing, cut short or damaged. {MEND_COHORT}")


@dataclass(frozen=True)
class ImageStore:
    folder: Path
    shape: Sizes  # (subjects, *analysis grid)
    digest: str  # a fingerprint of the images' checksums
    cells_only: bool = False
    reading: Callable[[], AbstractContextManager[object]] = nullcontext  # every file is opened inside this

    @cached_property
    def summary(self) -> dict[str, np.ndarray]:
        with self.reading():
            return read_summary(self.folder / SUMMARY, self.shape[1:])

    @property
    def images(self) -> np.ndarray:
        if self.cells_only:
            raise voxels_needed("This")
        with self.reading():
            images = map_array(self.folder / IMAGES, self.shape)
        if images is None:
            raise _damaged(self.folder / IMAGES)
        return np.asarray(images)

    def verify(self) -> list[int]:
        """Read every image and compare it with the digest. Returns their checksums."""
        if self.cells_only:
            self.cells(default_cell(self.shape[1:]))
            return self.summary["checksums"].tolist()
        images = cast(np.memmap, self.images.base)
        with self.reading(), (self.folder / IMAGES).open("rb") as handle:
            handle.seek(images.offset)
            checksums = [crc32(handle.read(images.nbytes // len(images))) for _ in range(len(images))]
        if fingerprint(checksums) != self.digest:
            raise _damaged(self.folder / IMAGES)
        return checksums

    def cells(self, cell: Sizes, jobs: int = 1, build_in: Path | None = None) -> Cells:
        """Made on first use, and again if damaged; in the folder `build_in` if that is given."""
        cells = self.find_cells(cell)
        if cells is not None:
            return cells
        if self.cells_only:
            require_stored_cell(cell, self.shape[1:])
            raise _damaged(self.folder / cells_name(cell))
        mean, support = self.summary["mean"], self.summary["support"]
        path = (build_in or self.folder) / cells_name(cell)
        remedy = "use a larger --cell" if prod(cell) == 1 else "use a smaller --shape"
        require_disk(path.parent, 4 * int(pool(support, cell).sum()) * self.shape[0], remedy)
        self.verify()
        with atomic(path) as scratch:
            build_cells(self.images, cell, mean, support, jobs, lambda shape: create_array(scratch, shape))
            seal(scratch, self.digest, scratch.stat().st_size)
        return Cells(np.asarray(np.load(path, mmap_mode="r")), cell, mean, support)

    def existing_cells(self, cell: Sizes, private: bool = False) -> Cells:
        """For workers, after `cells` has checked the file."""
        cells = self.find_cells(cell, private, verify=False)
        if cells is None:
            path = self.folder / cells_name(cell)
            raise DamagedError(f"{path} was changed while it was in use. Run the command again.")
        return cells

    def find_cells(self, cell: Sizes, private: bool = False, verify: bool = True) -> Cells | None:
        """None unless they are stored whole. Changes to a `private` copy stay in this process."""
        mean, support = self.summary["mean"], self.summary["support"]
        shape = int(pool(support, cell).sum()), self.shape[0]
        with self.reading():
            values = map_cells(self.folder / cells_name(cell), shape, self.digest, private, verify, self.cells_only)
        return None if values is None else Cells(np.asarray(values), cell, mean, support)
