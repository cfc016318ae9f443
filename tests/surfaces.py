"""A small study of thickness on fsaverage5, with a disc in the right hemisphere, in each of the formats."""

from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

from skpd_cli.domain.meshes.standard import FS_LR, standard_mesh
from skpd_cli.simulate.cortices import Cortices
from tests.helpers import write_csv

N_LEFT = 10_242
CENTRE = (45, -50, 45)
STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
QUICK = ["--cv", 0, "--jobs", 1]


@cache
def thickness(n=80):
    """The maps, the true disc, and a table's rows."""
    cortices = Cortices(0)
    people = [cortices.person(k) for k in range(n)]
    maps = np.array([person.thickness for person in people])
    truth = cortices.disc(CENTRE, 15)
    signal = maps[:, truth].mean(axis=1)
    y = -3 * (signal - signal.mean()) / signal.std() + np.random.default_rng(0).standard_normal(n)
    rows = [{"id": f"sub-{k + 1:02d}", "y": y[k], "age": each.age, "sex": each.sex} for k, each in enumerate(people)]
    return maps, truth, rows


def halves(values):
    return dict(zip("LR", np.split(values, 2, axis=-1), strict=True))


def save(path, values, side=None, **array):
    """By the ending of its name. `values` is (vertices,) or (maps, vertices), and `side` goes into GIFTI's metadata."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    maps = np.atleast_2d(values).astype(np.float32)
    if path.suffix == ".gii":
        meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": STRUCTURES[side]} if side else {})
        nib.save(nib.GiftiImage(meta=meta, darrays=[nib.gifti.GiftiDataArray(each, **array) for each in maps]), path)
    elif path.suffix in (".mgh", ".mgz"):
        nib.save(nib.MGHImage(maps.T[:, None, None] if len(maps) > 1 else maps[0, :, None, None], np.eye(4)), path)
    else:
        nib.freesurfer.write_morph_data(path, maps[0])
    return path


def write_study(pattern="maps/{id}_{h}h.mgh", n=12, sides="LR", meta=False):
    """The arguments that name it."""
    maps, _, rows = thickness()
    for values, row in zip(maps[:n], rows, strict=False):
        for side in sides:
            name = pattern.format(
                id=row["id"], h=side.lower(), H=side, k="LR".index(side), w={"L": "left", "R": "right"}[side]
            )
            save(name, halves(values)[side], side if meta else None)
    return ["--images", pattern.split("/")[0], *table(n)]


def table(n=12):
    return ["--outcome", write_csv("y.csv", thickness()[2][:n]), "--column", "y"]


def on_fs_lr(values):
    """From fsaverage5, by the nearest vertex."""
    source = standard_mesh("fsaverage5")
    cortex = np.flatnonzero(source.cortex)
    return values[..., cortex[_nearest(tuple(cortex))]] * standard_mesh(FS_LR).cortex


@cache
def _nearest(among):
    return standard_mesh(FS_LR).nearest_in(standard_mesh("fsaverage5"), np.array(among))


@cache
def _grayordinates(order):
    cortex = halves(standard_mesh(FS_LR).cortex)
    axis = nib.cifti2.BrainModelAxis
    first, second = (axis.from_mask(cortex[side], STRUCTURES[side]) for side in order)
    return (first + axis.from_mask(np.ones((1, 1, 1)), "ThalamusLeft", np.eye(4)) + second).to_mapping(1)


def save_cifti(path, values, rows=None, order="RL"):
    """The hemispheres in that order, with a subcortical voxel between them."""
    cortex = halves(standard_mesh(FS_LR).cortex)
    first, second = (halves(values)[side][cortex[side]] for side in order)
    data = np.r_[first, 99, second].astype(np.float32)
    rows = rows or nib.cifti2.ScalarAxis(["thickness"])
    Path(path).parent.mkdir(exist_ok=True)
    header = nib.cifti2.Cifti2Header()
    header.matrix.extend([rows.to_mapping(0), _grayordinates(order)])
    image = nib.Nifti2Image(np.tile(data, (1, 1, 1, 1, len(rows), 1)), None)
    image.header.set_intent("ConnDenseScalar")
    # nibabel's own class for CIFTI takes half a second to check each file.
    image.header.extensions.append(nib.cifti2.Cifti2Extension("cifti", header.to_xml()))
    nib.save(image, path)


def read_map(name, folder="skpd_out/export"):
    kind = "label" if name == "regions" else "func"
    return np.concatenate([nib.load(f"{folder}/{name}_hemi-{side}.{kind}.gii").agg_data() for side in "LR"])
