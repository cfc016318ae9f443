"""Time and memory of whole commands, as ratios to references that are timed in the same run.

    python -m benchmarks.speed [--scratch DIR] [--tables reading commands power scores surfaces]

The first two tables are medians of several rounds; the others have one. Needs 15 GB of scratch disk.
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
from benchmarks.files import cortex_files, full_size_files, write_outcome
from benchmarks.release import release_command
from benchmarks.results import publish
from skpd_cli.pipeline.preprocess import preprocess
from skpd_cli.run.tables import read_table
from skpd_cli.system.files import checksum

FILES = 750
REPEATS = 5
ROUNDS = 5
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
    """Each round times both releases with a seed of its own, since that decides how long the chains run."""
    lines = ("fit", "permute --n 500", "export")
    releases = {"today": SKPD, "before": release_command("skpd_cli")}
    for name, skpd in releases.items():
        inputs = soop_inputs()
        given = ["--images", *inputs.images, "--outcome", inputs.outcome, "--column", inputs.column]
        timed(*skpd, "preprocess", *given, "--out", scratch / name, "--quiet")
    os.sync()

    def one_round(name: str, seed: int) -> list[tuple[float, float]]:
        run = scratch / name
        shutil.rmtree(run / "permutations", ignore_errors=True)
        _cache(run)
        seeded = [f"{lines[0]} --seed {seed}", *lines[1:]]
        return [timed(*releases[name], *words.split(), "--out", run, "--force", "--quiet") for words in seeded]

    today, before = np.median([[one_round(name, seed) for name in releases] for seed in range(ROUNDS)], axis=0)
    rows = [
        [f"`{words}`", f"{new[0]:.1f}", f"{new[0] / old[0]:.2f} ×", f"{new[1]:.2f}"]
        for words, new, old in zip(lines, today, before, strict=True)
    ]
    for label, count in (("The first two", 2), ("All three", 3)):
        seconds = today[:count, 0].sum()
        rows.append([label, f"{seconds:.1f}", f"{seconds / before[:count, 0].sum():.2f} ×", ""])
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

    table = scratch / "scores.csv"
    names = write_scores(table, variables, missing=0.0)
    for run, column in (("one", names[0]), ("ten", names)):
        preprocess(replace(soop_inputs(), outcome=table, column=column), scratch / run, jobs=JOBS)
    os.sync()
    before, ten, after = (fit_and_permute(scratch / run) for run in ("one", "ten", "one"))
    row = ["Ten scores", f"{ten:.0f}", f"{2 * ten / (before + after):.1f} ×"]
    publish("speed-scores", ["`fit` and `permute --n 500`", "Seconds", "Against one score"], [row])


def surfaces(scratch: Path) -> None:
    """From files to report, against soop's whole job."""

    def whole_job(*inputs: object) -> tuple[float, float]:
        run = scratch / "job"
        lines = ["fit", *inputs], ["permute", "--n", 500], ["export"]
        seconds, memory = np.transpose([timed(*SKPD, *words, "--out", run, "--quiet") for words in lines])
        shutil.rmtree(run)
        return seconds.sum(), memory.max()

    soop = soop_inputs()
    jobs = {"soop": whole_job("--images", *soop.images, "--outcome", soop.outcome, "--column", soop.column)}
    for mesh, n in (("fsaverage5", 300), ("fsaverage", 300), ("fsaverage", 3000)):
        folder = scratch / "maps"
        table = write_outcome(scratch / "score.csv", cortex_files(folder, mesh, n))
        jobs[f"{n:,} on {mesh}"] = whole_job("--images", folder, "--outcome", table)
        shutil.rmtree(folder)
    rows = [
        [name, f"{seconds:.0f}", f"{seconds / jobs['soop'][0]:.2f} ×", f"{memory:.2f}"]
        for name, (seconds, memory) in jobs.items()
    ]
    publish("speed-surfaces", ["Files to report", "Seconds", "Against soop", "GB"], rows)


def main() -> None:
    tables = {table.__name__: table for table in (reading, commands, power, scores, surfaces)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        for table in arguments.tables:
            tables[table](Path(name))


if __name__ == "__main__":
    main()
