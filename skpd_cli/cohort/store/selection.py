"""Some of a store's subjects and voxels, read as if they had been stored alone, and with their gaps filled."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.store.image_store import ImageStore, default_cell, read_summary, voxels_needed
from skpd_cli.cohort.store.neutral import Fill, VoxelFill
from skpd_cli.cohort.store.tally import Tally
from skpd_cli.domain.cells import Cells, Sizes, build_cells, pool, unpool
from skpd_cli.system.files import fingerprint, require_disk

SELECTION = "selection.npz"
_ROWS_AT_ONCE = 64
_MOST_IN_MEMORY = 1 << 30  # bytes; larger cells go to a temporary file


@dataclass(frozen=True)
class SelectedImages:
    stored: np.ndarray
    rows: np.ndarray
    kept: np.ndarray | None = None
    fill: VoxelFill | None = None

    @property
    def shape(self) -> Sizes:
        return len(self.rows), *self.stored.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> np.ndarray:
        """By subjects, then slices of the image."""
        subjects, *window = index if isinstance(index, tuple) else (index,)
        rows = self.rows[subjects]
        is_run = rows.ndim == 1 and rows.size and (np.diff(rows) == 1).all()
        values = self.stored[slice(rows[0], rows[-1] + 1) if is_run else rows, *window]  # a slice makes no copy
        if self.fill is not None:
            places = np.arange(len(self.rows))[subjects]
            values = np.require(values, requirements=["OWNDATA", "WRITEABLE"])
            self.fill.apply(values if places.ndim else values[None], np.atleast_1d(places), tuple(window))
        return np.asarray(values if self.kept is None else values * self.kept[tuple(window)])


def select(store: ImageStore, rows: np.ndarray) -> tuple[dict[str, np.ndarray], str]:
    """The summary, with `rows`, and the digest that a store of just these subjects would have."""
    by_subject = {name: store.summary[name][rows] for name in ("levels", "totals", "owners") if name in store.summary}
    summary = store.summary | by_subject
    if np.array_equal(rows, np.arange(store.shape[0])) and "overlap" in summary:
        return summary | {"rows": rows}, store.digest
    checksums = store.verify()
    digest = fingerprint([checksums[row] for row in rows])
    if store.cells_only:
        summary = {name: values for name, values in summary.items() if name not in ("overlap", "checksums")}
        return summary | _from_cells(store.existing_cells(default_cell(store.shape[1:])), rows), digest
    images = store.images
    tally = Tally.empty(store.shape[1:], len(rows))
    for row in rows:
        tally.add(images[row])
    return summary | tally.summary(len(rows)) | {"rows": rows}, digest


def _from_cells(cells: Cells, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Without the voxels: the store's mean, moved evenly inside each cell, and its support in the cells that vary."""
    shifts, varies = np.zeros(cells.rows.shape), np.zeros(cells.rows.shape, bool)
    places = np.flatnonzero(cells.rows >= 0)
    for part, values in _columns(cells, np.arange(len(places)), rows):
        shifts.flat[places[part]] = values.mean(axis=1, dtype=float)
        varies.flat[places[part]] = np.ptp(values, axis=1) > 0
    shifts /= np.maximum(pool(1.0 * cells.support, cells.cell), 1)
    shift, kept = (unpool(values, cells.cell, cells.support.shape) * cells.support for values in (shifts, varies))
    return {"mean": cells.mean + shift, "support": kept, "rows": rows}


