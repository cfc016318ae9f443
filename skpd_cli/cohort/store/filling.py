"""Streaming images on one grid into the files of a store, in parallel, picking up where a stopped run left off."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from math import prod
from pathlib import Path

import numpy as np
from isal.isal_zlib import crc32

from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.recipe import Piece, Recipe
from skpd_cli.cohort.store import image_store
from skpd_cli.cohort.store.pooled import Pooled
from skpd_cli.cohort.store.tally import Entry, Tally
from skpd_cli.model.cells import pool
from skpd_cli.model.rearrange import Shape
from skpd_cli.system.errors import InputError, plural
from skpd_cli.system.files import fingerprint, write_arrays, write_at
from skpd_cli.system.progress import log, progress

JOURNAL, TALLY = "journal.part", "tally.part"
_MOST_UNSAVED = 256


class Filling:
    """To resume, a journal lists the images whose voxels are stored; with `cells_only`, the tally is saved."""

    def __init__(self, folder: Path, n: int, shape: Shape, cells_only: bool) -> None:
        self.folder, self.n, self.shape, self.cells_only = folder, n, shape, cells_only
        self.cell = image_store.default_cell(shape)
        self.pooled = Pooled(folder, n, tuple(-(-size // side) for size, side in zip(shape, self.cell, strict=True)))
        self.cells = folder / image_store.cells_name(self.cell)

    @property
    def most_disk(self) -> int:
        return self.pooled.most_disk + 4 * self.n * prod(self.shape) * (not self.cells_only)

    def run(self, reader: Reader, recipe: Recipe, check: Callable[[Piece], None]) -> tuple[list[Entry], str]:
        """Each image's entry, and the store's digest. `check` may refuse an image."""
        tally = self._saved_tally() if self.cells_only else None
        if tally is None:
            for path in (self.folder / TALLY, self.cells):
                path.unlink(missing_ok=True)
            self.pooled.create()
            tally = Tally.empty(self.shape, self.n)
        finished = {} if self.cells_only else self._finished()
        if count := len(tally.entries) or len(finished):
            log.info("Resuming: %s already stored.", plural(count, "image"))
        if len(tally.entries) < self.n:
            self._read(reader, recipe, check, tally, finished)
        if not tally.support.any():
            raise InputError(f"All the images are the same as {reader.images[0].name}. Check --images and --mask.")
        summary, checksums = tally.summary(), [entry.checksum for entry in tally.entries]
        if self.pooled.path.exists():
            mean, live = pool(summary["mean"], self.cell), pool(tally.support, self.cell)
            self.pooled.turn(self.cells, fingerprint(checksums), mean, live, reader.jobs)
        summary |= {} if recipe.mask is None else {"mask": recipe.mask}
        summary |= {"checksums": np.array(checksums)} if self.cells_only else {}
        write_arrays(self.folder / image_store.SUMMARY, **summary)
        return tally.entries, fingerprint(checksums)

    def _saved_tally(self) -> Tally | None:
        """If the files beside it hold what it has counted: as sums, half turned, or as finished cells."""
        tally = Tally.read(self.folder / TALLY)
        if tally is None or self.pooled.is_whole:
            return tally if tally and self.pooled.checksum(len(tally.entries)) == tally.checksum else None
        live, digest = pool(tally.support, self.cell), fingerprint([entry.checksum for entry in tally.entries])
        if image_store.map_cells(self.cells, (int(live.sum()), self.n), digest, sealed=True) is not None:
            self.pooled.path.unlink(missing_ok=True)
            return tally
        return tally if len(tally.entries) == self.n and self.pooled.is_turning(live) else None

    def _finished(self) -> dict[int, Entry]:
        images, journal, finished = self.folder / image_store.IMAGES, self.folder / JOURNAL, {}
        if image_store.map_array(images, (self.n, *self.shape)) is None or not journal.exists():
            journal.write_text("")
            image_store.create_array(images, (self.n, *self.shape))
        for line in journal.read_text(errors="replace").splitlines():
            with suppress(ValueError):  # a line that a kill cut short
                index, *numbers, _ = line.split()
                finished[int(index)] = Entry.from_numbers([float(number) for number in numbers])
        return finished

    def _read(
        self, reader: Reader, recipe: Recipe, check: Callable[[Piece], None], tally: Tally, finished: dict[int, Entry]
    ) -> None:
        with ExitStack() as stack:
            sums_file = stack.enter_context(self.pooled.path.open("rb+")).fileno()
            if not self.cells_only:
                images = np.load(self.folder / image_store.IMAGES, mmap_mode="r")
                image_file = stack.enter_context((self.folder / image_store.IMAGES).open("rb+")).fileno()
                journal = stack.enter_context((self.folder / JOURNAL).open("a", buffering=1))

            def work(index: int) -> tuple[np.ndarray, np.ndarray, Entry]:
                # The journal is only a hint: what it lists is used if the stored bytes still match.
                if index in finished and crc32(images[index]) == finished[index].checksum:
                    image, entry = np.array(images[index]), finished[index]
                else:
                    check(piece := reader.piece(index))
                    image = recipe.apply(piece, reader.images[index].name)
                    mass, total = float(np.abs(image).sum()), recipe.total(piece, image)
                    entry = Entry(crc32(image.data), mass, piece.not_finite, piece.level, total)
                    if not self.cells_only:
                        write_at(image_file, images.offset + index * image.nbytes, image)
                self.pooled.write(sums_file, index, sums := pool(image, self.cell))
                return image, sums, entry

            saved = len(tally.entries)
            advance = stack.enter_context(progress("Storing images", self.n, saved))
            results = stack.enter_context(closing(reader.each(work, range(saved, self.n))))  # it ends before the files
            for count, (image, sums, entry) in enumerate(results, saved + 1):
                tally.add(image, sums, entry)
                if not self.cells_only:
                    journal.write(" ".join(map(repr, [count - 1, *entry.numbers()])) + " .\n")
                elif count == self.n or count - saved >= min(8 + saved // 8, _MOST_UNSAVED):
                    os.fsync(sums_file)
                    tally.write(self.folder / TALLY)
                    saved = count
                advance(1)
            if not self.cells_only:
                os.fsync(image_file)
