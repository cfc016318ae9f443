"""Some of a store's subjects and voxels, read as if they had been stored alone."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.store import MEND_COHORT, ImageStore
from skpd_cli.model.cells import Cells, build_cells
from skpd_cli.model.rearrange import Shape
from skpd_cli.system.errors import DamagedError
from skpd_cli.system.files import fingerprint, read_arrays, require_disk

SELECTION = "selection.npz"
_MOST_IN_MEMORY = 1 << 30
"""Bytes. Larger cells go to a temporary file."""


@dataclass(frozen=True)
class SelectedImages:
    stored: np.ndarray
    rows: np.ndarray
    kept: np.ndarray | None = None

    @property
    def shape(self) -> Shape:
        return len(self.rows), *self.stored.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> np.ndarray:
        """By subjects, then slices of the image."""
        subjects, *window = index if isinstance(index, tuple) else (index,)
        values = self.stored[self.rows[subjects], *window]
        return np.asarray(values if self.kept is None else values * self.kept[tuple(window)])


def select(store: ImageStore, rows: np.ndarray) -> tuple[dict[str, np.ndarray], str]:
    """The summary, with `rows`, and the digest that a store of just these subjects would have."""
    summary = store.summary | {
        name: store.summary[name][rows] for name in ("levels", "totals") if name in store.summary
    }
    if np.array_equal(rows, np.arange(store.shape[0])) and "overlap" in summary:
        return summary | {"rows": rows}, store.digest
    checksums, images, grid = store.verify(), store.images, store.shape[1:]
    mean, support, overlap = np.zeros(grid), np.zeros(grid, bool), np.zeros(grid, np.min_scalar_type(len(rows)))
    for row in rows:
        mean += images[row]
        support |= images[row] != images[rows[0]]
        overlap += images[row] != 0
    own = {"mean": mean / len(rows), "support": support, "overlap": overlap, "rows": rows}
    return summary | own, fingerprint([checksums[row] for row in rows])


def restrict(summary: dict[str, np.ndarray], least: int) -> dict[str, np.ndarray]:
    """To the voxels that are non-zero in at least so many subjects."""
    kept = summary["overlap"] >= least
    return summary | {"mean": summary["mean"] * kept, "support": summary["support"] & kept, "kept": kept}


@dataclass(frozen=True)
class Selection:
    """It reads like an `ImageStore`, and never writes to one. The store is opened only when images are needed."""

    folder: Path
    shape: Shape
    open_store: Callable[[], ImageStore]

    @cached_property
    def summary(self) -> dict[str, np.ndarray]:
        arrays = read_arrays(self.folder / SELECTION)
        shapes = {"mean": self.shape[1:], "support": self.shape[1:], "rows": self.shape[:1]}
        if any(name not in arrays or arrays[name].shape != shape for name, shape in shapes.items()):
            raise DamagedError(f"{self.folder / SELECTION} is missing or damaged. {MEND_COHORT}")
        return arrays

    @property
    def images(self) -> SelectedImages:
        return SelectedImages(self.open_store().images, self.summary["rows"], self.summary.get("kept"))

    def verify(self) -> None:
        self.open_store().verify()

    def check(self, cell: Shape, jobs: int) -> None:
        self.verify()

    def cells(self, cell: Shape, jobs: int = 1, build_in: Path | None = None) -> Cells:
        """The store's own if all of it is selected, else made for this process."""
        return self._cells(cell, jobs, private=False)

    def existing_cells(self, cell: Shape, private: bool = False) -> Cells:
        return self._cells(cell, 1, private)

    def _cells(self, cell: Shape, jobs: int, private: bool) -> Cells:
        store, summary = self.open_store(), self.summary
        whole = "kept" not in summary and np.array_equal(summary["rows"], np.arange(store.shape[0]))
        if whole and store.has_cells(cell):
            return store.existing_cells(cell, private)
        return build_cells(self.images, cell, summary["mean"], summary["support"], jobs, _allocate)


def _allocate(shape: Shape) -> np.ndarray:
    if 4 * prod(shape) <= _MOST_IN_MEMORY:
        return np.empty(shape, np.float32)
    require_disk(Path(tempfile.gettempdir()), 4 * prod(shape), "set TMPDIR to a folder with room")
    with tempfile.TemporaryFile() as handle:
        return np.asarray(np.memmap(handle, np.float32, "w+", shape=shape))
