"""Time and memory of whole commands, as ratios to references that are timed in the same run.

    python -m benchmarks.speed [--large] [--scratch DIR]

Needs 10 GB of scratch disk, and 55 GB with --large (ten times the subjects). Everything is deleted afterwards.
"""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import GRID, JOBS, SKPD, brain_maker, forked, soop_inputs, timed
from benchmarks.results import publish
from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.template import anatomy
from skpd_cli.run.volumes import write_volume
from skpd_cli.simulate.brains import Brains, add_noise, ball
from skpd_cli.system.cpus import BLAS_VARIABLES

N = 1500
DISTINCT_FILES = 20
_PASS = """
import sys, time, numpy as np
x, v = np.ones((int(sys.argv[1]), 614400), np.float32), np.ones(614400, np.float32)
def once():
    start = time.perf_counter(); x @ v; return time.perf_counter() - start
print(np.median([once() for _ in range(15)]))
"""


def one_pass(n: int) -> float:
    """Seconds for a float32 matrix-vector product over n × 614,400 values in memory, on all cores."""
    environment = os.environ | dict.fromkeys(BLAS_VARIABLES, str(JOBS))
    return float(subprocess.check_output([SKPD[0], "-c", _PASS, str(n)], env=environment))


def write_outcome(path: Path, y: np.ndarray) -> None:
    path.write_text("id,score\n" + "".join(f"sub-{k},{value}\n" for k, value in enumerate(y)))


def full_size_files(folder: Path, n: int) -> list[Path]:
    """182×218×182 float32 `.nii.gz` files; a few are linked under n names, since only reading is timed."""
    affine = np.array([[-1, 0, 0, 90], [0, 1, 0, -126], [0, 0, 1, -72], [0, 0, 0, 1.0]])
    maker = Brains(*anatomy(Space((182, 218, 182), affine)), affine, 0)
    folder.mkdir()
    paths = [folder / f"sub-{k}.nii.gz" for k in range(n)]
    forked(lambda k: nib.save(nib.Nifti1Image(maker.person(k).image, affine), paths[k]), range(DISTINCT_FILES))
    for k in range(DISTINCT_FILES, n):
        paths[k].hardlink_to(paths[k % DISTINCT_FILES])
    write_outcome(folder / "score.csv", np.random.default_rng(0).standard_normal(n))
    return paths


def distinct_files(folder: Path, n: int) -> None:
    """n different brains on the analysis grid, with a ball that explains 30% of the score."""
    maker = brain_maker()
    truth = ball(GRID, maker.affine, (34, -52, 38), 12)

    def write(k: int) -> float:
        image = maker.person(k).image.round().astype(np.uint8)
        write_volume(folder / f"sub-{k}.nii.gz", image, maker.affine)
        return float(image[truth].sum())

    write_outcome(folder / "score.csv", add_noise(np.array(forked(write, range(n))), 0.3, np.random.default_rng(0)))


def _read(path: Path) -> None:
    np.asanyarray(nib.load(path).dataobj)


def nibabel_seconds(paths: list[Path]) -> float:
    start = time.perf_counter()
    with multiprocessing.get_context("fork").Pool(JOBS) as pool:
        pool.map(_read, paths, chunksize=10)
    return time.perf_counter() - start


def store(images: Path, run: Path) -> tuple[float, float]:
    return timed(*SKPD, "preprocess", "--images", images, "--outcome", images / "score.csv", "--out", run, "--quiet")


def commands(run: Path) -> Iterator[tuple[str, float, float]]:
    for words in ("fit --cv 0", "fit", "permute --n 500", "export"):
        yield f"`{words}`", *timed(*SKPD, *words.split(), "--out", run, "--force", "--quiet")


def simulated(scratch: Path, n: int) -> dict[str, tuple[float, float]]:
    images, run = scratch / "images", scratch / "run"
    full_size_files(images, n)
    results = {"`preprocess`": store(images, run)}
    if n == N:
        results["nibabel"] = nibabel_seconds(sorted(images.glob("*.nii.gz"))), 0
    shutil.rmtree(images), shutil.rmtree(run)
    distinct_files(images, n)
    store(images, run)
    shutil.rmtree(images)
    results |= {name: (seconds, memory) for name, seconds, memory in commands(run)}
    shutil.rmtree(run)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--scratch", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        scratch, unit = Path(name), one_pass(N)
        small = simulated(scratch, N)
        reading = small.pop("nibabel")[0]
        print(f"{JOBS} cores. A pass at n = {N}: {unit:.3f} s. nibabel reads the files in {reading:.1f} s.")
        rows = [
            (
                work,
                f"{seconds:.1f}",
                f"{seconds / reading:.2f} × nibabel" if "prep" in work else f"{seconds / unit:.0f} passes",
                f"{memory:.2f}",
            )
            for work, (seconds, memory) in small.items()
        ]
        publish("speed-simulated", [f"Simulated, n = {N}", "Seconds", "Ratio", "GB"], rows)

        inputs, unit = soop_inputs(), one_pass(944)
        timed(
            *SKPD,
            "preprocess",
            "--images",
            *inputs.images,
            "--outcome",
            inputs.outcome,
            "--column",
            "nihss",
            "--out",
            scratch / "soop",
            "--quiet",
        )
        print(f"\nA pass at n = 944: {unit:.3f} s.")
        rows = [
            (work, f"{seconds:.1f}", f"{seconds / unit:.0f} passes", f"{memory:.2f}")
            for work, seconds, memory in commands(scratch / "soop")
        ]
        publish("speed-soop", ["soop, n = 944", "Seconds", "Ratio", "GB"], rows)
        shutil.rmtree(scratch / "soop")

        if arguments.large:
            large = simulated(scratch, 10 * N)
            rows = [
                (work, f"{seconds:.1f}", f"{seconds / small[work][0]:.1f} ×", f"{memory:.2f}")
                for work, (seconds, memory) in large.items()
            ]
            publish("speed-large", [f"Simulated, n = {10 * N}", "Seconds", f"Against n = {N}", "GB"], rows)


if __name__ == "__main__":
    main()
