"""Streaming images into the store, in parallel, picking up where a stopped run left off."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from skpd_cli.cohort import store
from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.reader import open_image, warn_of_doubts
from skpd_cli.cohort.images.recipe import Piece, Recipe, cut
from skpd_cli.cohort.images.scales import Level
from skpd_cli.cohort.images.space import Box, Space, union
from skpd_cli.model.cells import pool
from skpd_cli.model.rearrange import Shape
from skpd_cli.system.errors import InputError, plural
from skpd_cli.system.files import SCRATCH_SUFFIX, fingerprint, read_json, remove_if_empty, write_arrays, write_json
from skpd_cli.system.progress import log, progress

_PLAN, _JOURNAL, _POOLED = "plan.part", "journal.part", "pooled.part"


class _OutsideBoxError(Exception):
    """An image reaches past the box that a sample suggested."""


class Entry(NamedTuple):
    """What is known of one stored image."""

    checksum: int
    mass: float
    """The sum of its absolute values."""
    not_finite: int
    level: Level
    total: float


@dataclass(frozen=True)
class Stored:
    recipe: Recipe
    cell: Shape
    mean: np.ndarray
    support: np.ndarray
    records: list[Entry]
    digest: str


def ingest(
    reader: Reader,
    folder: Path,
    shape: Shape | None,
    normalize: str,
    mask_file: Path | None,
    prepare: Callable[[Shape], Shape],
) -> Stored:
    """Fill `folder` with the files of a store. `prepare` checks the grid's shape and gives the cell."""
    reader.report_strays()
    mask, lattice = _read_mask(mask_file, reader.source, reader.lattice), reader.lattice
    if lattice is None:
        recipe = Recipe(reader.source, Space(shape or reader.source.shape, np.eye(4)), False, normalize)
        return _fill(reader, folder, _masked(recipe, mask, mask_file), None, prepare)

    def attempt(box: Box) -> Stored:
        recipe = _masked(Recipe(reader.source, lattice.crop(box, shape), True, normalize), mask, mask_file)
        return _fill(reader, folder, recipe, None if mask else box, prepare)

    if mask is not None:
        return attempt(np.array(mask.box_in(lattice)))
    planned = _read_plan(folder).get("box")
    try:
        return attempt(np.array(planned) if planned else reader.likely_box())
    except _OutsideBoxError:
        return attempt(reader.whole_box())


def discard(folder: Path) -> None:
    """Remove what `ingest` left in `folder`, and the folder if that was all."""
    for path in list(folder.iterdir()):
        name = path.name[1:].rsplit(".", 2)[0] if path.match(f".*.*{SCRATCH_SUFFIX}") else path.name
        if name in (_PLAN, _JOURNAL, _POOLED) or store.is_store_file(name):
            path.unlink(missing_ok=True)
    remove_if_empty(folder)


def place_mask(path: Path, recipe: Recipe) -> np.ndarray | None:
    """A mask file as it would lie on a stored cohort's grid."""
    mask = _read_mask(path, recipe.source, recipe.source.upright() if recipe.spatial else None)
    return _masked(recipe, mask, path).mask


def _read_plan(folder: Path) -> dict[str, Any]:
    plan = read_json(folder / _PLAN) if (folder / _PLAN).exists() else None
    return plan if isinstance(plan, dict) else {}


def _read_mask(path: Path | None, source: Space, lattice: Space | None) -> Piece | None:
    if path is None:
        return None
    if lattice is not None:
        image = open_image(path)
        warn_of_doubts([image])
        values, affine = image.read(), image.affine
    else:
        try:
            values, affine = np.asarray(np.load(path, mmap_mode="r"), float), None
        except (OSError, ValueError, EOFError, TypeError):
            values, affine = np.empty(0), None
        if values.shape != source.shape:
            raise InputError(f"--mask {path} must be a .npy array of shape {source.shape}, like the images.")
    if not (values > 0).any():
        raise InputError(f"--mask {path} has no voxel above zero. Give another mask.")
    return cut(values > 0, affine, lattice)


def _masked(recipe: Recipe, mask: Piece | None, path: Path | None) -> Recipe:
    if mask is None:
        return recipe
    inside = recipe.place(mask) >= 0.5
    if not inside.any():
        raise InputError(f"--mask {path} keeps no voxel of the analysis grid. Use --shape native.")
    return replace(recipe, mask=inside)