def _columns(cells: Cells, cell_rows: np.ndarray, subjects: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Those subjects' values in those rows of the cells, a few rows at a time."""
    for start in range(0, len(cell_rows), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        yield part, cells.values[cell_rows[part]].take(subjects, axis=1)


def stored_cells(store: ImageStore) -> Cells:
    """Of the default size. If their file is lost they are made for this process, since the store is only read."""
    cell = default_cell(store.shape[1:])
    if store.cells_only:
        return store.cells(cell)
    summary = store.summary
    return store.find_cells(cell) or build_cells(store.images, cell, summary["mean"], summary["support"], 1, _allocate)


def stored_sums(cells: Cells, places: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """(subjects, places): the sums, not centred, in cells that vary. `places` are flat indices."""
    means = pool(cells.mean, cells.cell).ravel()[places].astype(np.float32)
    return cells.values[cells.rows.ravel()[places]].take(subjects, axis=1).T + means


def restrict(summary: dict[str, np.ndarray], least: int) -> dict[str, np.ndarray]:
    """To the voxels that are non-zero in at least so many subjects."""
    kept = summary["overlap"] >= least
    return summary | {"mean": summary["mean"] * kept, "support": summary["support"] & kept, "kept": kept}


@dataclass(frozen=True)
class Selection:
    """It reads like an `ImageStore`, and never writes to one. The store is opened only when images are needed."""

    folder: Path
    shape: Sizes
    open_store: Callable[[], ImageStore]

    @cached_property
    def summary(self) -> dict[str, np.ndarray]:
        return read_summary(self.folder / SELECTION, self.shape[1:], rows=self.shape[:1])

    @property
    def images(self) -> SelectedImages:
        summary = self.summary
        masks = [summary[name] for name in ("kept", "covered") if name in summary]
        fill = Fill.from_arrays(summary, "voxel")
        grid = self.shape[1:]
        return SelectedImages(
            self.open_store().images,
            summary["rows"],
            np.logical_and.reduce(masks) if masks else None,
            None if fill is None else VoxelFill(fill, grid, default_cell(grid)),
        )

    @property
    def cells_only(self) -> bool:
        return self.open_store().cells_only

    def verify(self) -> None:
        self.open_store().verify()

    def existing_cells(self, cell: Sizes, private: bool = False) -> Cells:
        return self.cells(cell, private=private)

    def cells(self, cell: Sizes, jobs: int = 1, build_in: Path | None = None, private: bool = False) -> Cells:
        """The store's if all of it is selected, else made for this process."""
        store = self.open_store()
        summary = self.summary
        fill = Fill.from_arrays(summary, "cell")
        if fill is not None and "kept" not in summary and cell == default_cell(self.shape[1:]):
            return self._from_stored(stored_cells(store), fill)
        whole = fill is None and "kept" not in summary and np.array_equal(summary["rows"], np.arange(store.shape[0]))
        cells = store.find_cells(cell, private) if whole else None
        if cells is not None:
            return cells
        if not store.cells_only:
            return build_cells(self.images, cell, summary["mean"], summary["support"], jobs, _allocate)
        if "kept" in summary:
            raise voxels_needed("--min-overlap")
        return self._from_stored(store.cells(cell), None)

    def _from_stored(self, cells: Cells, fill: Fill | None) -> Cells:
        summary = self.summary
        places = np.flatnonzero(pool(summary["support"], cells.cell))
        means = pool(cells.mean, cells.cell).ravel().astype(np.float32)
        values = _allocate((len(places), self.shape[0]))
        for part, selected in _columns(cells, cells.rows.ravel()[places], summary["rows"]):
            if fill is not None:
                gapped = np.isin(places[part], fill.gaps.cells, kind="table")
                where = places[part][gapped]
                sums = selected[gapped].T + means[where]
                selected[gapped] = fill.filled(sums, np.arange(len(sums)), np.searchsorted(fill.gaps.cells, where)).T
            values[part] = selected - selected.mean(axis=1, dtype=float, keepdims=True)
        return Cells(values, cells.cell, summary["mean"], summary["support"])


def _allocate(shape: Sizes) -> np.ndarray:
    if 4 * prod(shape) <= _MOST_IN_MEMORY:
        return np.empty(shape, np.float32)
    require_disk(Path(tempfile.gettempdir()), 4 * prod(shape), "set TMPDIR to a folder with room")
    with tempfile.TemporaryFile() as handle:
        return np.asarray(np.memmap(handle, np.float32, "w+", shape=shape))
