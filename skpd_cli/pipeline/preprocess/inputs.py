"""What `preprocess` and `fit` are given, and the studies that the table makes of it. No image is read here."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import isfinite
from pathlib import Path

from skpd_cli.cohort.images.recipe import NORMALIZATIONS
from skpd_cli.cohort.images.sources import find_images
from skpd_cli.cohort.matching import listed_images
from skpd_cli.cohort.matching.ids import id_key
from skpd_cli.cohort.matching.joining import join_tables
from skpd_cli.cohort.pairing import Listing
from skpd_cli.cohort.quality import least_overlap
from skpd_cli.cohort.study import Roles, Study, assemble
from skpd_cli.cohort.surfaces.meshes import mesh_paths, own_mesh
from skpd_cli.cohort.tables.table import Table, is_id_name, read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.domain.cells import Sizes
from skpd_cli.domain.mesh import Cortex
from skpd_cli.kronecker.settings import Options
from skpd_cli.run.links import Source
from skpd_cli.system.errors import InputError

DEFAULT_SHAPE = (80, 96, 80)
STORES = ("full", "cells")


@dataclass(frozen=True, kw_only=True)
class Inputs(Roles):
    """The options of `skpd preprocess`. `shape` is sizes, "native", or None for the default."""

    outcome: Path | str
    further_tables: Sequence[Path | str] = ()  # joined to `outcome` by ID
    images: Sequence[str | Path] = ()
    images_from: Path | str | None = None
    ids: Path | str | None = None
    missing: Sequence[str] = ()
    recode: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    shape: Sequence[int] | str | None = None
    mask: Path | str | None = None
    normalize: str = "none"
    adjust: str | None = None
    real: Sequence[str] = ()
    adjust_total: bool = False
    min_overlap: int | str | None = None
    cohort: Path | str | None = None
    store: str | None = None
    space: str | None = None
    binarize: float | None = None
    normalize_by: Path | str | None = None
    mesh: Path | str | Sequence[Path | str] | None = None

    @property
    def meshes(self) -> list[Path]:
        return [] if self.mesh is None else mesh_paths(self.mesh)

    @property
    def threshold(self) -> float | None:
        return None if self.binarize is None else float(self.binarize)

    @property
    def reference_region(self) -> Path | None:
        return None if self.normalize_by is None else Path(self.normalize_by)

    @property
    def text_files(self) -> list[Path | str]:
        """The tables, lists and meshes that are read."""
        return [self.outcome, *self.further_tables, *filter(None, [self.images_from, self.ids]), *self.meshes]

    @property
    def rules(self) -> Rules:
        return Rules(list(self.missing), list(self.recode), self.decimal, list(self.real))


@dataclass(frozen=True)
class CohortRequest:
    """With several `scores`, `study` is everyone whom any of them needs."""

    inputs: Inputs
    study: Study
    scores: Sequence[Study] = ()
    source: Source | None = None  # where the images are stored already

    @property
    def cortex(self) -> Cortex | None:
        return self.source.recipe.cortex if self.source else self.study.images[0].cortex

    @property
    def adjusts_total(self) -> bool:
        """With several scores, this and the next apply in each score's folder."""
        return self.inputs.adjust_total and not self.scores

    @property
    def min_overlap(self) -> int | None:
        asked = self.inputs.min_overlap
        return None if asked is None or self.scores else least_overlap(asked, len(self.study.ids))

    @property
    def shape(self) -> Sizes | None:
        """None keeps the images' voxels: the default for arrays and single slices."""
        asked = self.inputs.shape
        first = self.study.images[0]
        if asked is None:
            return None if first.affine is None or 1 in first.shape else DEFAULT_SHAPE
        if isinstance(asked, str) and asked == "native":
            return None
        if isinstance(asked, str) or len(asked) != len(first.shape) or min(asked) < 1:
            raise InputError(
                f"--shape must be native, or {len(first.shape)} sizes above zero for these images, not {asked}."
            )
        return tuple(int(size) for size in asked)


