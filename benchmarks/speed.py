"""Time and memory of whole commands, as ratios to references that are timed in the same run.

    python -m benchmarks.speed [--scratch DIR]

Each figure is the median of five rounds. Needs 6 GB of scratch disk.
"""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import JOBS, SKPD, soop, timed
from benchmarks.files import full_size_files, write_outcome
from benchmarks.results import publish
from skpd_cli.system.files import checksum
from skpd_cli.system.job import BLAS_VARIABLES

FILES = 750
REPEATS = 5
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


def _read(path: Path) -> None:
    np.asanyarray(nib.load(path).dataobj)


def _cache(folder: Path) -> None:
    """Bring a folder's files into memory, where the references' data are."""
    for path in {path.stat().st_ino: path for path in folder.rglob("*") if path.is_file()}.values():
        checksum(path)


def reading(scratch: Path) -> list[str]:
    paths = full_size_files(scratch / "images", FILES)
    rounds = []
    inputs = ["--images", scratch / "images", "--outcome", write_outcome(scratch / "score.csv", np.arange(FILES) / 7)]
    for _ in range(REPEATS):
        _cache(scratch / "images")
        start = time.perf_counter()
        with multiprocessing.get_context("fork").Pool(JOBS) as pool:
            pool.map(_read, paths, chunksize=10)
        plain = time.perf_counter() - start
        seconds, memory = timed(*SKPD, "preprocess", *inputs, "--out", scratch / "run", "--quiet")
        shutil.rmtree(scratch / "run")
        rounds.append((seconds, seconds / plain, memory))
        print("preprocess", *rounds[-1], flush=True)
    seconds, ratio, memory = np.median(rounds, axis=0)
    return [f"`preprocess`, {FILES} files at 1 mm", f"{seconds:.1f}", f"{ratio:.2f} × nibabel", f"{memory:.2f}"]


def on_soop(run: Path) -> list[list[str]]:
    """Each round has its own pass, and starts without the permutations of the last."""
    n = len(soop(run).values)
    commands = ("fit", "permute --n 500", "export")
    rounds = []
    os.sync()
    for _ in range(REPEATS):
        shutil.rmtree(run / "permutations", ignore_errors=True)
        unit = one_pass(n)
        results = []
        for words in commands:
            _cache(run)
            seconds, memory = timed(*SKPD, *words.split(), "--out", run, "--force", "--quiet")
            results.append((seconds, seconds / unit, memory))
            print(words, *results[-1], flush=True)
        rounds.append(results)
    return [
        [f"`{words}`, soop", f"{seconds:.1f}", f"{passes:.0f} passes", f"{memory:.2f}"]
        for words, (seconds, passes, memory) in zip(commands, np.median(rounds, axis=0), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path)
    with tempfile.TemporaryDirectory(dir=parser.parse_args().scratch) as name:
        publish("speed", ["Command", "Seconds", "Ratio", "GB"], [reading(Path(name)), *on_soop(Path(name, "soop"))])


if __name__ == "__main__":
    main()
