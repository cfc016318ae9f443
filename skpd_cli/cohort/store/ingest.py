"""From image files to a store: the crop box, the mask, and the staging folder's files."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.reader import open_image, warn_of_doubts
from skpd_cli.cohort.images.recipe import Piece, Recipe, cut
from skpd_cli.cohort.images.space import Box, Space, union
from skpd_cli.cohort.store import image_store
from skpd_cli.cohort.store.filling import JOURNAL, TALLY, Filling
from skpd_cli.cohort.store.pooled import POOLED, TURNING
from skpd_cli.cohort.store.stamps import Sources
from skpd_cli.cohort.store.tally import Entry
from skpd_cli.model.rearrange import Shape
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import SCRATCH_SUFFIX, read_json, remove_if_empty, write_json

_PLAN = "plan.part"


class _OutsideBoxError(Exception):
    """An image reaches past the box that a sample suggested."""


@dataclass(frozen=True)
class Stored:
    recipe: Recipe
    cells: Path
    records: list[Entry]
    digest: str


def ingest(sources: Sources, folder: Path, cells_only: bool, prepare: Callable[[Shape], None]) -> Stored:
    """Fill `folder` with the files of a store. `prepare` may refuse the grid's shape."""
    reader, shape, normalize = Reader(sources.images, sources.jobs), sources.shape, sources.normalize
    reader.report_strays()
    mask, lattice = _read_mask(sources.mask, reader.source, reader.lattice), reader.lattice

    def fill(recipe: Recipe, box: Box | None) -> Stored:
        def check(piece: Piece) -> None:
            own = None if box is None or lattice is None else piece.box_in(lattice)
            if box is not None and own is not None and (union([box, own]) != box).any():
                raise _OutsideBoxError

        recipe = _masked(recipe, mask, sources.mask)
        prepare(recipe.target.shape)
        plan = {"box": None if box is None else box.tolist(), "grid": recipe.target.to_json(), "cells": cells_only}
        if _read_plan(folder) != plan:
            _empty(folder)
            write_json(folder / _PLAN, plan)
        filling = Filling(folder, len(reader.images), recipe.target.shape, cells_only)
        return Stored(recipe, filling.cells, *filling.run(reader, recipe, check))

    if lattice is None:
        return fill(Recipe(reader.source, Space(shape or reader.source.shape, np.eye(4)), False, normalize), None)

    def attempt(box: Box) -> Stored:
        return fill(Recipe(reader.source, lattice.crop(box, shape), True, normalize), None if mask else box)

    if mask is not None:
        return attempt(np.array(mask.box_in(lattice)))
    planned = _read_plan(folder).get("box")
    try:
        return attempt(np.array(planned) if planned else reader.likely_box())
    except _OutsideBoxError:
        return attempt(reader.whole_box())


def can_resume(folder: Path) -> bool:
    return any(
        path.name in (image_store.IMAGES, POOLED) or image_store.is_cells_file(path.name) for path in folder.iterdir()
    )


def discard(folder: Path) -> None:
    """Remove what `ingest` left in `folder`, and the folder if that was all."""
    _empty(folder)
    remove_if_empty(folder)


def _empty(folder: Path) -> None:
    for path in sorted(folder.iterdir(), key=lambda path: path.name != _PLAN):
        name = path.name[1:].rsplit(".", 2)[0] if path.match(f".*.*{SCRATCH_SUFFIX}") else path.name
        if name in (_PLAN, JOURNAL, TALLY, POOLED, TURNING) or image_store.is_store_file(name):
            path.unlink(missing_ok=True)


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
