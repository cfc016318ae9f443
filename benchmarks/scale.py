"""The four commands on 1,500, 15,000 and 40,000 distinct simulated brains.

    python -m benchmarks.scale DIR [--tables in_memory growth biobank diffuse]

DIR needs 60 GB. The brains are generated as they are needed, and stay there for the next run, as does the store of the
40,000, which `diffuse` reads.
"""

import argparse
import shutil
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.common import ALPHA, JOBS, SKPD, Images, timed
from benchmarks.files import PLACE, RADIUS, distinct_files, write_outcome
from benchmarks.results import publish, resumable
from skpd_cli.cohort.images.space import Space
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.power import prepared
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.settings import Options
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.results import Results
from skpd_cli.simulate.brains import add_noise, ball
from skpd_cli.simulate.planting import dice
from skpd_cli.system.parallel import single_blas_thread

SMALL = 1500
LARGE = 15_000
BIOBANK = 40_000
SMALL_GRID = (20, 24, 20)
WEAK = 0.02
DIFFUSE_RUNS = 6
DRAWS = 79
COMMANDS = ("preprocess", "fit", "permute --n 500", "export")


def disk(folder: Path) -> int:
    size = 0
    with suppress(OSError):  # files come and go
        for path in folder.rglob("*"):
            size += 512 * path.stat().st_blocks
    return size


def four_commands(scratch: Path, n: int, r2: float, *options: str) -> list[tuple[float, float, int]]:
    """For each: seconds, GB of memory, and the most bytes that the run folder held."""
    paths, sums = distinct_files(scratch / "brains", n)
    table = write_outcome(scratch / "score.csv", add_noise(sums, r2, np.random.default_rng(n)))
    run = scratch / str(n)
    (scratch / "images.txt").write_text("".join(f"{path}\n" for path in paths))
    shutil.rmtree(run, ignore_errors=True)
    inputs = ["--images-from", scratch / "images.txt", "--outcome", table, *options]
    results = []
    for words in COMMANDS:
        arguments = [*words.split(), *inputs] if words == "preprocess" else words.split()
        with ThreadPoolExecutor(1) as pool:
            most = 0
            done = pool.submit(timed, *SKPD, *arguments, "--out", run)
            while not done.done():
                most = max(most, disk(run))
                time.sleep(1)
        results.append((*done.result(), max(most, disk(run))))
        print(n, words, *results[-1], flush=True)
    return results


def growth(scratch: Path) -> None:
    results = []
    for n in (SMALL, LARGE):
        results.append(four_commands(scratch, n, 0.3))
        shutil.rmtree(scratch / str(n))
    rows = [
        [
            f"`{words}`",
            f"{few[0]:.1f}",
            f"{few[1]:.2f}",
            f"{many[0]:.0f}",
            f"{many[1]:.2f}",
            f"{many[0] / few[0]:.1f} ×",
        ]
        for words, few, many in zip(COMMANDS, *results, strict=True)
    ]
    publish("growth", ["Command", f"Seconds, n = {SMALL:,}", "GB", f"Seconds, n = {LARGE:,}", "GB", "Ratio"], rows)


def biobank(scratch: Path) -> None:
    results = four_commands(scratch, BIOBANK, WEAK, "--store", "cells")
    run = RunFolder(scratch / str(BIOBANK))
    rows = [
        [f"`{words}`", f"{seconds:.0f}", f"{memory:.2f}", f"{most / BIOBANK / 1e6:.2f}"]
        for words, (seconds, memory, most) in zip(COMMANDS, results, strict=True)
    ]
    publish("biobank", ["Command", "Seconds", "GB", "Most disk, MB a subject"], rows)
    cohort, fit = run.require_fit()
    space = cohort.recipe.target
    test = Results.read(run, cohort, fit).permutation
    overlap = dice(run.model_arrays(fit)["labels"] > 0, ball(space.shape, space.affine, PLACE, RADIUS))
    first = test.regions[0]
    row = [fit.n_regions, f"{overlap:.2f}", f"{fit.cv_r2:.3f}", f"{first.p_specific:.3f}", first.replication]
    header = ["Regions", "Dice", "Held-out R²", "`p_specific`", "`replication`", "Verdict"]
    publish("biobank-region", header, [[*row, f"`{test.verdict}`"]])


def diffuse(scratch: Path) -> None:
    """Outcomes without a region. To save time the candidates keep their blocks."""
    cohort = RunFolder(scratch / str(BIOBANK)).require_cohort()
    settings = Options(extent="blocks").resolve(tuple(cohort.record.grid.shape))
    cells = cohort.cells(settings.cell)
    procedure = Procedure(cells, settings, cohort.design(keyed=True), JOBS)
    domain = cohort.domain(cells, settings.block)
    prepared(procedure, domain)
    procedure.jobs = 1
    rows = []
    for kind in ("Global", "Patchy"):

        def run(seed: int, patchy: bool = kind == "Patchy") -> list[int]:
            rng = np.random.default_rng([BIOBANK, patchy, seed])
            field = gaussian_filter(rng.standard_normal(cells.rows.shape, np.float32), 2, mode="wrap")
            y = add_noise(field[cells.rows >= 0] @ cells.values if patchy else procedure.background.total, WEAK, rng)
            analysis = Analysis.fit(procedure, y, domain)
            return [len(analysis.findings.regions), len(analysis.specific(DRAWS, seed, ALPHA))]

        counts = np.array(resumable(f"diffuse {kind}", run, range(DIFFUSE_RUNS)))
        rows.append([kind, *(f"{np.count_nonzero(column)} of {DIFFUSE_RUNS}" for column in counts.T)])
    publish("biobank-diffuse", ["Truth", "Runs with candidates", "Runs with a false specific region"], rows)


def in_memory(scratch: Path) -> None:
    """`Analysis` alone, on small images of smooth noise with a ball at R² 0.02. It needs no disk."""
    rng = np.random.default_rng(BIOBANK)
    values = rng.standard_normal((BIOBANK, *SMALL_GRID), np.float32)
    for image in values:
        gaussian_filter(image, 1, output=image, mode="wrap")
    space = Space(SMALL_GRID, np.diag([4.0, 4, 4, 1]))
    truth = ball(SMALL_GRID, space.affine, (30, 50, 40), 12)
    rows = []
    for n in (BIOBANK // 16, BIOBANK // 4, BIOBANK):
        images = Images(values[:n], space, truth, block=4, has_sides=False)
        y = add_noise(images.total(truth), WEAK, rng)
        procedure = Procedure(images.cells, Options(block=4).resolve(SMALL_GRID), images.procedure().design, JOBS)
        tracemalloc.start()
        start = time.perf_counter()
        with single_blas_thread():
            analysis = Analysis.fit(procedure, y, images.domain)
            specific = analysis.specific(DRAWS, 0, ALPHA)
        seconds = time.perf_counter() - start
        memory = tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
        overlap = dice(np.isin(analysis.findings.maps.labels, specific), truth)
        rows.append([f"{n:,}", f"{seconds:.0f}", f"{memory:.2f}", len(specific), f"{overlap:.2f}"])
        print(*rows[-1], flush=True)
    publish("growth-in-memory", ["Subjects", "Seconds", "GB beside the images", "Specific regions", "Dice"], rows)


def main() -> None:
    tables = {table.__name__: table for table in (in_memory, growth, biobank, diffuse)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    arguments = parser.parse_args()
    (arguments.scratch / "brains").mkdir(parents=True, exist_ok=True)
    for name in arguments.tables:
        tables[name](arguments.scratch)


if __name__ == "__main__":
    main()
