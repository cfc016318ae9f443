"""Masks, weight maps and label images, as weights on the analysis grid."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.ndimage import find_objects
from scipy.sparse import csr_array, vstack

from skpd_cli.cohort.images.recipe import Piece, Recipe
from skpd_cli.cohort.images.sources import image_stem
from skpd_cli.cohort.images.space import Space, nonzero_box, window
from skpd_cli.cohort.tables.file import decode, read_content
from skpd_cli.domain.signals import Signals
from skpd_cli.report.atlas import UNLABELLED, shipped_atlas
from skpd_cli.report.atlas_names import read_names
from skpd_cli.system.errors import InputError, log

_NAME_FILES = (".tsv", ".txt", ".csv", ".xml", ".lut", ".nii.txt")
_IN_PATCHES = 0.5  # in a label image, over this share of the neighbouring voxels are equal


def names_file(path: Path) -> Path | None:
    """The names of a label image's areas, or of a 4D file's volumes, lie beside it under the same stem."""
    return next(filter(Path.is_file, (path.with_name(image_stem(path.name) + end) for end in _NAME_FILES)), None)


def from_volume(path: Path, values: np.ndarray, space: Space | None, recipe: Recipe) -> Signals:
    """One signal, or one for each area of a label image."""
    stem = image_stem(path.name)
    levels = np.unique(values[values != 0])
    if len(levels) == 1:
        return _placed([stem], "mask", [_cropped(values != 0, space)], recipe)
    listed = names_file(path)
    if not (np.array_equal(levels, levels.round()) and levels[0] > 0 and (listed or _is_in_patches(values))):
        return _placed([stem], "weights", [_cropped(values, space)], recipe)
    labels = levels.astype(int).tolist()
    known = _listed_names(listed, labels)
    names = [known.get(label, f"{stem} {label}") for label in labels]
    return _areas(np.searchsorted(levels, values) + (values != 0), names, space, recipe)


def from_stack(path: Path, volumes: Iterable[np.ndarray], space: Space | None, recipe: Recipe) -> Signals:
    """One signal for each volume."""
    pieces = [_cropped(values, space) for values in volumes]
    numbers = range(1, len(pieces) + 1)
    known = _listed_names(names_file(path), numbers)
    names = [known[k] for k in sorted(known)]
    if len(names) != len(pieces):
        names = [f"{image_stem(path.name)} {k}" for k in numbers]
    return _placed(names, "weights", pieces, recipe)


def shipped_areas(recipe: Recipe) -> Signals:
    atlas = shipped_atlas()
    return _areas(atlas.areas, atlas.names[1:], atlas.space, recipe)


def _listed_names(listed: Path | None, labels: Sequence[int]) -> dict[int, str]:
    """A plain list goes by its order, if it has a line for each label."""
    if listed is None:
        return {}
    with suppress(InputError):
        return read_names(listed, labels)[0]
    lines = [line.strip() for line in decode(read_content(listed), listed).splitlines() if line.strip()]
    if len(lines) == len(labels):
        return dict(zip(labels, lines, strict=True))
    log.warning("%s does not name the %d signals of the image beside it, so they go by number.", listed, len(labels))
    return {}


def _areas(numbers: np.ndarray, names: list[str], space: Space | None, recipe: Recipe) -> Signals:
    """`numbers` count the `names` from 1. Areas of one name are one."""
    distinct = [name for name in dict.fromkeys(names) if name != UNLABELLED]
    numbers = np.array([0, *(distinct.index(name) + 1 if name in distinct else 0 for name in names)])[numbers]

    def pieces() -> Iterator[Piece]:
        for number, box in enumerate(find_objects(numbers, len(distinct)), 1):
            if space is None or box is None:
                yield _cropped(numbers == number, space)
            else:
                ends = np.array([(side.start, side.stop) for side in box]).T
                yield Piece((numbers[box] == number).astype(np.float32), space.crop(ends))

    return _placed(distinct, "area", pieces(), recipe)


def _cropped(values: np.ndarray, space: Space | None) -> Piece:
    values = values.astype(np.float32)
    if space is None:
        return Piece(values)
    box = nonzero_box(values)
    return Piece() if box is None else Piece(values[window(box)].copy(), space.crop(box))


def _placed(names: list[str], kind: str, pieces: Iterable[Piece], recipe: Recipe) -> Signals:
    rows = [csr_array(recipe.place(piece).reshape(1, -1)) for piece in pieces]
    return Signals.of_weights(names, kind, csr_array(vstack(rows)))


def _is_in_patches(values: np.ndarray) -> bool:
    both = (values[1:] != 0) & (values[:-1] != 0)
    return bool((values[1:] == values[:-1])[both].sum() >= _IN_PATCHES * both.sum())
