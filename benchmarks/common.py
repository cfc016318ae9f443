"""Cohorts, planted signals, timers and tables for the benchmarks."""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy.ndimage import binary_erosion, gaussian_filter

from skpd_cli.cohort.images.space import Space, nonzero_box
from skpd_cli.cohort.images.template import anatomy, mni_template
from skpd_cli.domain.array import Array
from skpd_cli.domain.base import Domain
from skpd_cli.domain.cells import Cells, cells_of
from skpd_cli.domain.mesh import Mesh
from skpd_cli.domain.surface import Surface
from skpd_cli.domain.volume import Volume
from skpd_cli.inference.power import prepared
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.settings import Options, Settings
from skpd_cli.outcomes.designs import study_design
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.simulate.brains import Brains
from skpd_cli.system.job import BLAS_VARIABLES, available_cpus

JOBS = available_cpus()
SKPD = [sys.executable, "-m", "skpd_cli"]
ALPHA = 0.05
GRID = (80, 96, 80)


def shared_data() -> Path:
    if "SKPD_TEST_DATA" not in os.environ:
        sys.exit("Set SKPD_TEST_DATA to the folder that holds soop/ and paper_signals/ (docs/contributing.md).")
    return Path(os.environ["SKPD_TEST_DATA"])


@dataclass
class Images:
    """A cohort on its analysis grid. Balls are planted with their centres in `places`."""

    values: np.ndarray
    space: Space
    places: np.ndarray
    block: int = 8
    outcome: np.ndarray | None = None
    keys: np.ndarray | None = None
    """What `skpd permute` ties its draws to. Without IDs it is each subject's number."""
    has_sides: bool = True
    mesh: Mesh | None = None

    def settings(self, **options: Any) -> Settings:
        return Options(block=self.block, **options).resolve(self.space.shape, self.mesh)

    @cached_property
    def domain(self) -> Domain:
        block = self.settings().block
        if self.mesh is not None:
            return Surface(self.cells, block, self.mesh)
        return Volume(self.cells, block, self.space.affine) if self.has_sides else Array(self.cells, block)

    @cached_property
    def cells(self) -> Cells:
        return cells_of(self.values, self.settings().cell, self.mesh and self.mesh.binning, JOBS)

    def procedure(
        self,
        covariates: np.ndarray | None = None,
        groups: np.ndarray | None = None,
        strata: np.ndarray | None = None,
        paired: bool = False,
        **options: Any,
    ) -> Procedure:
        n = len(self.values)
        keys = np.arange(n) if self.keys is None else self.keys
        design = study_design(np.empty((n, 0)) if covariates is None else covariates, groups, strata, keys, paired)
        settings = self.settings(**options)
        alike = not paired and options.keys() <= {"family", "seed"}
        return Procedure(self.cells, settings, design, shared=self._plain if alike else None)

    @cached_property
    def _plain(self) -> Procedure:
        """It lends its blocks and its background."""
        return Procedure(self.cells, self.settings(), study_design(np.empty((len(self.values), 0))))

    def shared_procedure(self, family: str = "gaussian", subjects: np.ndarray | None = None) -> Procedure:
        """Without covariates. Outcomes that use it share all that does not depend on them, as several scores do."""
        key = family, subjects is not None
        if key not in self._shared:
            self._shared[key] = prepared(self.procedure(groups=subjects, paired=key[1], family=family), self.domain)
        return self._shared[key]

    @cached_property
    def _shared(self) -> dict[tuple[str, bool], Procedure]:
        return {}

    def prepare(self, two_classes: bool = False, pairs: bool = False) -> None:
        """Before workers fork."""
        self.shared_procedure()
        if two_classes:
            self.shared_procedure("binomial")
        if pairs:
            self.shared_procedure(subjects=np.arange(len(self.values)) // 2)

    def forget(self) -> None:
        for name in ("_shared", "_plain", "domain", "cells"):
            self.__dict__.pop(name, None)

    def among(self, rows: np.ndarray) -> "Images":
        values = self.values[rows]
        return Images(values, self.space, self.places & values.any(axis=0), self.block)

    def plant(self, rng: np.random.Generator, radius: float = 12) -> tuple[np.ndarray, np.ndarray]:
        """The voxels that vary in a ball at a random place, and each subject's sum over them."""
        mask = self.domain.ball(self.places, radius, rng)
        return mask, self.total(mask)

    def total(self, mask: np.ndarray) -> np.ndarray:
        return self.values.reshape(len(self.values), -1)[:, np.flatnonzero(mask)].sum(axis=1, dtype=float)


def soop_inputs(shape: Sequence[int] = GRID) -> Inputs:
    folder = shared_data() / "soop"
    return Inputs(images=[folder / "images"], outcome=folder / "participants.tsv", column="nihss", shape=shape)


def soop(folder: Path, shape: Sequence[int] = GRID) -> Images:
    """The lesion maps; balls go where at least 2% of the subjects have a lesion. Blocks stay about 15 mm."""
    cohort = preprocess(soop_inputs(shape), folder, jobs=JOBS)
    places = cohort.summary["mean"] > 0.02
    return Images(cohort.images, cohort.recipe.target, places, shape[0] // 10, cohort.variables["outcome"], cohort.keys)


def ixi(folder: Path, kind: str, shape: Sequence[int] = GRID) -> Images:
    """`grey` or `t1`, with age as the outcome; balls go where the mean image is over 0.3 of its full scale."""
    source = shared_data() / "ixi"
    inputs = Inputs(images=[source / kind], outcome=source / "participants.csv", column="age", shape=shape)
    cohort = preprocess(inputs, folder, jobs=JOBS)
    places = cohort.summary["mean"] > 0.3 * np.percentile(cohort.summary["mean"], 99.9)
    return Images(cohort.images, cohort.recipe.target, places, shape[0] // 10, cohort.variables["outcome"], cohort.keys)


def smoothed(images: Images, fwhm: float = 8) -> Images:
    """As for voxel-based morphometry; `fwhm` is in mm."""
    sd = fwhm / np.sqrt(8 * np.log(2)) / images.space.voxel_sizes
    return replace(
        images, values=np.array([gaussian_filter(image, sd) for image in images.values]) * images.cells.support
    )


def brain_maker(shape: Sequence[int] = GRID, seed: int = 0) -> Brains:
    t1, template = mni_template()
    space = template.crop(nonzero_box(t1 > 0.2), shape)
    return Brains(*anatomy(space), space.affine, seed)


def brains(n: int, shape: Sequence[int] = GRID, seed: int = 0) -> Images:
    """Simulated brains; balls go about 10 mm or more under the surface."""
    maker = brain_maker(shape, seed)
    values = np.empty((n, *shape), np.float32)
    for k in range(n):
        values[k] = maker.person(k).image
    places = binary_erosion(maker.brain, iterations=max(1, shape[0] // 16))
    return Images(values, Space(tuple(shape), maker.affine), places, shape[0] // 10)


_work: Callable[[Any], Any]


def _run(item: Any) -> Any:
    return _work(item)


def forked(work: Callable[[Any], Any], items: Iterable[Any], chunk: int = 1) -> list[Any]:
    """`map` over forked processes, which share the cohort and need no pickling of `work`."""
    global _work
    _work = work
    with multiprocessing.get_context("fork").Pool(JOBS) as pool:
        return pool.map(_run, items, chunksize=chunk)


def timed(*command: object) -> tuple[float, float]:
    """A whole process: seconds, and the peak GB that are not file cache, summed over its children."""
    unset = (*BLAS_VARIABLES, "PYTHONDONTWRITEBYTECODE")  # an installed package has its bytecode
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    start = time.perf_counter()
    peak = 0
    process = psutil.Popen([str(word) for word in command], stdout=subprocess.DEVNULL, env=environment)
    while True:
        with suppress(psutil.Error):
            sizes = [member.memory_info() for member in (process, *process.children(recursive=True))]
            peak = max(peak, sum(size.rss - size.shared for size in sizes))
        with suppress(psutil.TimeoutExpired):
            if process.wait(0.2):
                sys.exit(f"Failed: {' '.join(map(str, command))}")
            return time.perf_counter() - start, peak / 1e9
