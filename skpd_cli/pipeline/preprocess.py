"""Match images to rows and store the cohort."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort import store
from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.reader import MAX_VOXELS, warn_of_doubts
from skpd_cli.cohort.images.recipe import NORMALIZATIONS
from skpd_cli.cohort.images.scales import mixed_scales
from skpd_cli.cohort.images.sources import find_images
from skpd_cli.cohort.ingest import ingest
from skpd_cli.cohort.matching import listed_images
from skpd_cli.cohort.quality import FLAG_TEXT, flag_subjects
from skpd_cli.cohort.store import Cohort
from skpd_cli.cohort.study import Study, assemble
from skpd_cli.cohort.tables.table import read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.model.rearrange import Shape
from skpd_cli.model.settings import Options
from skpd_cli.run import folder as names
from skpd_cli.run.folder import DEFAULT_FOLDER, FORMAT_VERSION, RunFolder, remove
from skpd_cli.run.tables import write_table
from skpd_cli.system.errors import InputError, plural, some
from skpd_cli.system.files import SCRATCH_SUFFIX, fingerprint, require_disk, write_arrays, write_json
from skpd_cli.system.parallel import single_blas_thread
from skpd_cli.system.progress import log

DEFAULT_SHAPE = (80, 96, 80)


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The options of `skpd preprocess`. `shape` is sizes, "native", or None for the default."""

    outcome: Path | str
    images: Sequence[str | Path] = ()
    images_from: Path | str | None = None
    column: str | None = None
    id_column: str | None = None
    image_column: str | None = None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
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


def preprocess(
    inputs: Inputs,
    out: Path | str = DEFAULT_FOLDER,
    *,
    jobs: int = 1,
    force: bool = False,
    check: Callable[[Study, Shape], object] = lambda study, shape: None,
) -> Cohort:
    """Store the cohort in `out`, or reuse the one there. `check` may refuse it before images are stored."""
    run = RunFolder(out)
    run.require_writable()
    study = _read_study(inputs)
    shape = _target_shape(inputs.shape, study)
    mask = None if inputs.mask is None else Path(inputs.mask)
    images_key = fingerprint(
        [(image.path.name, image.volume, _stamp(image.path)) for image in study.images],
        [shape, inputs.normalize, mask and _stamp(mask)],
    )
    variables_key = fingerprint(study.y.tolist(), study.terms.tolist(), inputs.adjust, _describe(study))
    old = run.stored_cohort()
    if old is None and run.cohort.exists() and not (run.cohort / store.IMAGES).exists():
        raise InputError(f"{run.cohort} was not written by skpd. Move it, or give --out another folder.")
    same_images = old is not None and old.info["images_key"] == images_key
    same = old is not None and same_images and old.info["variables_key"] == variables_key
    if old is not None and not same and not force:
        what = "another outcome or other covariates" if same_images else "other subjects, image files or image options"
        raise InputError(
            f"{run.root} holds a cohort with {what}. Add --force to replace it and its results, or give --out another "
            "folder."
        )
    if old is not None and same_images and _intact(old):
        check(study, old.recipe.target.shape)
        log.info("Reusing the images stored in %s.", run.cohort)
        for note in old.info["notes"]:
            log.warning(note)
        stored = {name: old.info[name] for name in (*old.recipe.to_json(), "images_digest", "flags", "notes")}
        if not same:
            run.clear_fit()
            write_json(run.cohort / names.COHORT_INFO, old.info | {"variables_key": None, "fingerprint": None})
        folder = run.cohort
    else:
        folder = run.staging(images_key)
        with single_blas_thread():
            stored = _store_images(run, folder, study, shape, inputs.normalize, mask, jobs, check)
    info = {
        "format_version": FORMAT_VERSION,
        "fingerprint": fingerprint(stored["images_digest"], stored["grid"], variables_key),
        "images_key": images_key,
        "variables_key": variables_key,
        "n_subjects": len(study.ids),
        "n_excluded": len(study.excluded),
        "table": Path(inputs.outcome).name,
        "resampled": shape is not None,
        "adjust": inputs.adjust,
        "rules": asdict(Rules(list(inputs.missing), list(inputs.recode), inputs.decimal, list(inputs.real))),
    }
    _write_study(folder, study, info | _describe(study) | stored)
    if folder != run.cohort:
        if old is not None:
            run.clear_fit()
        remove(run.cohort / names.COHORT_INFO, run.cohort)
        folder.rename(run.cohort)
        remove(*run.cohort.glob(f"*{SCRATCH_SUFFIX}"))
    cohort = run.require_cohort()
    for kind, who in cohort.info["flags"].items():
        log.warning("%s (%d, kept in the study; look at them): %s", FLAG_TEXT[kind], len(who), some(who))
    return cohort


def summarise(cohort: Cohort) -> dict[str, Any]:
    """What `skpd preprocess` prints."""
    keys = ("format_version", "n_subjects", "n_excluded", "outcome", "covariates", "grid", "flags", "notes")
    return {key: cohort.info[key] for key in keys}