def _fill(reader: Reader, folder: Path, recipe: Recipe, box: Box | None, prepare: Callable[[Shape], Shape]) -> Stored:
    n, shape = len(reader.images), recipe.target.shape
    cell = prepare(shape)
    plan = {"box": None if box is None else box.tolist(), "grid": recipe.target.to_json()}
    shapes = {store.IMAGES: (n, *shape), _POOLED: (n, *pool(np.zeros(shape, bool), cell).shape)}
    whole = all(store.map_array(folder / name, size) is not None for name, size in shapes.items())
    if _read_plan(folder) != plan or not whole or not (folder / _JOURNAL).exists():
        (folder / _PLAN).unlink(missing_ok=True)
        (folder / _JOURNAL).write_text("")
        for name, size in shapes.items():
            store.create_array(folder / name, size)
        write_json(folder / _PLAN, plan)
    images, pooled = (np.load(folder / name, mmap_mode="r") for name in (store.IMAGES, _POOLED))
    finished = _finished(folder / _JOURNAL)
    if finished:
        log.info("Resuming: %s already stored.", plural(len(finished), "image"))
    mean, support, records = np.zeros(shape), np.zeros(shape, bool), []
    overlap = np.zeros(shape, np.min_scalar_type(n))
    with (
        (folder / store.IMAGES).open("rb+") as image_file,
        (folder / _POOLED).open("rb+") as pooled_file,
        (folder / _JOURNAL).open("a", buffering=1) as journal,
        progress("Storing images", n) as advance,
        ExitStack() as workers,  # they stop before their files close
    ):

        def work(index: int) -> tuple[np.ndarray, Entry]:
            # The journal is only a hint: what it lists is used if the stored bytes still match.
            if index in finished and crc32(images[index]) == finished[index][0]:
                image, (_, not_finite, level, total) = np.array(images[index]), finished[index]
            else:
                piece = reader.piece(index)
                own = None if box is None or reader.lattice is None else piece.box_in(reader.lattice)
                if box is not None and own is not None and (union([box, own]) != box).any():
                    raise _OutsideBoxError
                image, not_finite, level = recipe.apply(piece, reader.images[index].name), piece.not_finite, piece.level
                total = recipe.total(piece, image)
                _write_row(image_file.fileno(), images.offset, index, image)
            _write_row(pooled_file.fileno(), pooled.offset, index, pool(image, cell))
            return image, Entry(crc32(image), float(np.abs(image).sum()), not_finite, level, total)

        for index, (image, record) in enumerate(workers.enter_context(closing(reader.each(work, range(n))))):
            if index == 0:
                first = image
            mean += image
            support |= image != first
            overlap += image != 0
            records.append(record)
            journal.write(
                " ".join(map(repr, [index, record.checksum, record.not_finite, *record.level, record.total])) + " .\n"
            )
            advance(1)
        os.fsync(image_file.fileno())
    if not support.any():
        raise InputError(f"All the images are the same as {reader.images[0].name}. Check --images and --mask.")
    mean /= n
    digest, unit = fingerprint([record.checksum for record in records]), (1,) * len(shape)
    path = folder / store.cells_name(cell)
    store.write_cells(path, digest, pooled, unit, pool(mean, cell), pool(support, cell), reader.jobs)
    mask = {} if recipe.mask is None else {"mask": recipe.mask}
    levels, totals = np.array([record.level for record in records]), np.array([record.total for record in records])
    write_arrays(
        folder / store.SUMMARY, mean=mean, support=support, overlap=overlap, levels=levels, totals=totals, **mask
    )
    return Stored(recipe, cell, mean, support, records, digest)


def _write_row(descriptor: int, offset: int, index: int, values: np.ndarray) -> None:
    rest, position = values.reshape(-1).view(np.uint8).data, offset + index * values.nbytes
    while rest:
        written = os.pwrite(descriptor, rest, position)
        rest, position = rest[written:], position + written


def _finished(journal: Path) -> dict[int, tuple[int, int, Level, float]]:
    finished = {}
    for line in journal.read_text(errors="replace").splitlines():
        with suppress(ValueError):  # a line that a kill cut short
            index, checksum, not_finite, typical, peak, balance, total, _ = line.split()
            level = Level(float(typical), float(peak), float(balance))
            finished[int(index)] = int(checksum), int(not_finite), level, float(total)
    return finished
