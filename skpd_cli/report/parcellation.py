"""An atlas of a surface: Desikan and Killiany's, which ships with skpd, or the user's."""

from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.surfaces.parcels import read_marks, with_other_side
from skpd_cli.domain.mesh import Cortex
from skpd_cli.domain.meshes.standard import DESIKAN, DESIKAN_WORD, desikan
from skpd_cli.report.atlas import UNLABELLED, Atlas
from skpd_cli.system.errors import InputError


class Parcellation(Atlas):
    def side_doubt(self) -> None:
        """Each file has said which hemisphere it is."""

    def weighting(self, voxels: np.ndarray, space: Space) -> tuple[list[str], csr_array]:
        entries = np.ones(len(voxels)), (self.areas[voxels[:, 0]], np.arange(len(voxels)))
        return self.names, csr_array(entries, shape=(len(self.names), len(voxels)))


def load_parcellation(source: str | Path | None, cortex: Cortex) -> Parcellation | None:
    """A hemisphere's file brings the other's. A mesh of the user's own has no default."""
    space = Space((cortex.mesh.n_vertices,), np.eye(4))
    if source is None or (str(source).lower() == DESIKAN_WORD and cortex.mesh.has_sides):
        if not cortex.mesh.has_sides:
            return None
        areas, names = desikan(cortex.mesh)
        return Parcellation(DESIKAN, areas, space, [UNLABELLED, *names])
    marks = read_marks(with_other_side(Path(source)), cortex, "--atlas") if Path(source).is_file() else None
    if marks is None or marks.names is None:
        raise InputError(f"--atlas {source}: on a surface, give an .annot, .label.gii or .dlabel.nii file of its mesh.")
    return Parcellation(Path(source).name, marks.values[0].astype(int), space, [UNLABELLED, *marks.names])
