"""The images of a new cohort: those in the run folder if they are the same, else stored afresh beside them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.masks import check_masks, labelled, ringing
from skpd_cli.cohort.images.reader import MAX_VOXELS, warn_of_doubts
from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.images.registration import name_against_header, require_one_space
from skpd_cli.cohort.images.scales import mixed_scales, wild_voxels
from skpd_cli.cohort.quality import flag_subjects, look_like_lesions
from skpd_cli.cohort.store.filling import FilledStore, Filling
from skpd_cli.cohort.store.image_store import SUMMARY, ImageStore
from skpd_cli.cohort.store.ingest import ingest
from skpd_cli.cohort.store.selection import SELECTION, select
from skpd_cli.cohort.store.stamps import Sources
from skpd_cli.cohort.study import Study
from skpd_cli.domain.cells import Sizes
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.transaction import Transaction
from skpd_cli.run.links import Source
from skpd_cli.run.records.cohort import CohortRecord, StoreLink
from skpd_cli.system.errors import DamagedError, InputError, log, plural
from skpd_cli.system.files import SCRATCH_SUFFIX, read_arrays, require_disk
from skpd_cli.system.parallel import single_blas_thread

ROUNDING = 1e-5  # a smaller relative difference between sums of float32 images is no difference
_MOST_AXES = 7  # NIfTI's limit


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
    link: StoreLink | None = None
    selection: dict[str, np.ndarray] | None = None  # for another folder's store: the summary of this cohort's subjects

    @property
    def are_lesions(self) -> bool:
        """Judged by the whole store where a selection has no counts, as with `--store cells`."""
        if self.selection and "overlap" in self.selection:
            return look_like_lesions(self.selection, len(self.selection["rows"]))
        return "overlap" in self.store.summary and look_like_lesions(self.store.summary, self.store.shape[0])


def has_same_images(old: CohortRecord, sources: Sources | None, force: bool) -> bool | None:
    """None if only storing them can tell. Sizes and times save reading the files, but `force` trusts only the bytes."""
    if sources is None:
        return False if old.store is None else None
    if old.sources_digest is not None:
        return (not force and old.images_key == sources.stamp) or old.sources_digest == sources.digest
    if old.images_key != sources.released_stamp:
        return False
    return True if sources.released_stamp_covers_all and not force else None


def first_digest(old: CohortRecord, folder: Path, stored: StoredImages) -> str | None:
    """The digest by which the results in `folder` know these images, if it is not the one that they have now.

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
    return bool(np.abs(old["mean"] - new["mean"]).max() <= ROUNDING * np.abs(new["mean"]).max())


def reuse(cohort: Cohort, sources: Sources, ids: Sequence[str], force: bool, totals: bool) -> StoredImages | None:
    """None if the store is damaged, lacks the `totals` that are needed, or its flags name the subjects otherwise."""
    old = cohort.record
    store = old.store_in(cohort.folder)
    try:
        recipe = Recipe.from_json(cohort.info, store.summary)
        if cohort.variables["ids"].tolist() != list(ids) or (totals and "totals" not in store.summary):
            return None
        if force or store.cells_only:
            store.verify()
        elif not store.images.size:
            return None
    except DamagedError:
        return None
    stamp = old.images_key if old.sources_digest is None else sources.stamp
    return StoredImages(store, recipe, old.resampled, store.digest, stamp, old.sources_digest, old.flags, old.notes)