def _read_study(inputs: Inputs) -> Study:
    if inputs.normalize not in NORMALIZATIONS:
        raise InputError(f"--normalize must be one of {', '.join(NORMALIZATIONS)}, not {inputs.normalize!r}.")
    Options(adjust=inputs.adjust).check()
    path, listing = Path(inputs.outcome), None if inputs.images_from is None else Path(inputs.images_from)
    if str(path) == str(listing) == "-":
        raise InputError("--outcome and --images-from cannot both read standard input. Put one in a file.")
    hints = [inputs.column, inputs.id_column, inputs.image_column, *inputs.covariates, *inputs.categorical]
    table = read_table(path, [path.name.split(".")[0], *filter(None, hints)], inputs.encoding, inputs.sheet)
    images = [inputs.images] if isinstance(inputs.images, str | Path) else inputs.images
    paths = find_images(images if images or listing else listed_images(table, inputs.image_column), listing)
    values = Values(table, Rules(inputs.missing, inputs.recode, inputs.decimal, inputs.real))
    return assemble(
        values,
        paths,
        inputs.column,
        inputs.id_column,
        inputs.image_column,
        inputs.covariates,
        inputs.categorical,
    )


def _target_shape(asked: Sequence[int] | str | None, study: Study) -> Shape | None:
    """None keeps the images' own voxels: the default for arrays and single slices."""
    first = study.images[0]
    if asked is None:
        return None if first.affine is None or 1 in first.shape else DEFAULT_SHAPE
    if isinstance(asked, str) and asked == "native":
        return None
    if isinstance(asked, str) or len(asked) != len(first.shape) or min(asked) < 1:
        raise InputError(
            f"--shape must be native, or {len(first.shape)} sizes above zero for these images, not {asked}."
        )
    return tuple(int(size) for size in asked)


def _stamp(path: Path) -> tuple[int, int] | None:
    """Size and time of change; of the data too, where a header has a file of its own."""
    try:
        data = path.with_name(".img".join(path.name.rsplit(".hdr", 1))) if ".hdr" in path.suffixes else path
        stats = [os.stat(name) for name in {path, data}]  # noqa: PTH116
    except OSError:
        return None
    return sum(stat.st_size for stat in stats), max(stat.st_mtime_ns for stat in stats)


def _intact(cohort: Cohort) -> bool:
    try:
        return bool(cohort.images.size and cohort.summary)
    except InputError:
        return False


def _describe(study: Study) -> dict[str, Any]:
    return {
        "outcome": asdict(study.outcome),
        "covariates": [asdict(variable) for variable in study.covariates],
    }


def _store_images(
    run: RunFolder,
    folder: Path,
    study: Study,
    shape: Shape | None,
    normalize: str,
    mask: Path | None,
    jobs: int,
    check: Callable[[Study, Shape], object],
) -> dict[str, Any]:
    def prepare(grid: Shape) -> Shape:
        if prod(grid) > MAX_VOXELS or len(grid) > 7:
            raise InputError(
                f"A grid of {grid} is past the limit of {MAX_VOXELS:,} voxels and 7 axes. Use a smaller --shape."
            )
        check(study, grid)
        cell = Options(dictionary="flat").resolve(grid).cell
        remove(*(other for other in run.root.glob(run.staging("*").name) if other != folder))
        remove(*folder.glob(f".*{SCRATCH_SUFFIX}"))
        claimed = sum(path.stat().st_blocks * 512 for path in folder.glob("*"))
        size = 4 * len(study.ids) * prod(grid)
        require_disk(run.root, size + 2 * size // prod(cell) - claimed, "use a smaller --shape")
        folder.mkdir(parents=True, exist_ok=True)
        return cell

    if shape is not None:
        prepare(shape)
    notes = warn_of_doubts(study.images)
    stored = ingest(Reader(study.images, jobs), folder, shape, normalize, mask, prepare)
    if affected := [record[2] for record in stored.records if record[2]]:
        notes.append(f"{plural(sum(affected), 'NaN or infinite voxel')} in {plural(len(affected), 'image')} set to 0.")
        log.warning(notes[-1])
    levels = [record[3] for record in stored.records]
    if normalize == "none" and (doubt := mixed_scales(study.ids, levels)):
        notes.append(doubt)
        log.warning(doubt)
    extra = {} if stored.recipe.mask is None else {"mask": stored.recipe.mask}
    write_arrays(folder / store.SUMMARY, mean=stored.mean, support=stored.support, levels=np.array(levels), **extra)
    cells = np.load(folder / store.cells_name(stored.cell), mmap_mode="r")
    return stored.recipe.to_json() | {
        "images_digest": fingerprint([record[0] for record in stored.records]),
        "flags": flag_subjects(study.ids, stored, cells),
        "notes": notes,
    }


def _write_study(folder: Path, study: Study, info: dict[str, Any]) -> None:
    write_arrays(folder / store.VARIABLES, ids=np.array(study.ids), outcome=study.y, covariates=study.terms)
    store.write_groups(folder, study.groups)
    subjects = ({"id": id, "file": image.name} for id, image in zip(study.ids, study.images, strict=True))
    write_table(folder / names.SUBJECTS, ["id", "file"], subjects)
    write_table(folder / names.EXCLUDED, ["id", "file", "reason"], map(asdict, study.excluded))
    write_json(folder / names.COHORT_INFO, info)
