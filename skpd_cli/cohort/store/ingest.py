"""From image files to a store: the crop box, the mask, and the staging folder's files."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.conversion import Conversion
from skpd_cli.cohort.images.gaps import sampled
from skpd_cli.cohort.images.pieces import OutsideBoxError, Reader
from skpd_cli.cohort.images.reader import open_image, warn_of_doubts
from skpd_cli.cohort.images.recipe import Piece, Recipe, cut
from skpd_cli.cohort.images.registration import require_aligned
from skpd_cli.cohort.images.space import Box, Space, resample
from skpd_cli.cohort.store.filling import LEDGER, TALLY, FilledStore, Filling
from skpd_cli.cohort.store.image_store import IMAGES, is_cells_file, is_store_file
from skpd_cli.cohort.store.pooled import POOLED, TURNING
from skpd_cli.cohort.store.stamps import Sources
from skpd_cli.cohort.surfaces.parcels import read_marks, with_other_side
from skpd_cli.domain.cells import Sizes
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import SCRATCH_SUFFIX, read_json, remove_if_empty, write_json

_PLAN = "plan.part"
_LAYOUT = 3  # of the ledger and the tally. What another release left half done is begun again.


def ingest(sources: Sources, folder: Path, cells_only: bool, prepare: Callable[[Sizes], None]) -> FilledStore:
    """Fill `folder` with the files of a store. `prepare` may refuse the analysis grid's shape."""
    reader = Reader(sources.images, sources.jobs)
    lattice = reader.lattice
    plain = Recipe(reader.source, reader.source, lattice is not None, sources.normalize, cortex=sources.cortex)
    mask = _read_mask(sources.mask, plain, lattice)
    reader.conversion = read_conversion(sources.binarize, sources.normalize_by, plain, lattice)

    def fill(target: Space, box: Box | None = None) -> FilledStore:
        recipe = _masked(replace(plain, target=target, conversion=reader.conversion), mask, sources.mask)
        prepare(target.shape)
        corners = None if box is None else box.tolist()
        plan = {"box": corners, "grid": target.to_json(), "cells": cells_only, "layout": _LAYOUT}
        if _read_plan(folder) != plan:
            _empty(folder)
            write_json(folder / _PLAN, plan)
        if recipe.seeks_gaps:
            recipe = _taught(recipe, reader, sources.registered)
        return Filling(folder, len(reader.images), target.shape, cells_only).run(reader, recipe, box)

    if lattice is None:
        return fill(Space(sources.shape or reader.source.shape, np.eye(4)))
    if mask is not None:
        return fill(lattice.crop(np.array(mask.box_in(lattice)), sources.shape))
    box = np.array(_read_plan(folder).get("box") or reader.likely_box())
    try:
        return fill(lattice.crop(box, sources.shape), box)
    except OutsideBoxError:
        box = reader.whole_box()
        return fill(lattice.crop(box, sources.shape), box)


def _taught(recipe: Recipe, reader: Reader, registered: bool) -> Recipe:
    scans = list(reader.each(lambda index: recipe.scan(reader.glance(index)), sampled(len(reader.images))))
    if recipe.spatial and not registered:
        require_aligned(scans, recipe.survey.target, reader.images[0].name)
    return recipe.taught(scans)


def can_resume(folder: Path) -> bool:
    return any(path.name in (IMAGES, POOLED) or is_cells_file(path.name) for path in folder.iterdir())


def discard(folder: Path) -> None:
    """Remove what `ingest` left in `folder`, and the folder if that was all."""
    _empty(folder)
    remove_if_empty(folder)


def _empty(folder: Path) -> None:
    for path in sorted(folder.iterdir(), key=lambda path: path.name != _PLAN):  # the plan vouches for the rest
        name = path.name[1:].rsplit(".", 2)[0] if path.match(f".*.*{SCRATCH_SUFFIX}") else path.name
        if name in (_PLAN, LEDGER, TALLY, POOLED, TURNING) or is_store_file(name):
            path.unlink(missing_ok=True)


def place_mask(path: Path, recipe: Recipe) -> np.ndarray | None:
    """A mask file as it would lie on a stored cohort's analysis grid."""
    mask = _read_mask(path, recipe, recipe.source.upright() if recipe.spatial else None)
    return _masked(recipe, mask, path).mask


def read_conversion(threshold: float | None, path: Path | None, recipe: Recipe, lattice: Space | None) -> Conversion:
    """`path` is that of the reference region."""
    region = _read_mask(path, recipe, lattice, "--normalize-by")
    if path is None or region is None or region.values is None:
        return Conversion(threshold)
    if lattice is None or region.space is None:
        return Conversion(threshold, path.name, region.values > 0)
    space = lattice.crop(np.array(region.box_in(lattice)))
    inside = resample(region.values, region.space, space) >= 0.5
    if not inside.any():
        raise InputError(f"--normalize-by {path} holds no whole voxel of the images. Give a larger region.")
    return Conversion(threshold, path.name, inside, space.affine)


def _read_plan(folder: Path) -> dict[str, Any]:
    plan = read_json(folder / _PLAN) if (folder / _PLAN).exists() else None
    return plan if isinstance(plan, dict) else {}


def _read_mask(path: Path | None, recipe: Recipe, lattice: Space | None, option: str = "--mask") -> Piece | None:
    if path is None:
        return None
    affine = None
    source = recipe.source
    if recipe.cortex is not None:
        values = read_marks(with_other_side(path), recipe.cortex, option).values[0]
    elif lattice is not None:
        image = open_image(path)
        warn_of_doubts([image])
        values = image.read()
        affine = image.affine
    else:
        values = np.empty(0)
        with suppress(OSError, ValueError, EOFError, TypeError):
            values = np.asarray(np.load(path, mmap_mode="r"), float)
        if values.shape != source.shape:
            raise InputError(f"{option} {path} must be a .npy array of shape {source.shape}, like the images.")
    if not (values > 0).any():
        raise InputError(f"{option} {path} has no voxel above zero. Give another mask.")
    return cut(values > 0, affine, lattice)


def _masked(recipe: Recipe, mask: Piece | None, path: Path | None) -> Recipe:
    if mask is None:
        return recipe
    inside = recipe.place(mask) >= 0.5
    if not inside.any():
        raise InputError(f"--mask {path} keeps no voxel of the analysis grid. Use --shape native.")
    return replace(recipe, mask=inside)
