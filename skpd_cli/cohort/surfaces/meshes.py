"""The mesh that files are on: a standard one, known by its number of vertices, or that of `--mesh`."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from skpd_cli.cohort.images.reader import check_file
from skpd_cli.cohort.surfaces.files import CIFTI, SurfaceFile, gifti_side, readable
from skpd_cli.cohort.surfaces.hemispheres import WORDS, named_sides
from skpd_cli.domain.mesh import OWN, SIDES, Hemisphere, Mesh, edge_lengths
from skpd_cli.domain.meshes.standard import FS_LR, VERTICES, standard_mesh
from skpd_cli.system.errors import InputError, plural, some

_BY_VERTICES = {count: name for name, count in VERTICES.items()}
_NOT_FSAVERAGE = re.compile(r"fs_?lr(?![a-z])|onavg|civet|fsaverage_?sym|mni_?icbm|dhcp", re.IGNORECASE)
_RESAMPLE = (
    "Resample them to one standard mesh, with `mri_surf2surf --trgsubject fsaverage` or `wb_command -metric-resample`"
)


def known_mesh(files: Sequence[SurfaceFile]) -> Mesh:
    by_count = defaultdict(list)
    for file in files:
        by_count[file.n_vertices].append(file)
    native = [file for file in files if file.n_vertices not in _BY_VERTICES or "fsnative" in file.path.name.lower()]
    if native:
        raise InputError(
            f"{plural(len(native), 'file')} on no standard mesh, as maps on a person's own mesh are: "
            f"{some((f'{file.path} ({file.n_vertices:,} vertices)' for file in native), 3)}. {_RESAMPLE}. If all the "
            "subjects share another mesh, give it as --mesh LEFT,RIGHT."
        )
    if len(by_count) > 1:
        listed = (f"{len(on):,} on {_BY_VERTICES[count]} ({on[0].path})" for count, on in by_count.items())
        raise InputError(f"The files are on different meshes: {'; '.join(listed)}. {_RESAMPLE}.")
    name = _BY_VERTICES[files[0].n_vertices]
    others = [file.path for file in files if file.format == CIFTI or _NOT_FSAVERAGE.search(file.path.name)]
    if others and name != FS_LR:
        raise InputError(
            f"{others[0]} has as many vertices as {name}, but by its name or format it is on another mesh. "
            f"{_RESAMPLE}, or give its own as --mesh LEFT,RIGHT."
        )
    return standard_mesh(name)


def mesh_paths(given: str | Path | Sequence[str | Path]) -> list[Path]:
    """Of `--mesh LEFT,RIGHT`, or of one hemisphere's mesh."""
    if isinstance(given, str | Path):
        given = [given] if Path(given).is_file() else str(given).split(",")
    return [Path(name) for name in given if str(name)]


def own_mesh(paths: Sequence[Path], sides: str) -> Mesh:
    """For a study of those `sides`."""
    if len(paths) not in (len(sides), len(SIDES)):
        raise InputError(f"--mesh takes the two hemispheres' files, as in lh.white,rh.white; not {some(paths)}.")
    by_side = dict(zip(SIDES if len(paths) == len(SIDES) else sides, paths, strict=True))
    return Mesh.of(OWN, [_read(by_side[side], side) if side in by_side else Hemisphere.absent() for side in SIDES])


def _read(path: Path, side: str) -> Hemisphere:
    check_file(path)
    said = named_sides(Path(path.name))
    with readable(path):
        if path.name.lower().endswith((".gii", ".gii.gz")):
            image = nib.GiftiImage.from_filename(path)
            points, faces = image.agg_data(("pointset", "triangle"))
            said |= set(gifti_side(image))
        else:
            points, faces = nib.freesurfer.read_geometry(path)
    if said - {side}:
        raise InputError(
            f"--mesh: {path} is not the {WORDS[side]} hemisphere, by its name or metadata. Give LEFT,RIGHT."
        )
    return checked_hemisphere(f"--mesh {path}", np.asarray(points, float), np.asarray(faces, int))


def checked_hemisphere(name: str, points: np.ndarray, faces: np.ndarray) -> Hemisphere:
    from scipy.sparse.csgraph import connected_components

    is_sound = points.ndim == faces.ndim == 2 and faces.size and 0 <= faces.min() <= faces.max() < len(points)
    if not (is_sound and np.isfinite(points).all() and connected_components(edge_lengths(points, faces))[0] == 1):
        raise InputError(f"{name} is not one connected mesh. Give a hemisphere's midthickness or white surface.")
    if not 10 < np.ptp(points, axis=0).max() < 500:
        raise InputError(f"{name} is {np.ptp(points, axis=0).max():.3g} units long. Give a mesh in millimetres.")
    return Hemisphere.of_own(points, faces)
