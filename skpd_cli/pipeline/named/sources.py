"""What `--named` may name, and whether it suits the cohort."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from skpd_cli.cohort.images.reader import Image, open_image, open_stack, warn_of_doubts
from skpd_cli.cohort.images.registration import is_mni, named_space, other_space
from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.template import mni_template
from skpd_cli.cohort.store.stamps import files_of
from skpd_cli.domain.meshes.standard import DESIKAN_WORD
from skpd_cli.domain.signals import Signals
from skpd_cli.pipeline.named import streamlines, surfaces, volumes
from skpd_cli.run.cohort import Cohort
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.files import checksum, fingerprint

TRACTS = "tracts"
JHU = "jhu"
_MOST_SIGNALS = 2000
_MARGIN_MM = 6  # around the template's brain
_IN_BRAIN = 0.75  # of a file in MNI space, at least this share lies there
_HOLDS_BRAIN = 0.5  # or else it covers this share of the brain, as a map of the whole head does
_REMEDY = "Register it to the images' space first."


def source_files(sources: Sequence[str]) -> list[Path]:
    """All that they are read from. A missing one is refused."""
    files = []
    for path in (Path(source) for source in sources if not _is_shipped(source)):
        if not path.is_file():
            raise InputError(
                f"--named {path}: there is no such file. Give a mask, a weight map, a label image, a .tck or .trk "
                f"file, or one of the words {TRACTS}, {JHU} and {DESIKAN_WORD}."
            )
        files += [*files_of(path), *filter(None, [volumes.names_file(path)])]
    return files


def sources_key(sources: Sequence[str]) -> str | None:
    """A fingerprint of their names and contents, wherever they lie."""
    return fingerprint(source_names(sources), list(map(checksum, source_files(sources)))) if sources else None


def source_names(sources: Sequence[str]) -> list[str]:
    return [source.lower() if _is_shipped(source) else Path(source).name for source in sources]


def read_signals(sources: Sequence[str], cohort: Cohort) -> Signals:
    signals = Signals.joined([_read(source, cohort) for source in sources])
    if len(signals.names) > _MOST_SIGNALS:
        raise InputError(
            f"--named: {some(sources)} come to {len(signals.names):,} signals, and the most are {_MOST_SIGNALS:,}. "
            "Name fewer. If an image is a weight map, save it with fractions."
        )
    if twice := [name for name, count in Counter(signals.names).items() if count > 1]:
        raise InputError(f"--named: two signals would have the name {some(twice)}. Rename a file, or leave one out.")
    return signals


def _is_shipped(source: str) -> bool:
    return source.lower() in (TRACTS, JHU, DESIKAN_WORD) and not Path(source).is_file()


def _read(source: str, cohort: Cohort) -> Signals:
    path = Path(source)
    recipe = cohort.recipe
    if recipe.cortex is not None:
        return (
            surfaces.shipped_areas(source, recipe.cortex) if _is_shipped(source) else surfaces.read(path, recipe.cortex)
        )
    if _is_shipped(source) and source.lower() == DESIKAN_WORD:
        raise InputError(f"--named {source} is for surfaces. For volumes there is --named {JHU}.")
    if _is_shipped(source) and not (recipe.spatial and is_mni(cohort.record.space)):
        raise InputError(f"--named {source} lies in MNI space, and the images do not. Give files in the images' space.")
    if _is_shipped(source) and source.lower() == JHU:
        return volumes.shipped_areas(recipe)
    if _is_shipped(source):
        _require_lesions(source, cohort)
        return streamlines.shipped_bundles().on(recipe.target)
    signals = _read_bundle(path, cohort) if path.suffix.lower() in streamlines.SUFFIXES else _read_image(path, cohort)
    if not signals.rows.nnz:
        raise InputError(f"--named {path} lies wholly outside the analysed part of the images. {_REMEDY}")
    return signals


def _read_bundle(path: Path, cohort: Cohort) -> Signals:
    _require_lesions(str(path), cohort)
    _require_same_space(path, named_space(path.name), cohort)
    bundle = streamlines.read_bundle(path)
    _require_in_brain(path, bundle.points, 0, cohort)
    return bundle.on(cohort.recipe.target)


def _read_image(path: Path, cohort: Cohort) -> Signals:
    recipe = cohort.recipe
    if not recipe.spatial:
        return volumes.from_volume(path, _filled(path, _read_array(path, recipe.source.shape)), None, recipe)
    images: list[Image] = open_stack(path) or [open_image(path)]
    if images[0].affine is None:
        raise InputError(f"--named {path} has no place in the images' space. Give a NIfTI file.")
    _require_same_space(path, other_space(images[:1]), cohort)
    warn_of_doubts(images[:1])
    space = Space(images[0].shape, images[0].affine)
    anywhere = np.zeros(space.shape, bool)

    def read(image: Image) -> np.ndarray:
        values = np.nan_to_num(image.read(), posinf=0, neginf=0)
        anywhere[values != 0] = True
        return values

    if len(images) == 1:
        signals = volumes.from_volume(path, _filled(path, read(images[0])), space, recipe)
    else:
        signals = volumes.from_stack(path, map(read, images), space, recipe)
    points = apply_affine(space.affine, np.argwhere(_filled(path, anywhere)))
    _require_in_brain(path, points, abs(float(np.linalg.det(space.affine))), cohort)
    return signals


def _read_array(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    try:
        values = np.load(path, allow_pickle=False).astype(float)
    except Exception:  # of several kinds, by what else the file is
        values = np.empty(0)
    if values.shape != shape:
        raise InputError(f"--named {path}: the images are a .npy stack, so give a .npy array of the shape {shape}.")
    return np.asarray(np.nan_to_num(values, posinf=0, neginf=0))


def _filled(path: Path, values: np.ndarray) -> np.ndarray:
    if not values.any():
        raise InputError(f"--named {path} is empty: all its values are 0. Check the file, or leave it out.")
    return values


def _require_lesions(source: str, cohort: Cohort) -> None:
    if not (cohort.record.lesions and cohort.recipe.spatial):
        raise InputError(
            f"--named {source}: streamlines are cut by lesions, and these images are no lesion masks in a brain's "
            f"space. Give the tracts as masks, or --named {JHU}. --binarize makes masks of graded lesion maps."
        )
    if cohort.store.cells_only:
        raise InputError(
            f"--named {source}: which streamlines a lesion cuts depends on its voxels, and --store cells does not keep "
            "them. Read the images again with --store full, or give the tracts as masks."
        )


def _require_same_space(path: Path, declared: str | None, cohort: Cohort) -> None:
    if not is_mni(declared) and declared != cohort.record.space:
        raise InputError(
            f"--named {path}: by its name or header it is in {declared} space, and the images are in "
            f"{cohort.record.space or 'MNI'} space. {_REMEDY}"
        )


def _require_in_brain(path: Path, points: np.ndarray, size: float, cohort: Cohort) -> None:
    """Each of the `points` stands for `size` mm³. Only images that lie in the template's brain can ask that of it."""
    target = cohort.recipe.target
    own = apply_affine(target.affine, np.argwhere(cohort.summary["support"]))
    if not is_mni(cohort.record.space) or _in_brain(own).mean() < _IN_BRAIN:
        return
    inside = _in_brain(points)
    if inside.mean() < _IN_BRAIN and inside.sum() * size < _HOLDS_BRAIN * _brain()[0].sum():
        raise InputError(
            f"--named {path} does not look like MNI space: only {inside.mean():.0%} of it lies in the template's "
            f"brain. {_REMEDY}"
        )


@cache
def _brain() -> tuple[np.ndarray, Space]:
    """On the template's grid of 1 mm."""
    from scipy.ndimage import maximum_filter

    t1, space = mni_template()
    return maximum_filter(t1 > 0.2, 2 * _MARGIN_MM + 1), space


def _in_brain(points: np.ndarray) -> np.ndarray:
    brain, space = _brain()
    voxels = np.rint(apply_affine(np.linalg.inv(space.affine), points)).astype(int)
    nearest = voxels.clip(0, np.array(space.shape) - 1)
    return np.asarray(brain[tuple(nearest.T)] & (voxels == nearest).all(axis=1))
