"""Ten scores on one store.

python -m benchmarks.designs
"""

import csv
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import JOBS, soop, soop_inputs
from benchmarks.results import publish
from skpd_cli.pipeline.fit import fit
from skpd_cli.run.folder import RunFolder

STREAM = 7002
SCORES = 10


def disk(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def write_scores(path: Path, variables: Mapping[str, np.ndarray], missing: float) -> list[str]:
    """Each is `nihss` plus noise, and lacks its own share of the subjects. Returns their names."""
    rng = np.random.default_rng(STREAM)
    names = [f"score{k}" for k in range(SCORES)]
    values = (variables["outcome"] + 4 * rng.standard_normal((SCORES, len(variables["ids"])))).round(2).astype(str)
    values[rng.random(values.shape) < missing] = "n/a"
    with path.open("w", newline="") as handle:
        csv.writer(handle).writerows([["id", *names], *zip(variables["ids"], *values, strict=True)])
    return names


def ten_scores(folder: Path, cohort: RunFolder) -> None:
    names = write_scores(folder / "scores.csv", cohort.require_cohort().variables, missing=0.1)
    inputs = replace(soop_inputs(), outcome=folder / "scores.csv")
    together = fit(out=folder / "all", inputs=replace(inputs, column=names), cv=0, jobs=JOBS)["scores"]
    sizes = []
    same_grid = 0
    equal = 0
    shifts = [0.0]
    for name, shared in zip(names, together, strict=True):
        alone = fit(out=folder / "one", inputs=replace(inputs, column=name), cv=0, jobs=JOBS)
        maps = [nib.load(run / "probability.nii.gz") for run in (folder / "one", folder / "all" / name)]
        same_grid += np.array_equal(maps[0].affine, maps[1].affine)
        equal += alone["regions"] == shared["regions"] and np.array_equal(*(image.get_fdata() for image in maps))
        peaks = [np.array([[row[axis] for axis in "xyz"] for row in run["regions"]]) for run in (alone, shared)]
        shifts.append(np.linalg.norm(peaks[1] - peaks[0][0], axis=1).min())
        sizes.append(disk(folder / "one"))
        shutil.rmtree(folder / "one")
    row = [f"{disk(folder / 'all') / np.mean(sizes):.2f} ×", same_grid, equal, f"{max(shifts):.0f} mm"]
    header = [
        "Disk, against one score",
        "Same crop box as alone",
        "Identical to its run alone",
        "Largest move of the first peak",
    ]
    publish("ten-scores", header, [row])


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        soop(folder / "soop")
        ten_scores(folder, RunFolder(folder / "soop"))


if __name__ == "__main__":
    main()