def store_images(
    transaction: Transaction, sources: Sources, ids: Sequence[str], cells_only: bool, check: Callable[[Sizes], object]
) -> StoredImages:
    """`check` may refuse the grid before any image is stored."""
    run = transaction.run

    def check_grid(grid: Sizes) -> None:
        if prod(grid) > MAX_VOXELS or len(grid) > _MOST_AXES:
            limit = f"{MAX_VOXELS:,} voxels and {_MOST_AXES} axes"
            raise InputError(f"A grid of {grid} is past the limit of {limit}. Use a smaller --shape.")
        check(grid)

    def prepare(grid: Sizes) -> None:
        check_grid(grid)
        transaction.discard_stagings(but=folder)
        for scratch in folder.glob(f".*{SCRATCH_SUFFIX}"):
            scratch.unlink()
        reserved = sum(path.stat().st_blocks * 512 for path in folder.glob("*"))
        full, least = (Filling(folder, len(ids), grid, only).most_disk for only in (False, True))
        offer = "" if cells_only else f"add --store cells, which needs {least / 1e9:.2f} GB, or "
        require_disk(run.root, (least if cells_only else full) - reserved, f"{offer}use a smaller --shape")
        folder.mkdir(exist_ok=True)

    if sources.shape is not None:
        check_grid(sources.shape)
    if not sources.registered:
        require_one_space(sources.images)
    # Both are taken first, so that a file that changes while it is read counts as changed the next time.
    stamp = sources.stamp
    folder = transaction.take_up_staging(sources.digest)
    if sources.shape is not None:
        prepare(sources.shape)
    notes = warn_of_doubts(sources.images)
    with single_blas_thread():
        stored = ingest(sources, folder, cells_only, prepare)
        flags = flag_subjects(ids, stored, np.load(stored.cells, mmap_mode="r"))
    affected = [record.not_finite for record in stored.records if record.not_finite and not record.has_gap]
    if affected:
        notes.append(f"{plural(sum(affected), 'NaN or infinite voxel')} in {plural(len(affected), 'image')} set to 0.")
        log.warning(notes[-1])
    store = ImageStore(folder, (len(ids), *stored.recipe.target.shape), stored.digest, cells_only)
    wild = wild_voxels(ids, [0 if record.level.is_mask else record.wildest for record in stored.records])
    conflict = None if sources.registered else name_against_header(sources.images)
    for note in filter(None, [_check_masks(ids, stored), _doubt_of_values(ids, stored, store.summary), wild, conflict]):
        notes.append(note)
        log.warning(note)
    transaction.take_store(folder)
    resampled = sources.shape is not None
    return StoredImages(store, stored.recipe, resampled, stored.digest, stamp, sources.digest, flags, notes)


def _doubt_of_values(ids: Sequence[str], stored: FilledStore, summary: dict[str, np.ndarray]) -> str | None:
    levels = [entry.level for entry in stored.records]
    are_lesions = look_like_lesions(summary, len(ids))
    has_one_value = all(level.is_mask for level in levels if level.peak)  # if so, --normalize max is the remedy
    labels = labelled(ids, levels) if are_lesions else None
    if labels and not has_one_value:
        return labels
    if stored.recipe.normalize != "none":
        return None
    masses = np.array([entry.mass for entry in stored.records])
    faint = None if are_lesions else ringing(levels, masses, summary["mean"], summary["overlap"])
    return mixed_scales(ids, levels) or labels or faint


def _check_masks(ids: Sequence[str], stored: FilledStore) -> str | None:
    recipe = stored.recipe
    if not recipe.spatial or recipe.normalize == "zscore":
        return None
    levels = [entry.level for entry in stored.records]
    volumes = np.array([entry.total for entry in stored.records])
    if recipe.normalize == "none":
        volumes /= [level.peak or 1 for level in levels]
    return check_masks(ids, levels, volumes, prod(recipe.source.shape) * abs(np.linalg.det(recipe.source.affine)))


def from_source(source: Source, study: Study, reader: Path) -> StoredImages:
    """The study's images in another folder's store, which is only read."""
    record = source.record
    store = source.store
    places = {subject["file"]: row for row, subject in enumerate(source.subjects)}
    rows = np.array([places[file] for file in study.files])
    selection, digest = select(store, rows)
    ids = {source.subjects[row]["id"] for row in rows}
    flags = {kind: [who for who in listed if ids & set(who.split(" = "))] for kind, listed in record.flags.items()}
    flags = {kind: who for kind, who in flags.items() if who}
    link = source.link(reader)
    return StoredImages(store, source.recipe, record.resampled, digest, "", None, flags, record.notes, link, selection)