def read_request(inputs: Inputs, out: Path) -> CohortRequest:
    if inputs.normalize not in NORMALIZATIONS:
        raise InputError(f"--normalize must be one of {', '.join(NORMALIZATIONS)}, not {inputs.normalize!r}.")
    if inputs.normalize_by is not None and inputs.normalize != "none":
        raise InputError(f"--normalize {inputs.normalize} would undo --normalize-by. Drop one of the two.")
    if not isfinite(inputs.threshold or 0):
        raise InputError(f"--binarize must be a number, such as 0 or 0.5; not {inputs.binarize}.")
    if inputs.store not in (None, *STORES):
        raise InputError(f"--store must be {' or '.join(STORES)}, not {inputs.store!r}.")
    Options(adjust=inputs.adjust).check()

    listed = None if inputs.images_from is None else Path(inputs.images_from)
    if list(map(str, inputs.text_files)).count("-") > 1:
        raise InputError(
            "Two of --outcome, --images-from and --ids cannot both read standard input. Put one in a file."
        )
    source = None if inputs.cohort is None else _source(inputs, Path(inputs.cohort), out)
    if inputs.adjust_total and (source.record.normalize if source else inputs.normalize) == "zscore":
        raise InputError("--adjust-total: after --normalize zscore every image's total is zero. Drop one of the two.")
    tables = [_read_table(inputs, Path(path)) for path in (inputs.outcome, *inputs.further_tables)]
    images = [inputs.images] if isinstance(inputs.images, str | Path) else inputs.images
    if source is None and not (images or listed):
        listing_tables = [table for table in tables if not inputs.image_column or table.find(inputs.image_column)]
        images = next(
            filter(None, (listed_images(table, inputs.image_column) for table in listing_tables or tables)), []
        )
    paths = find_images(images, listed) if source is None or images or listed else []

    mesh_for = partial(own_mesh, inputs.meshes) if inputs.meshes else None
    listing = source.listing(paths) if source else Listing.of_files(paths, mesh_for)
    _require_suited(inputs, bool(source.record.surface if source else listing.stack and listing.stack[0].cortex))
    listing = listing.identified_by(inputs.ids)
    table = join_tables(tables, inputs.id_column, keep_first_rows=not listing.named_as)
    everyone, scores = assemble(Values(table, inputs.rules), listing, inputs)
    has_ids = inputs.id_column is not None or any(map(is_id_name, table.names))
    if source is not None and has_ids and not listing.named_as:
        _require_stored_order(source, everyone)
    if inputs.min_overlap is not None:
        for study in scores:
            least_overlap(inputs.min_overlap, len(study.ids))  # refuses before any image is read
    return CohortRequest(inputs, everyone, scores if len(scores) > 1 else (), source)


def _require_suited(inputs: Inputs, are_surfaces: bool) -> None:
    if inputs.mesh is not None and not are_surfaces:
        raise InputError("--mesh is for maps on a surface, and the images are not. Drop it.")
    for_volumes = {"--shape": inputs.shape not in (None, "native"), "--store cells": inputs.store == "cells"}
    for option, is_given in (for_volumes | {"--space": inputs.space}).items():
        if is_given and are_surfaces:
            raise InputError(f"{option} is for volumes. Surfaces are stored whole, on their own mesh, so drop it.")


def _read_table(inputs: Inputs, path: Path) -> Table:
    names = [inputs.column, *inputs.column.split(",")] if isinstance(inputs.column, str) else inputs.column or []
    asked = [*names, inputs.id_column, inputs.image_column, *inputs.covariates, *inputs.categorical]
    hints = [path.name.split(".")[0], *filter(None, asked)]
    if inputs.sheet is not None and inputs.further_tables and path.is_file():
        with suppress(InputError):  # --sheet may be meant for another of the workbooks
            return read_table(path, hints, inputs.encoding, inputs.sheet)
        return read_table(path, hints, inputs.encoding)
    return read_table(path, hints, inputs.encoding, inputs.sheet)


def _require_stored_order(source: Source, study: Study) -> None:
    """A stored stack knows whose its images are, so row order must not give them to others."""
    stored = {row["file"]: row["id"] for row in source.subjects}
    known = set(map(id_key, stored.values()))
    only_numbered = all(id.isdecimal() and file.endswith(f"[{int(id) - 1}]") for file, id in stored.items())
    if only_numbered and not known.issuperset(map(id_key, study.ids)):
        return
    for id, file in zip(study.ids, study.files, strict=True):
        if id_key(id) in known and id_key(id) != id_key(stored[file]):
            raise InputError(
                f"By row order {Path(file).name} is {id}, but --cohort {source.root} stored it as {stored[file]}. "
                "List the stack's IDs in its order, and give that list with --ids."
            )


def _source(inputs: Inputs, root: Path, out: Path) -> Source:
    """The options that shape a store may be repeated beside `--cohort`, but they cannot change it."""
    source = Source.at(root)
    record = source.record
    if source.root.resolve() == out.resolve():
        raise InputError(f"--cohort {root} keeps its images in {out} itself. Give --out another folder.")
    other_sizes = inputs.shape is not None and list(inputs.shape) != record.grid.shape
    differs = {
        "--shape": record.resampled if isinstance(inputs.shape, str) else other_sizes,
        "--normalize": inputs.normalize not in ("none", record.normalize),
        "--binarize": inputs.threshold not in (None, record.binarize),
        "--normalize-by": inputs.normalize_by is not None and not source.has_reference(Path(inputs.normalize_by)),
        "--store": inputs.store == "full" and record.cells_only,
        "--mask": inputs.mask is not None and not source.has_mask(Path(inputs.mask)),
    }
    option = next((option for option in differs if differs[option]), None)
    if option is not None:
        raise InputError(f"The images in --cohort {root} were stored with another {option}. Drop it, or drop --cohort.")
    return source
