"""A study's surface files as images: each is one list of both hemispheres' vertices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.reader import Image, refuse
from skpd_cli.cohort.images.streams import BadImageError
from skpd_cli.cohort.surfaces.files import SurfaceFile, open_surface
from skpd_cli.cohort.surfaces.hemispheres import WORDS, Pair, paired, sides_of
from skpd_cli.cohort.surfaces.meshes import known_mesh
from skpd_cli.domain.mesh import SIDES, Cortex, Mesh
from skpd_cli.system.errors import InputError, log, plural, some

_BLANK = 0.8  # a medial wall is blank if this share of it is zero or NaN, and it is not if that share is filled

MeshFor = Callable[[str], Mesh]
"""The user's own mesh, for a study of those sides."""


@dataclass(frozen=True)
class Subject:
    name: Path  # that of the left hemisphere's file, whether or not it is there
    images: list[Image]  # several for a stack
    lacks: str  # the hemisphere that is missing, in a word


def open_subjects(paths: Sequence[Path], mesh_for: MeshFor | None = None, needed: str = "") -> list[Subject]:
    """The study has the hemispheres that are `needed`, or else all that any file has."""
    files, sides = _open_all(paths)
    pairs = paired(files, sides)
    present = needed or "".join(side for side in SIDES if any(side in own for own in sides))
    if not any(set(present) <= pair.keys() for pair in pairs.values()):
        raise InputError(
            f"No subject has {' and '.join(WORDS[side] for side in present)} among {some(paths, 4)}. Give each "
            "subject's hemispheres in files whose paths differ only in lh and rh, or in hemi-L and hemi-R."
        )
    mesh = known_mesh(files) if mesh_for is None else mesh_for(present)
    _require_on(mesh, files, sides, present)
    _require_one_map_each(pairs)
    cortex = Cortex(mesh, present, files[0].format, any(file.has_voxels for file in files))
    if len(present) == 1:
        log.info("The study has the %s hemisphere alone.", WORDS[present])
    if cortex.has_voxels:
        log.info("The CIFTI files' subcortical voxels are left out: only the cortex is analysed.")
    return [_subject(name, pair, cortex) for name, pair in pairs.items()]


def _open_all(paths: Sequence[Path]) -> tuple[list[SurfaceFile], list[str]]:
    files, sides, volumes, errors = [], [], [], []
    for path in paths:
        try:
            file = open_surface(path)
            if file is None:
                volumes.append(path)
            else:
                sides.append(sides_of(file))
                files.append(file)
        except BadImageError as error:
            errors.append(error)
    if volumes:
        raise InputError(
            f"Surfaces are mixed with {plural(len(volumes), 'volume')}: {some(volumes, 3)}. A study is of one kind, so "
            "give --images a pattern that takes only one."
        )
    refuse(errors)
    return files, sides


def _require_on(mesh: Mesh, files: Sequence[SurfaceFile], sides: Sequence[str], present: str) -> None:
    for file, own in zip(files, sides, strict=True):
        for side in set(own) & set(present):
            if file.n_vertices != (count := len(mesh.cortex[mesh.side(side)])):
                raise InputError(
                    f"{file.path} has {file.n_vertices:,} vertices, but the study's {WORDS[side]} mesh has {count:,}. "
                    "Resample the file to that mesh, or check --mesh."
                )


def _require_one_map_each(pairs: dict[Path, Pair]) -> None:
    for pair in pairs.values():
        first, *_, last = [*pair.values()] * 2
        if len(pairs) > 1 and (several := next((file for file in pair.values() if file.count > 1), None)):
            raise InputError(
                f"{several.path} holds {several.count:,} maps, as a time series does. Give one map for each subject "
                "(`wb_command -cifti-merge` and `mri_convert --frame` pick one), or one stack of all subjects alone."
            )
        if first.count != last.count:
            raise InputError(
                f"{first.path} stacks {first.count:,} subjects, and {last.path} {last.count:,}. Make both from one "
                "list of subjects."
            )


def _subject(name: Path, pair: Pair, cortex: Cortex) -> Subject:
    files = [pair[side] for side in cortex.sides if side in pair] or [*pair.values()]
    first = files[0]
    image = partial(Image, first.path, (cortex.mesh.n_vertices,), None, _Maps(pair, cortex), cortex=cortex)
    images = [image(k if first.count > 1 else None, partner=files[-1].path) for k in range(first.count)]
    return Subject(name, images, next((WORDS[side] for side in cortex.sides if side not in pair), ""))


@dataclass(frozen=True)
class _Maps:
    pair: Pair
    cortex: Cortex

    def __getitem__(self, index: int) -> np.ndarray:
        mesh = self.cortex.mesh
        values = np.zeros(mesh.n_vertices, np.float32)
        for side in self.cortex.sides:
            file = self.pair[side]
            with np.errstate(over="ignore"):
                values[mesh.side(side)] = file.read(index)[max(file.sides.find(side), 0)]
            _require_own_wall(file.path, values[mesh.side(side)], mesh, side)
        return np.where(mesh.cortex, values, np.float32(0))


def _require_own_wall(path: Path, values: np.ndarray, mesh: Mesh, side: str) -> None:
    """Many maps are blank on the medial wall, and on fsaverage the two walls have other vertex numbers."""
    if not mesh.has_sides:
        return
    other = SIDES[side == SIDES[0]]
    own_wall, other_wall = (~mesh.cortex[mesh.side(each)] for each in (side, other))
    blank = (values == 0) | np.isnan(values)
    in_other_wall = blank[other_wall & ~own_wall]
    if (
        in_other_wall.sum() > _BLANK * max(len(in_other_wall), own_wall.sum() / 2)
        and blank[~other_wall].mean() < 1 - _BLANK
    ):
        cause = f"it is given as the {WORDS[side]} hemisphere, but is blank on the {WORDS[other]} one's medial wall"
        raise BadImageError(path, f"{cause}; left and right look swapped, so check how it was made and named")
