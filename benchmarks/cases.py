"""The planted studies on which regions are judged: each cohort, with each truth and each kind of score."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

import numpy as np

from benchmarks.common import Images, ixi, smoothed, soop
from benchmarks.outcomes import SCORES, latent
from benchmarks.truths import KINDS, balls
from skpd_cli.simulate.planting import Truth

SUBSETS = 3  # the runs of a smaller soop are shared among so many random subsets
DIFFUSE = ("Global", "Patchy")
TWO_CLASSES = "Two classes"
PAIRED = "Paired"
RECORDED = [*(kind for kind in SCORES if kind != "Normal"), TWO_CLASSES, PAIRED]
"""Ways to record a score that follows a 12 mm ball."""


@dataclass(frozen=True)
class Cohort:
    """The truth explains the share `r2` of the outcome."""

    name: str
    subsets: list[Images]
    r2: float
    rows: list[str]


@dataclass(frozen=True)
class Case:
    truth: Truth
    y: np.ndarray
    family: str = "gaussian"
    subjects: np.ndarray | None = None  # of paired scans


def cohorts(folder: Path, stream: int) -> Iterator[Cohort]:
    """All have an even number of images, so that they can be paired."""
    lesions = soop(folder / "soop")
    for size, recorded in ((150, RECORDED), (300, [])):
        generators = [np.random.default_rng([stream, size, k]) for k in range(SUBSETS)]
        subsets = [lesions.among(np.sort(rng.choice(len(lesions.values), size, replace=False))) for rng in generators]
        yield Cohort(f"soop, n = {size}", subsets, 0.3, [*KINDS, *recorded])
    yield Cohort(f"soop, n = {len(lesions.values)}", [lesions], 0.3, [*KINDS, *RECORDED])
    grey = ixi(folder / "grey", "grey")
    grey = grey.among(np.arange(len(grey.values) // 2 * 2))
    kinds = [kind for kind in KINDS if kind != "Tract"]
    yield Cohort("ixi grey", [grey], 0.5, [*kinds, *RECORDED])
    yield Cohort("ixi smoothed", [smoothed(grey)], 0.5, kinds)


def draw_case(images: Images, row: str, r2: float, stream: int, run: int) -> Case:
    rng = np.random.default_rng([stream, crc32(row.encode()), run])
    if row in KINDS:
        truth = KINDS[row](images, rng)
        return Case(truth, latent(truth.signal, rng, r2=r2))
    truth = balls(images, rng, 12)
    if row == TWO_CLASSES:  # the highest quarter are the cases
        z = latent(truth.signal, rng, r2=r2 + 0.2)
        return Case(truth, 1.0 * (z > np.quantile(z, 0.75)), "binomial")
    if row == PAIRED:  # two images stand for one subject's scans, under lasting differences between subjects
        subjects = np.arange(len(truth.signal)) // 2
        y = latent(truth.signal, rng, r2=0.5) + 3 * rng.standard_normal(len(subjects))[subjects]
        return Case(truth, y, subjects=subjects)
    return Case(truth, SCORES[row](latent(truth.signal, rng), rng))


def runs_of(cohort: Cohort, row: str, runs: int, subset: int) -> range:
    """Those that fall to one subset. The two hardest rows get three times as many, and the largest cohort half."""
    size = len(cohort.subsets[0].values)
    count = 3 * runs if row in ("Outliers", PAIRED) and size == 150 else runs // 2 if size > 500 else runs
    return range(subset, count, len(cohort.subsets))
