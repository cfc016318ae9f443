"""Files that mark places on a study's mesh: masks, weight maps, `.label`, `.annot` and files of labels."""

import re
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from skpd_cli.cohort.images.reader import check_file
from skpd_cli.cohort.surfaces.files import FREESURFER, SurfaceFile, open_surface, readable
from skpd_cli.cohort.surfaces.hemispheres import WORDS, named_sides, sides_of, spelled_for
from skpd_cli.domain.mesh import SIDES, Cortex
from skpd_cli.domain.meshes.standard import FS_LR, VERTICES
from skpd_cli.system.errors import InputError

_NO_AREA = re.compile(r"\?+|unknown|corpuscallosum|background.*|.*medial.?wall.*", re.IGNORECASE)
_HAS_SIDE = re.compile(r"(?<![a-z])(l|r|lh|rh|left|right)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Marks:
    """`values` is (maps, vertices). If there are `names`, the one map counts them from 1."""

    values: np.ndarray
    names: list[str] | None = None


def with_other_side(path: Path) -> list[Path]:
    """A hemisphere's file, and the other's if that lies beside it."""
    return list(dict.fromkeys([path, *filter(Path.is_file, (spelled_for(path, side) for side in SIDES))]))


def read_marks(paths: list[Path], cortex: Cortex, option: str) -> Marks:
    """The `paths` are of different hemispheres. All is 0 where the study has no cortex."""
    mesh = cortex.mesh
    files = [_open(path, cortex, option) for path in paths]
    values = np.zeros((1 if files[0].labels else min(file.count for file in files), mesh.n_vertices), np.float32)
    names: list[str] = []
    for file in files:
        sides = sides_of(file)
        for k, side in enumerate(sides):
            inside = mesh.cortex[mesh.side(side)]
            if side in cortex.sides:
                _require_on_mesh(file, len(inside), cortex, option)
                maps = np.array([file.read(index)[k, : len(inside)] for index in range(len(values))], np.float32)
                maps = np.nan_to_num(maps, posinf=0, neginf=0)
                numbers = _numbered(maps[0], inside, file.labels, side, names) if file.labels else maps
                values[:, mesh.side(side)] = numbers * inside
    if not values.any():
        raise InputError(f"{option} {paths[0]} marks nothing on the cortex that the study has. Check the file.")
    return Marks(values, names or None)


def _numbered(keys: np.ndarray, inside: np.ndarray, labels: dict[int, str], side: str, names: list[str]) -> np.ndarray:
    """By their places in `names`, to which new ones are added. An area lies in one hemisphere."""
    numbers = np.zeros(len(keys))
    for key in np.unique(keys[inside]).astype(int).tolist():
        name = labels.get(key)
        if name and not _NO_AREA.fullmatch(name):
            name = name if _HAS_SIDE.search(name) and name not in names else f"{WORDS[side]} {name}"
            names += [name] * (name not in names)
            numbers[keys == key] = names.index(name) + 1
    return numbers


def _require_on_mesh(file: SurfaceFile, count: int, cortex: Cortex, option: str) -> None:
    """A finer fsaverage begins with the vertices of a coarser one."""
    nested = {size for name, size in VERTICES.items() if name != FS_LR}
    is_finer = cortex.mesh.name in VERTICES and {count, file.n_vertices} <= nested and file.n_vertices > count
    if file.n_vertices != count and not is_finer:
        raise InputError(
            f"{option} {file.path} is on a mesh of {file.n_vertices:,} vertices, and the study on one of {count:,}. "
            "Resample it to the study's mesh first."
        )


def _open(path: Path, cortex: Cortex, option: str) -> SurfaceFile:
    check_file(path)
    with readable(path):
        if path.suffix.lower() == ".annot":
            keys, _, names = nib.freesurfer.read_annot(path)
            labels = {key: name.decode() for key, name in enumerate(names)}
            return SurfaceFile(path, FREESURFER, len(keys), 1, lambda _: keys[None], labels=labels)
        if path.suffix.lower() == ".label":
            return _label(path, cortex)
    file = open_surface(path)
    if file is None:
        raise InputError(f"{option} {path} is a volume, and the study is on a surface. Give a file on its mesh.")
    return file


def _label(path: Path, cortex: Cortex) -> SurfaceFile:
    """It lists its vertices, and its first line may name the mesh."""
    vertices = np.atleast_1d(nib.freesurfer.read_label(path))
    subject = re.search(r"from subject (\S+)", path.read_text(errors="replace").partition("\n")[0])
    own = len(cortex.mesh.cortex[cortex.mesh.side(min(named_sides(path), default=SIDES[0]))])
    count = max(VERTICES.get(subject[1], own) if subject else own, int(vertices.max(initial=0)) + 1)
    return SurfaceFile(path, FREESURFER, count, 1, lambda _: np.bincount(vertices, minlength=count)[None] > 0)
