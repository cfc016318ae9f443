"""The regions of the last release of format 3, on the same cases. This runs in a copy of it, and uses its names.

python -m benchmarks.format_3 FOLDER STREAM RUNS DRAWS
"""

import json
import multiprocessing
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import DIFFUSE, PAIRED, TWO_CLASSES, cohorts, draw_case, runs_of
from benchmarks.testing import Tester
from skpd_cli.simulate.planting import score_regions


def one_run(task: tuple[str, int]) -> list:
    row, run = task
    case = draw_case(images, row, cohort.r2, stream, run)
    verdicts = testers.get(row, testers[None]).run(case.y, run)
    return [cohort.name, row, run, score_regions(case.truth, verdicts.extents.labels, verdicts.specific)]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    stream, runs, draws = map(int, sys.argv[2:])
    path = folder / f"format-3-{stream}-{draws}.jsonl"
    done = {tuple(json.loads(line)[:3]) for line in path.read_text().splitlines()} if path.exists() else set()
    scratch = tempfile.TemporaryDirectory()
    for cohort in cohorts(Path(scratch.name), stream):
        for k, images in enumerate(cohort.subsets):
            rows = [row for row in cohort.rows if row not in DIFFUSE]
            tasks = [(row, run) for row in rows for run in runs_of(cohort, row, runs, k)]
            tasks = [task for task in tasks if (cohort.name, *task) not in done]
            if not tasks:
                continue
            procedures = {
                None: images.procedure(),
                TWO_CLASSES: images.procedure(family="binomial"),
                PAIRED: images.procedure(groups=np.arange(len(images.values)) // 2, paired=True),
            }
            testers = {row: Tester(procedure, images.frame, draws) for row, procedure in procedures.items()}
            with path.open("a", buffering=1) as log, multiprocessing.get_context("fork").Pool() as pool:
                for result in pool.imap_unordered(one_run, tasks):
                    log.write(json.dumps(result) + "\n")
