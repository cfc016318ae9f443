"""Some of a store's subjects and voxels, read as if they had been stored alone."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.store.image_store import MEND_COHORT, ImageStore, default_cell, voxels_needed
from skpd_cli.model.cells import Cells, build_cells, pool, unpool
from skpd_cli.model.rearrange import Shape
from skpd_cli.system.errors import DamagedError
from skpd_cli.system.files import fingerprint, read_arrays, require_disk

SELECTION = "selection.npz"
_ROWS_AT_ONCE = 64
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
    checksums = store.verify()
    digest = fingerprint([checksums[row] for row in rows])
    if store.cells_only:
        own = {name: values for name, values in summary.items() if name not in ("overlap", "checksums")}
        return own | _from_cells(store.existing_cells(default_cell(store.shape[1:])), rows), digest
    images, grid = store.images, store.shape[1:]
    mean, support, overlap = np.zeros(grid), np.zeros(grid, bool), np.zeros(grid, np.min_scalar_type(len(rows)))
    for row in rows:
        mean += images[row]
        support |= images[row] != images[rows[0]]
        overlap += images[row] != 0
    own = {"mean": mean / len(rows), "support": support, "overlap": overlap, "rows": rows}
    return summary | own, digest


def _from_cells(cells: Cells, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Without the voxels: the store's mean, moved evenly inside each cell, and its support in the cells that vary."""
    shifts, varies = np.zeros(cells.rows.shape), np.zeros(cells.rows.shape, bool)
    parts = [
        (part.mean(axis=1, dtype=float), np.ptp(part, axis=1) > 0) for _, part in _columns(cells, cells.rows, rows)
    ]
    shifts[cells.rows >= 0], varies[cells.rows >= 0] = map(np.concatenate, zip(*parts, strict=True))
    shifts /= np.maximum(pool(1.0 * cells.support, cells.cell), 1)
    shift, kept = (unpool(values, cells.cell, cells.support.shape) * cells.support for values in (shifts, varies))
    return {"mean": cells.mean + shift, "support": kept, "rows": rows}


def _columns(cells: Cells, index: np.ndarray, subjects: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Those subjects' values in the rows that `index` names, a few rows at a time."""
    rows = index[index >= 0]
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        yield part, cells.values[rows[part]].take(subjects, axis=1)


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

    @property
    def cells_only(self) -> bool:
        return self.open_store().cells_only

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
        if not store.cells_only:
            return build_cells(self.images, cell, summary["mean"], summary["support"], jobs, _allocate)
        if "kept" in summary:
            raise voxels_needed("--min-overlap")
        cells = store.cells(cell)
        index = cells.rows[pool(summary["support"], cell)]
        values = _allocate((len(index), self.shape[0]))
        for part, own in _columns(cells, index, summary["rows"]):
            values[part] = own - own.mean(axis=1, dtype=float, keepdims=True)
        return Cells(values, cell, summary["mean"], summary["support"])


def _allocate(shape: Shape) -> np.ndarray:
    if 4 * prod(shape) <= _MOST_IN_MEMORY:
        return np.empty(shape, np.float32)
    require_disk(Path(tempfile.gettempdir()), 4 * prod(shape), "set TMPDIR to a folder with room")
    with tempfile.TemporaryFile() as handle:
        return np.asarray(np.memmap(handle, np.float32, "w+", shape=shape))
