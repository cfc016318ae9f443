"""The images of a new cohort: those in the run folder if they are the same, else stored afresh beside them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from math import prod
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.reader import MAX_VOXELS, warn_of_doubts
from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.images.scales import mixed_scales
from skpd_cli.cohort.quality import flag_subjects
from skpd_cli.cohort.store.filling import Filling
from skpd_cli.cohort.store.image_store import SUMMARY, ImageStore
from skpd_cli.cohort.store.ingest import discard, ingest
from skpd_cli.cohort.store.selection import SELECTION, select
from skpd_cli.cohort.store.stamps import Sources
from skpd_cli.cohort.study import Study
from skpd_cli.model.rearrange import Shape
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.transaction import Transaction
from skpd_cli.run.links import Source
from skpd_cli.run.records import CohortRecord, StoreLink
from skpd_cli.system.errors import DamagedError, InputError, plural
from skpd_cli.system.files import SCRATCH_SUFFIX, read_arrays, require_disk
from skpd_cli.system.parallel import single_blas_thread
from skpd_cli.system.progress import log

_ROUNDING = 1e-5


class Likeness(Enum):
    SAME = auto()
    OTHER = auto()
    UNKNOWN = auto()
    """Only storing them again can tell."""


@dataclass(frozen=True)
class StoredImages:
    """Where a store is, and what `cohort.json` says of it."""

    store: ImageStore
    recipe: Recipe
    resampled: bool
    digest: str
    stamp: str
    sources_digest: str | None
    flags: dict[str, list[str]]
    notes: list[str]
    fresh: bool = False
    """Whether the notes were just logged."""
    link: StoreLink | None = None
    selection: dict[str, np.ndarray] | None = None
    """For another folder's store: the summary of this cohort's subjects."""


def compare(old: CohortRecord, sources: Sources, force: bool) -> Likeness:
    """Sizes and times save reading the files, but `force` trusts only their bytes."""
    if old.sources_digest is not None:
        same = (not force and old.images_key == sources.stamp) or old.sources_digest == sources.digest
        return Likeness.SAME if same else Likeness.OTHER
    if old.images_key != sources.released_stamp:
        return Likeness.OTHER
    return Likeness.SAME if sources.released_stamp_covers_all and not force else Likeness.UNKNOWN


def first_digest(old: CohortRecord, folder: Path, stored: StoredImages) -> str | None:
    """The digest by which the results in `folder` know these images, if that is not their own.

    Another processor or release rounds the same files differently, which is no reason to give up the results.
    """
    if stored.digest == old.images_digest:
        return old.first_digest
    if old.store and stored.link and stored.selection:
        rows = read_arrays(folder / SELECTION).get("rows", np.empty(0))
        same = old.store.key == stored.link.key and np.array_equal(rows, stored.selection["rows"])
    else:
        same = stored.sources_digest is not None and stored.sources_digest == old.sources_digest
        same = same and _alike(read_arrays(folder / SUMMARY), stored.store.summary)
    return (old.first_digest or old.images_digest) if same else None


def _alike(old: dict[str, np.ndarray], new: dict[str, np.ndarray]) -> bool:
    if "mean" not in old or not np.array_equal(old.get("support", []), new["support"]):
        return False
    return bool(np.abs(old["mean"] - new["mean"]).max() <= _ROUNDING * np.abs(new["mean"]).max())


def reuse(cohort: Cohort, sources: Sources, ids: Sequence[str], force: bool, totals: bool) -> StoredImages | None:
    """None if the store is damaged, lacks the `totals` that are needed, or its flags name the subjects otherwise."""
    try:
        own = cohort.own_store
        recipe = Recipe.from_json(cohort.info, own.summary.get("mask"))
        if (
            not (own.verify() if own.cells_only else own.images.size)
            or cohort.variables["ids"].tolist() != list(ids)
            or (totals and "totals" not in own.summary)
        ):
            return None
        if force and not own.cells_only:
            own.verify()
    except DamagedError:
        return None
    old = cohort.record
    stamp = old.images_key if old.sources_digest is None else sources.stamp
    return StoredImages(own, recipe, old.resampled, old.images_digest, stamp, old.sources_digest, old.flags, old.notes)


def store_images(
    transaction: Transaction, sources: Sources, ids: Sequence[str], cells_only: bool, check: Callable[[Shape], object]
) -> StoredImages:
    """`check` may refuse the grid before any image is stored."""
    run = transaction.run

    def check_grid(grid: Shape) -> None:
        if prod(grid) > MAX_VOXELS or len(grid) > 7:
            raise InputError(
                f"A grid of {grid} is past the limit of {MAX_VOXELS:,} voxels and 7 axes. Use a smaller --shape."
            )
        check(grid)

    def prepare(grid: Shape) -> None:
        check_grid(grid)
        for other in run.stagings():
            if other != folder:
                discard(other)
        for scratch in folder.glob(f".*{SCRATCH_SUFFIX}"):
            scratch.unlink()
        claimed = sum(path.stat().st_blocks * 512 for path in folder.glob("*"))
        full, least = (Filling(folder, len(ids), grid, only).most_disk for only in (False, True))
        offer = "" if cells_only else f"add --store cells, which needs {least / 1e9:.2f} GB, or "
        require_disk(run.root, (least if cells_only else full) - claimed, f"{offer}use a smaller --shape")
        folder.mkdir(exist_ok=True)

    if sources.shape is not None:
        check_grid(sources.shape)
    # Both are taken first, so that a file that changes while it is read counts as changed the next time.
    stamp, folder = sources.stamp, run.staging(sources.digest)
    if sources.shape is not None:
        prepare(sources.shape)
    notes = warn_of_doubts(sources.images)
    with single_blas_thread():
        stored = ingest(sources, folder, cells_only, prepare)
        flags = flag_subjects(ids, stored, np.load(stored.cells, mmap_mode="r"))
    if affected := [record.not_finite for record in stored.records if record.not_finite]:
        notes.append(f"{plural(sum(affected), 'NaN or infinite voxel')} in {plural(len(affected), 'image')} set to 0.")
        log.warning(notes[-1])
    if sources.normalize == "none" and (doubt := mixed_scales(ids, [record.level for record in stored.records])):
        notes.append(doubt)
        log.warning(doubt)
    transaction.take_store(folder)
    own = ImageStore(folder, (len(ids), *stored.recipe.target.shape), stored.digest, cells_only)
    return StoredImages(
        own, stored.recipe, sources.shape is not None, stored.digest, stamp, sources.digest, flags, notes, True
    )


def from_source(source: Source, study: Study, reader: Path) -> StoredImages:
    """The study's images in another folder's store, which is only read."""
    record, places = source.record, {file: row for row, file in enumerate(source.files())}
    rows, own = np.array([places[file] for file in study.files]), source.store
    selection, digest = select(own, rows)
    ids = set(Cohort.at(own.folder, record).variables["ids"][rows].tolist())
    flags = {kind: [who for who in listed if ids & set(who.split(" = "))] for kind, listed in record.flags.items()}
    flags, link = {kind: who for kind, who in flags.items() if who}, source.link(reader)
    return StoredImages(
        own, source.recipe, record.resampled, digest, "", None, flags, record.notes, False, link, selection
    )
