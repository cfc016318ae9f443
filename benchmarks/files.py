"""Simulated cohorts as files, for timing whole commands."""

import csv
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import brain_maker, forked
from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.template import anatomy
from skpd_cli.domain.mesh import SIDES
from skpd_cli.domain.meshes.standard import standard_mesh
from skpd_cli.run.volumes import write_volume
from skpd_cli.simulate.brains import Brains, add_noise, ball
from skpd_cli.simulate.cortices import Cortices

PLACE = (34, -52, 38)
RADIUS = 12
_DISTINCT_FULL_SIZE = 20


def write_outcome(path: Path, y: np.ndarray) -> Path:
    with path.open("w", newline="") as handle:
        csv.writer(handle).writerows([["id", "score"], *([f"sub-{k}", value] for k, value in enumerate(y))])
    return path


def full_size_files(folder: Path, n: int) -> list[Path]:
    """182×218×182 float32 `.nii.gz` files; a few are linked under n names, since only reading is timed."""
    affine = np.array([[-1, 0, 0, 90], [0, 1, 0, -126], [0, 0, 1, -72], [0, 0, 0, 1.0]])
    maker = Brains(*anatomy(Space((182, 218, 182), affine)), affine, 0)
    folder.mkdir()
    paths = [folder / f"sub-{k}.nii.gz" for k in range(n)]
    forked(lambda k: nib.save(nib.Nifti1Image(maker.person(k).image, affine), paths[k]), range(_DISTINCT_FULL_SIZE))
    for k in range(_DISTINCT_FULL_SIZE, n):
        paths[k].hardlink_to(paths[k % _DISTINCT_FULL_SIZE])
    return paths


def distinct_files(folder: Path, n: int) -> tuple[list[Path], np.ndarray]:
    """n different brains on the analysis grid, and each one's sum over a ball. Files that are there are kept."""
    maker = brain_maker()
    paths = [folder / f"sub-{k}.nii.gz" for k in range(n)]
    truth = np.nonzero(ball(maker.brain.shape, maker.affine, PLACE, RADIUS))
    known = folder / ".sums.npy"
    sums = np.load(known).tolist() if known.exists() else []

    def write(k: int) -> float:
        image = maker.person(k).image.round().astype(np.uint8)
        write_volume(paths[k], image, maker.affine)
        return float(image[truth].sum())

    sums += forked(write, range(len(sums), n), chunk=50)
    np.save(known, sums)
    return paths, np.array(sums[:n])


def cortex_files(folder: Path, name: str, n: int) -> np.ndarray:
    """Simulated thickness on that mesh, as `.mgh` files. Returns a score that follows a disc."""
    maker = Cortices(0)
    mesh = standard_mesh(name)
    sources = mesh.nearest_in(maker.mesh, np.arange(maker.mesh.n_vertices))
    disc = maker.disc(PLACE, RADIUS)
    folder.mkdir()

    def write(k: int) -> float:
        thickness = maker.person(k).thickness
        for side in SIDES:
            values = thickness[sources[mesh.side(side)]]
            nib.save(nib.MGHImage(values[:, None, None], np.eye(4)), folder / f"sub-{k}_hemi-{side}.mgh")
        return float(thickness[disc].sum())

    return add_noise(np.array(forked(write, range(n), chunk=50)), 0.3, np.random.default_rng(n))
