"""Make the meshes and the parcellation that ship with skpd, from a folder of the files that their LICENSE names.

python scripts/build_meshes.py FOLDER
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.datasets import load_fsaverage
from scipy.spatial import KDTree

from skpd_cli.domain.mesh import unit
from skpd_cli.domain.meshes.standard import SHIPPED

WALL = ("unknown", "corpuscallosum")
WORDS = ("caudal", "rostral", "anterior", "posterior", "middle", "inferior", "superior", "lateral", "medial", "isthmus")
WORDS += ("transverse", "pars")
SPELLED = {"bankssts": "banks of the superior temporal sulcus", "frontalpole": "frontal pole"}
SPELLED |= {"temporalpole": "temporal pole"}


def _title(name: str) -> str:
    """`caudalmiddlefrontal` becomes `caudal middle frontal`."""
    word = next((word for word in WORDS if name.startswith(word)), None)
    return SPELLED.get(name, name) if word is None else f"{word} {_title(name.removeprefix(word))}"


def _carried(points: np.ndarray, source: np.ndarray, target: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """From one sphere of a mesh to another, by each point's barycentric weights in the face that holds it."""
    near = KDTree(source[faces].mean(axis=1)).query(points, 12)[1]
    weights = np.linalg.solve(source[faces[near]].swapaxes(2, 3), points[:, None, :, None])[..., 0]
    best = np.arange(len(points)), weights.min(axis=2).argmax(axis=1)
    return unit(np.einsum("pk,pkx->px", weights[best], target[faces[near[best]]]))


def _hemisphere(folder: Path, side: str) -> dict[str, np.ndarray]:
    letter = side[0].upper()
    sphere, faces = nib.load(folder / f"{letter}.sphere.32k_fs_LR.surf.gii").agg_data()
    deformed = nib.load(folder / f"fs_LR-deformed_to-fsaverage.{letter}.sphere.32k_fs_LR.surf.gii").agg_data()[0]
    middle = nib.load(folder / f"S1200.{letter}.midthickness_MSMAll.32k_fs_LR.surf.gii").agg_data()[0]
    own = load_fsaverage()["sphere"].parts[side].coordinates
    labels, _, names = nib.freesurfer.read_annot(folder / f"fsa5_{side[0]}h_aparc.annot")
    kept = [name.decode() for name in names if name.decode() not in WALL]
    numbers = np.array([kept.index(name.decode()) + 1 if name.decode() in kept else 0 for name in names] + [0])
    return {
        "fs_LR_faces": faces.astype(np.uint16),
        "fs_LR_sphere": unit(sphere).astype(np.float16),
        "fs_LR_anatomy": middle.astype(np.float16),
        "fs_LR_cortex": nib.load(folder / f"{letter}.atlasroi.32k_fs_LR.shape.gii").agg_data() > 0,
        "fsaverage5_sphere": _carried(unit(own), unit(deformed), unit(sphere), faces).astype(np.float16),
        "desikan": numbers[labels].astype(np.uint8),
        "desikan_names": np.array([f"{side} {_title(name)}" for name in kept]),
    }


if __name__ == "__main__":
    left, right = (_hemisphere(Path(sys.argv[1]), side) for side in ("left", "right"))
    np.savez_compressed(SHIPPED, **{name: np.stack([left[name], right[name]]) for name in left})
