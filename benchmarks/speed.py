"""Time and memory of whole commands, as ratios to references that are timed in the same run.

    python -m benchmarks.speed [--scratch DIR] [--tables reading commands power scores]

Each figure is the median of several rounds; ten scores get one. Needs 6 GB of scratch disk.
"""

import argparse
import multiprocessing
import os
import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import JOBS, SKPD, soop_inputs, timed
from benchmarks.designs import write_scores
from benchmarks.files import full_size_files, write_outcome
from benchmarks.release import release_command
from benchmarks.results import publish
from skpd_cli.pipeline.preprocess import preprocess
from skpd_cli.run.tables import read_table
from skpd_cli.system.files import checksum

FILES = 750
REPEATS = 5
ROUNDS = 7
HEADER = ["Command", "Seconds", "Ratio", "GB"]


def _read(path: Path) -> None:
    np.asanyarray(nib.load(path).dataobj)


def _cache(folder: Path) -> None:
    """Bring a folder's files into memory, where the references' data are."""
    for path in {path.stat().st_ino: path for path in folder.rglob("*") if path.is_file()}.values():
        checksum(path)


def reading(scratch: Path) -> None:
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
    row = [f"`preprocess`, {FILES} files at 1 mm", f"{seconds:.1f}", f"{ratio:.2f} × nibabel", f"{memory:.2f}"]
    publish("speed-reading", HEADER, [row])


def commands(scratch: Path) -> None:
    """Each round times both releases, and starts without the permutations of the last."""
    lines = ("fit", "permute --n 500", "export")
    releases = {"today": SKPD, "before": release_command("skpd_cli")}
    for name, skpd in releases.items():
        inputs = soop_inputs()
        given = ["--images", *inputs.images, "--outcome", inputs.outcome, "--column", inputs.column]
        timed(*skpd, "preprocess", *given, "--out", scratch / name, "--quiet")
    os.sync()

    def one_round(name: str) -> list[tuple[float, float]]:
        run = scratch / name
        shutil.rmtree(run / "permutations", ignore_errors=True)
        _cache(run)
        return [timed(*releases[name], *words.split(), "--out", run, "--force", "--quiet") for words in lines]

    today, before = np.median([[one_round(name) for name in releases] for _ in range(ROUNDS)], axis=0)
    rows = [
        [f"`{words}`", f"{new[0]:.1f}", f"{new[0] / old[0]:.2f} ×", f"{new[1]:.2f}"]
        for words, new, old in zip(lines, today, before, strict=True)
    ]
    both = today[:2, 0].sum()
    rows.append(["`fit` and `permute`", f"{both:.1f}", f"{both / before[:2, 0].sum():.2f} ×", ""])
    publish("speed", ["Command, on soop", "Seconds", "Against format 3", "GB"], rows)


def power(scratch: Path) -> None:
    """Against one `fit` and `permute`, which are timed before and after."""
    inputs = soop_inputs()
    files = [row["file"] for row in read_table(preprocess(inputs, scratch / "soop", jobs=JOBS).folder / "subjects.tsv")]
    run = preprocess(replace(inputs, images=files[::3][:300]), scratch / "power", jobs=JOBS).folder.parent

    def seconds(*lines: str) -> float:
        shutil.rmtree(run / "permutations", ignore_errors=True)
        return sum(timed(*SKPD, *words.split(), "--out", run, "--force", "--quiet")[0] for words in lines)

    analysis = "fit", "permute --n 500"
    before, planted, after = seconds(*analysis), seconds("power --r2 0.1 --runs 40"), seconds(*analysis)
    row = ["`power --runs 40`", f"{planted:.0f}", f"{2 * planted / (before + after):.1f} ×"]
    publish("speed-power", ["Command", "Seconds", "Against `fit` and `permute --n 500`"], [row])


def scores(scratch: Path) -> None:
    """Against the first of them alone, which is timed before and after."""
    variables = preprocess(soop_inputs(), scratch / "soop", jobs=JOBS).variables

    def fit_and_permute(run: Path) -> float:
        shutil.rmtree(run / "permutations", ignore_errors=True)
        _cache(run)
        return sum(timed(*SKPD, command, "--out", run, "--force", "--quiet")[0] for command in ("fit", "permute"))

    rows = []
    for label, missing in (("The same", 0.0), ("Each lacks its own tenth", 0.1)):
        table = scratch / "scores.csv"
        names = write_scores(table, variables, missing)
        for run, column in (("one", names[0]), ("ten", names)):
            shutil.rmtree(scratch / run, ignore_errors=True)
            preprocess(replace(soop_inputs(), outcome=table, column=column), scratch / run, jobs=JOBS)
        os.sync()
        before, ten, after = (fit_and_permute(scratch / run) for run in ("one", "ten", "one"))
        one = (before + after) / 2
        rows.append([label, f"{one:.0f}", f"{ten:.0f}", f"{ten / one:.1f} ×"])
        print(*rows[-1], flush=True)
    publish("speed-scores", ["Subjects", "Seconds, one score", "Ten scores", "Ratio"], rows)


def main() -> None:
    tables = {table.__name__: table for table in (reading, commands, power, scores)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        for table in arguments.tables:
            tables[table](Path(name))


if __name__ == "__main__":
    main()
