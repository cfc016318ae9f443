"""The stored images, and the cells that are made from them. Nothing here depends on an outcome."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Literal

import numpy as np
from isal.isal_zlib import crc32

from skpd_cli.model.cells import Cells, build_cells, pool
from skpd_cli.model.rearrange import Shape
from skpd_cli.model.settings import Options
from skpd_cli.system.errors import DamagedError, InputError
from skpd_cli.system.files import atomic, checksum, fingerprint, read_arrays, require_disk, reserve

IMAGES = "images.npy"
SUMMARY = "summary.npz"
MEND_COHORT = (
    "Run `skpd preprocess --force` with the original images and options, or add --force to the `skpd fit` command "
    "that stored them. Results that still hold are kept."
)


def default_cell(shape: Shape) -> Shape:
    return Options(dictionary="flat").resolve(shape).cell


def voxels_needed(what: str) -> InputError:
    return InputError(
        f"{what} needs the images' voxels, which --store cells does not keep. To get them, run the command that stores "
        "the images with --store full. Results that are there are kept."
    )


def require_stored_cell(cell: Shape, shape: Shape) -> None:
    if cell != default_cell(shape):
        raise voxels_needed(
            f"A model on cells of {'×'.join(map(str, cell))} (from --preset, --block, --shifts or --cell)"
        )


def cells_name(cell: Shape) -> str:
    return f"cells-{'x'.join(map(str, cell))}.npy"


def is_cells_file(name: str) -> bool:
    return bool(re.fullmatch(r"cells-\d+(x\d+)*\.npy", name))


def is_store_file(name: str) -> bool:
    return name in (IMAGES, SUMMARY) or is_cells_file(name)


def create_array(path: Path, shape: Shape) -> np.memmap:
    """A float32 `.npy` file with all its disk claimed."""
    array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    reserve(path, array.offset + array.nbytes)
    return array


def map_array(path: Path, shape: Shape | None = None, mode: Literal["r", "c"] = "r") -> np.memmap | None:
    """None unless the file is a whole `.npy` array, and float32 of `shape` if that is given."""
    try:
        array = np.lib.format.open_memmap(path, mode)
    except Exception as error:  # NumPy's header parser has errors of many kinds
        if isinstance(error, MemoryError | OSError) and path.is_file():
            raise
        return None
    return array if shape is None or (array.shape, array.dtype) == (shape, np.float32) else None


def seal(path: Path, digest: str, end: int) -> None:
    """It follows the cells, where NumPy ignores it: the images' `digest` and the file's own checksum."""
    text = f"{digest} {checksum(path, end)}\n"
    with path.open("rb+") as handle:
        handle.seek(end)
        handle.write(text.encode())
        handle.flush()
        os.fsync(handle.fileno())


def map_cells(
    path: Path, shape: Shape, digest: str, mode: Literal["r", "c"] = "r", verify: bool = True, sealed: bool = False
) -> np.memmap | None:
    """None unless the file holds the cells of those images. Format 1 has no seal, so it is not demanded by default."""
    values = map_array(path, shape, mode)
    if values is None:
        return None
    end = values.offset + values.nbytes
    with path.open("rb") as handle:
        handle.seek(end)
        found = handle.read(100)
    expected = f"{digest} {checksum(path, end) if verify and found else ''}"
    return values if not (found or sealed) or found.startswith(expected.encode()) else None


@dataclass(frozen=True)
class ImageStore:
    folder: Path
    shape: Shape
    """(subjects, *grid)"""
    digest: str
    """A fingerprint of the images' checksums."""
    cells_only: bool = False

    @cached_property
    def summary(self) -> dict[str, np.ndarray]:
        """The `mean` image, the `support` of voxels that vary, and the user's `mask` if there is one."""
        arrays = read_arrays(self.folder / SUMMARY)
        if any(name not in arrays or arrays[name].shape != self.shape[1:] for name in ("mean", "support")):
            raise self._damaged(SUMMARY)
        return arrays

    @property
    def images(self) -> np.ndarray:
        return np.asarray(self._map_images())

    def verify(self) -> list[int]:
        """Read every image and compare it with the digest. Returns their checksums."""
        if self.cells_only:
            self.cells(default_cell(self.shape[1:]))
            return self.summary["checksums"].tolist()
        offset, size = self._map_images().offset, 4 * prod(self.shape[1:])
        with (self.folder / IMAGES).open("rb") as handle:
            handle.seek(offset)
            checksums = [crc32(handle.read(size)) for _ in range(self.shape[0])]
        if fingerprint(checksums) != self.digest:
            raise self._damaged(IMAGES)
        return checksums

    def cells(self, cell: Shape, jobs: int = 1, build_in: Path | None = None) -> Cells:
        """Made on first use, and again if damaged; in the folder `build_in` if that is given."""
        mean, support = self.summary["mean"], self.summary["support"]
        path = self.folder / cells_name(cell)
        values = self._map_cells(path, cell, "r", verify=True)
        if values is None and self.cells_only:
            require_stored_cell(cell, self.shape[1:])
            raise self._damaged(path.name)
        if values is None:
            path, shape = (build_in or self.folder) / path.name, self._cells_shape(cell)
            remedy = "use a larger --cell" if prod(cell) == 1 else "use a smaller --shape"
            require_disk(path.parent, 4 * prod(shape), remedy)
            self.verify()
            with atomic(path) as scratch:
                build_cells(self.images, cell, mean, support, jobs, lambda shape: create_array(scratch, shape))
                seal(scratch, self.digest, scratch.stat().st_size)
            values = np.load(path, mmap_mode="r")
        return Cells(np.asarray(values), cell, mean, support)

    def check(self, cell: Shape, jobs: int) -> None:
        """Before workers start. Cells that were deleted or damaged are built again."""
        self.cells(cell, jobs)

    def has_cells(self, cell: Shape) -> bool:
        return self._map_cells(self.folder / cells_name(cell), cell, "r", verify=True) is not None

    def existing_cells(self, cell: Shape, private: bool = False) -> Cells:
        """For workers, after `cells` has checked the file. Changes to a `private` copy stay in this process."""
        path = self.folder / cells_name(cell)
        values = self._map_cells(path, cell, "c" if private else "r", verify=False)
        if values is None:
            raise DamagedError(f"{path} was changed while it was in use. Run the command again.")
        return Cells(np.asarray(values), cell, self.summary["mean"], self.summary["support"])

    def _cells_shape(self, cell: Shape) -> Shape:
        return int(pool(self.summary["support"], cell).sum()), self.shape[0]

    def _map_cells(self, path: Path, cell: Shape, mode: Literal["r", "c"], verify: bool) -> np.memmap | None:
        return map_cells(path, self._cells_shape(cell), self.digest, mode, verify, sealed=self.cells_only)

    def _map_images(self) -> np.memmap:
        if self.cells_only:
            raise voxels_needed("This")
        images = map_array(self.folder / IMAGES, self.shape)
        if images is None:
            raise self._damaged(IMAGES)
        return images

    def _damaged(self, name: str) -> DamagedError:
        return DamagedError(f"{self.folder / name} is missing, cut short or damaged. {MEND_COHORT}")
