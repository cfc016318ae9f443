"""Streaming images into the files of a store, in parallel, picking up where a stopped run left off."""

import os
from contextlib import ExitStack, closing, suppress
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from skpd_cli.cohort.images.cuts import Cut
from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.images.scales import wildest
from skpd_cli.cohort.images.space import Box
from skpd_cli.cohort.repeats import find_repeats
from skpd_cli.cohort.store import image_store
from skpd_cli.cohort.store.pooled import PooledSums
from skpd_cli.cohort.store.survey import gather
from skpd_cli.cohort.store.tally import ImageEntry, Tally
from skpd_cli.domain.cells import Sizes, pool
from skpd_cli.system.errors import InputError, log, plural
from skpd_cli.system.files import write_arrays, write_at
from skpd_cli.system.progress import progress

LEDGER, TALLY = "journal.part", "tally.part"
_LEAST_UNSAVED, _MOST_UNSAVED = 8, 256  # images between two savings of the tally; the gap grows with the work done


class FilledStore(NamedTuple):
    recipe: Recipe
    cells: Path
    records: list[ImageEntry]
    digest: str


class Filling:
    """To resume, a ledger lists the images whose voxels are stored; with `cells_only`, the tally is saved."""

    def __init__(self, folder: Path, n: int, shape: Sizes, cells_only: bool) -> None:
        self.folder = folder
        self.n = n
        self.shape = shape
        self.cells_only = cells_only
        self.cell = image_store.default_cell(shape)
        self.pooled = PooledSums(folder, n, tuple(-(-size // k) for size, k in zip(shape, self.cell, strict=True)))
        self.cells = folder / image_store.cells_name(self.cell)
        self._gaps: dict[int, np.ndarray] = {}  # the cells that each subject lacks, as bits

    @property
    def most_disk(self) -> int:
        return self.pooled.most_disk + (0 if self.cells_only else 4 * self.n * prod(self.shape))

    def run(self, reader: Reader, recipe: Recipe, box: Box | None) -> FilledStore:
        """An image that reaches past `box` raises `OutsideBoxError`."""
        tally = self._saved_tally() if self.cells_only else None
        if tally is None:
            for path in (self.folder / TALLY, self.cells):
                path.unlink(missing_ok=True)
            self.pooled.create()
            tally = Tally.empty(self.shape, self.n)
        finished = {} if self.cells_only else self._finished()
        if tally.entries or finished:
            log.info("Resuming: %s already stored.", plural(len(tally.entries or finished), "image"))
        if len(tally.entries) < self.n:
            self._read(reader, recipe, box, tally, finished)
        if not tally.support.any():
            raise InputError(f"All the images are the same as {reader.images[0].name}. Check --images and --mask.")
        summary = tally.summary(self.n)
        summary["levels"] = np.array([entry.level for entry in tally.entries])
        summary["totals"] = np.array([entry.total for entry in tally.entries])
        summary |= recipe.to_arrays() | self._gap_arrays(reader, recipe, tally.entries)
        if self.cells_only:
            summary["checksums"] = np.array([entry.checksum for entry in tally.entries])
        if self.pooled.path.exists():
            mean, live = pool(summary["mean"], self.cell), pool(tally.support, self.cell)
            self.pooled.turn(self.cells, tally.digest, mean, live, reader.jobs)
        means = pool(summary["mean"], self.cell)[pool(tally.support, self.cell)]
        summary["owners"] = find_repeats(np.load(self.cells, mmap_mode="r"), means)
        write_arrays(self.folder / image_store.SUMMARY, **summary)
        return FilledStore(recipe, self.cells, tally.entries, tally.digest)

    def _gap_arrays(self, reader: Reader, recipe: Recipe, entries: list[ImageEntry]) -> dict[str, np.ndarray]:
        finder = recipe.finder
        if finder is None:
            return {}

        def find_again(index: int) -> None:
            self._note_gap(index, recipe.prepare(reader.piece(index), reader.images[index].name).gap)

        def cells_beyond(cut: Cut) -> np.ndarray:
            return pool(recipe.from_survey(finder.voxels_beyond(cut, recipe.survey.target.shape)), self.cell)

        before_the_stop = [index for index, entry in enumerate(entries) if entry.has_gap and index not in self._gaps]
        for _ in reader.each(find_again, before_the_stop):
            pass
        gaps = gather(self._gaps, [entry.cut for entry in entries], finder.limit, cells_beyond)
        return {} if gaps is None else gaps.to_arrays()

    def _note_gap(self, index: int, gap: np.ndarray | None) -> None:
        if gap is not None:
            self._gaps[index] = np.packbits(pool(gap, self.cell))

    def _saved_tally(self) -> Tally | None:
        """If the files beside it hold what it has counted: as sums, half turned, or as finished cells."""
        tally = Tally.read(self.folder / TALLY)
        if tally is None or self.pooled.is_whole:
            return tally if tally and self.pooled.checksum(len(tally.entries)) == tally.checksum else None
        shape = int(pool(tally.support, self.cell).sum()), self.n
        if image_store.map_cells(self.cells, shape, tally.digest, sealed=True) is not None:
            self.pooled.path.unlink(missing_ok=True)
            return tally
        return tally if len(tally.entries) == self.n and self.pooled.is_turning(shape) else None

    def _finished(self) -> dict[int, ImageEntry]:
        images, ledger = self.folder / image_store.IMAGES, self.folder / LEDGER
        if image_store.map_array(images, (self.n, *self.shape)) is None or not ledger.exists():
            ledger.write_text("")
            image_store.create_array(images, (self.n, *self.shape))
        finished = {}
        for line in ledger.read_text(errors="replace").splitlines():
            with suppress(ValueError, TypeError):  # a line that a kill cut short
                index, *numbers, _ = line.split()
                finished[int(index)] = ImageEntry.from_numbers([float(number) for number in numbers])
        return finished

    def _read(
        self, reader: Reader, recipe: Recipe, box: Box | None, tally: Tally, finished: dict[int, ImageEntry]
    ) -> None:
        with ExitStack() as stack:
            sums_file = stack.enter_context(self.pooled.path.open("rb+")).fileno()
            if not self.cells_only:
                images = np.load(self.folder / image_store.IMAGES, mmap_mode="r")
                image_file = stack.enter_context((self.folder / image_store.IMAGES).open("rb+")).fileno()
                ledger = stack.enter_context((self.folder / LEDGER).open("a", buffering=1))

            def work(index: int) -> tuple[np.ndarray, np.ndarray, ImageEntry]:
                # The ledger is only a hint: what it lists is used if the stored bytes still match.
                if index in finished and crc32(images[index]) == finished[index].checksum:
                    image = np.array(images[index])
                    entry = finished[index]
                else:
                    piece = reader.piece(index, box)
                    image, gap, cut = recipe.prepare(piece, reader.images[index].name)
                    self._note_gap(index, gap)
                    mass = float(np.abs(image).sum())
                    total = recipe.total(piece, image)
                    has_gap = gap is not None
                    entry = ImageEntry(
                        crc32(image.data), mass, piece.not_finite, piece.level, total, has_gap, wildest(image), cut
                    )
                    if not self.cells_only:
                        write_at(image_file, images.offset + index * image.nbytes, image)
                sums = pool(image, self.cell)
                self.pooled.write(sums_file, index, sums)
                return image, sums, entry

            saved = len(tally.entries)
            advance = stack.enter_context(progress("Storing images", self.n, saved))
            results = stack.enter_context(closing(reader.each(work, range(saved, self.n))))  # it ends before the files
            for count, (image, sums, entry) in enumerate(results, saved + 1):
                tally.add(image)
                tally.entries.append(entry)
                tally.checksum = crc32(sums.data, tally.checksum)
                if not self.cells_only:
                    ledger.write(" ".join(map(repr, [count - 1, *entry.numbers()])) + " .\n")
                elif count == self.n or count - saved >= min(_LEAST_UNSAVED + saved // 8, _MOST_UNSAVED):
                    os.fsync(sums_file)
                    tally.write(self.folder / TALLY)
                    saved = count
                advance(1)
            if not self.cells_only:
                os.fsync(image_file)
