"""The real command line, and a small cohort whose truth is known in millimetres."""

import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import gaussian_filter

from skpd_cli.domain.array import Array
from skpd_cli.domain.cells import build_cells, summarise
from skpd_cli.domain.volume import Volume
from skpd_cli.inference.analysis import Analysis
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.settings import Options
from skpd_cli.outcomes.designs import study_design
from tests.launcher import launch

ROOT = Path(__file__).parent.parent
SKPD = str(Path(sys.executable).with_name("skpd"))
SHAPE = (20, 24, 20)
LAS = np.array([[-8.0, 0, 0, 76], [0, 8, 0, -110], [0, 0, 8, -68], [0, 0, 0, 1]])
CENTRE = np.array([36, -30, 24])
REPORT = Path("skpd_out/export/report.html")
ONE_GRID = Options(block=4, shifts=1, dictionary="flat", extent="blocks")
"""For fits of a `Study` in which the model is not the subject."""


def skpd(*arguments, status=0, variables=None, shortcut=None, **options):
    """`variables` join the environment. With `options` for `subprocess.run`, the installed script is started afresh.

    A `shortcut` of `tests/folders.py` spares the time of what the test does not look at.
    """
    command = [SKPD, *map(str, arguments)]
    env = options.get("env", os.environ) | (variables or {})
    if options:
        result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options | {"env": env})
    else:
        result = launch(command, timeout=300, env=env, shortcut=shortcut)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr, result.stderr
    assert "Unexpected" not in result.stderr, result.stderr
    return result


def skpd_json(*arguments, **options):
    return json.loads(skpd(*arguments, "--json", **options).stdout)


def refused(*arguments, **options):
    """The message of a command that must exit 2."""
    result = skpd(*arguments, status=2, **options)
    assert not result.stdout
    return result.stderr


def start(*arguments):
    return subprocess.Popen([SKPD, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def read_json(path):
    return json.loads(Path(path).read_text())


def read_tsv(path):
    with Path(path).open(newline="") as handle:
        return list(csv.DictReader(handle, delimiter="\t"))


def write_csv(path, rows, delimiter=","):
    with Path(path).open("w", newline="") as handle:
        writer = csv.DictWriter(handle, list(rows[0]), delimiter=delimiter)
        writer.writeheader()
        writer.writerows(rows)
    return path


def voxels(path):
    return np.asanyarray(nib.load(path).dataobj)


def world(shape, affine):
    return nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def centre_of(path):
    image = nib.load(path)
    return nib.affines.apply_affine(image.affine, np.argwhere(voxels(path))).mean(axis=0)


def stored_images(folder):
    return np.load(Path(folder) / "cohort" / "images.npy")


class Study:
    """LAS images; `score` rises with age and with a ball in the right hemisphere, `noise` with nothing."""

    def __init__(self, folder, n=120):
        rng = np.random.default_rng(0)
        points = world(SHAPE, LAS)
        brain = (((points - [0, -18, 10]) / [66, 82, 62]) ** 2).sum(axis=-1) < 1
        self.truth = np.linalg.norm(points - CENTRE, axis=-1) < 18
        age = rng.uniform(40, 80, n).round(1)
        fields = gaussian_filter(rng.standard_normal((n, *SHAPE)), (0, 0.8, 0.8, 0.8))
        self.images = ((500 + 200 * fields - age[:, None, None, None]).round() * brain).astype(np.float32)
        signal = fields[:, self.truth].sum(axis=1)
        score = 0.1 * age + 3 * signal / signal.std() + rng.standard_normal(n)
        self.rows = [
            {
                "participant_id": f"sub-{k + 1:03d}",
                "score": round(score[k], 4),
                "noise": round(rng.standard_normal(), 4),
                "age": age[k],
                "sex": "MF"[rng.integers(2)],
                "site": "abc"[k % 3],
                "group": "patient" if score[k] > np.median(score) else "control",
            }
            for k in range(n)
        ]
        self.table = write_csv(folder / "score.csv", self.rows)
        self.folder = folder / "images"
        self.paths = self.save(self.folder)
        self.options = ["--outcome", self.table, "--shape", "native", "--block", 4, "--jobs", 1]
        self.arguments = ["--images", self.folder, *self.options]

    def save(self, folder, change=lambda image, k: image, name="{id}_T1w.nii.gz", n=None):
        """Write the images again; `change` takes and gives a nibabel image."""
        paths = [Path(folder) / name.format(id=row["participant_id"]) for row in self.rows[:n]]
        for k, path in enumerate(paths):
            path.parent.mkdir(parents=True, exist_ok=True)
            nib.save(change(nib.Nifti1Image(self.images[k].copy(), LAS), k), path)
        return paths


def planted(truth, n=400, sigma=1.0, seed=0):
    """White-noise images and their linear outcome."""
    rng = np.random.default_rng(seed)
    images = rng.standard_normal((n, *truth.shape), np.float32)
    return images, images.reshape(n, -1) @ truth.ravel() + sigma * rng.standard_normal(n)


def write_stack(images, y, **columns):
    np.save("stack.npy", images)
    write_csv("y.csv", [{"y": y[k]} | {name: values[k] for name, values in columns.items()} for k in range(len(y))])
    return ["--images", "stack.npy", "--outcome", "y.csv", "--jobs", 1]


def write_toy(folder):
    """The arguments of a fit whose permutations take milliseconds: 8×8 images with one region, and one block grid."""
    truth = np.zeros((8, 8))
    truth[2:4, 4:6] = 1
    images, y = planted(truth, n=60, sigma=0.5)
    age = np.random.default_rng(1).standard_normal(len(y))
    np.save(folder / "stack.npy", images)
    write_csv(folder / "y.csv", [{"y": y[k] + age[k], "age": age[k], "site": "abc"[k % 3]} for k in range(len(y))])
    inputs = ["--images", folder / "stack.npy", "--outcome", folder / "y.csv", "--column", "y", "--covariates", "age"]
    return [*inputs, "--block", 2, "--shifts", 1, "--dictionary", "flat", "--extent", "blocks", "--cv", 0]


def smooth_images(n, shape, sigma, seed=0):
    noise = np.random.default_rng([9, seed]).standard_normal((n, *shape), np.float32)
    images = gaussian_filter(noise, (0, *[sigma] * len(shape)), mode="wrap")
    return images / images.std()


def design_for(n, covariates=None, **structure):
    return study_design(np.empty((n, 0)) if covariates is None else np.asarray(covariates, float), **structure)


def procedure_for(images, covariates=None, groups=None, paired=False, **options):
    settings = Options(**{"block": 4} | options).resolve(images.shape[1:])
    design = design_for(len(images), covariates, groups=groups, paired=paired)
    return Procedure(build_cells(images, settings.cell, *summarise(images)), settings, design)


def analysis_of(images, y, affine=None, named=None, **options):
    procedure = procedure_for(images, **options)
    block = procedure.settings.block
    domain = Array(procedure.cells, block) if affine is None else Volume(procedure.cells, block, affine)
    return Analysis.fit(procedure, np.asarray(y, float), domain, named=named)
