"""The null distribution of the voxel-wise map. A pass over the images serves hundreds of draws, so it stands apart
from the batches of `batches.py`, and has files of its own.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from skpd_cli import __version__
from skpd_cli.inference.clusters import Excursions
from skpd_cli.inference.sandwich import Sandwich
from skpd_cli.inference.voxelwise import SPAN, largest_t, largest_t_of_cells, null_outcomes
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.sample import Sample
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.permute.batches import Batch, require_same_release
from skpd_cli.pipeline.voxels import strips_of
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import Draw, Parts, Plan
from skpd_cli.run.records.derived import VoxelwiseNull
from skpd_cli.system.errors import DamagedError, log
from skpd_cli.system.progress import progress
from skpd_cli.system.workers import run_locally, run_on_dask

_MASS = "cluster_mass"


def complete_null(
    run: RunFolder, plan: Plan, indices: Sequence[int], jobs: int, scheduler: str | None, force: bool
) -> None:
    """Work out the spans that begin at one of these `indices`, unless they are finished.

    An earlier release's lack the clusters, which `force` adds.
    """
    series = plan.series
    parts = Parts(run)
    unit = _unit(run, plan)
    done = {index for index, draw in parts.finished(series, unit).items() if draw.further or not force}
    spans = [range(first, min(first + SPAN, plan.n)) for first in range(0, plan.n, SPAN) if first in indices]
    batch = Batch(str(run.root.resolve()), series, range(0), __version__, 1 if scheduler else jobs)
    tasks = [replace(batch, indices=span) for span in spans if any(index not in done for index in span)]
    if not tasks:
        return
    stream = run_on_dask(compute, tasks, scheduler) if scheduler else run_locally(compute, tasks, 1)
    with closing(stream), progress("Permuting the voxel-wise map", len(tasks)) as advance:
        for task, result in stream:
            if isinstance(result, str):
                log.warning("The voxel-wise map gets no p-values. %s", result)
                return
            run.read(lambda: run.require_series(series))
            parts.save(series, task.indices, result, unit)
            advance(1)


def finished_null(run: RunFolder, plan: Plan) -> VoxelwiseNull | None:
    """None unless it is whole, as it is not when the images could not be read."""
    for unit in ("voxels", "cells") if _unit(run, plan) == "voxels" else ("cells",):
        done = Parts(run).finished(plan.series, unit)
        if all(index in done for index in range(plan.n)):
            draws = [done[index] for index in range(plan.n)]
            masses = [draw.further[_MASS] for draw in draws if draw.further]
            return VoxelwiseNull(unit, [draw.value for draw in draws], masses if len(masses) == plan.n else None)
    return None


def compute(batch: Batch) -> list[Draw] | str:
    """Each draw's largest |t| and mass, or why the images cannot be read. The regions' tests need only the cells."""
    require_same_release(batch)
    run = RunFolder(batch.root)

    def work() -> list[Draw] | str:
        cohort, fit = run.require_series(batch.series)
        working = fit.working(
            cohort.response(fit.settings.family), Sample(edition_of(fit).design(batch.series, cohort))
        )
        sample = working.image_sample(lambda: cohort.existing_cells(fit.settings.cell).values)
        outcome = family_named(working.family)(working.y, sample)
        outcomes = null_outcomes(outcome, batch.series.seed, batch.indices)
        sandwich = Sandwich.of(working.y, sample)
        excursions = Excursions(sample.dof, cohort.neighbours(fit.settings.cell))
        if cohort.store.cells_only:
            cells = cohort.store.existing_cells(fit.settings.cell)
            largest = largest_t_of_cells(cells, outcomes, sample, batch.threads, sandwich, excursions)
        else:
            try:
                strips = strips_of(cohort, sample)
            except DamagedError as error:
                return str(error)
            largest = largest_t(strips, outcomes, sample, batch.threads, sandwich, excursions)
        masses = excursions.largest_masses(len(outcomes)).tolist()
        return [Draw(t, True, further={_MASS: mass}) for t, mass in zip(largest.tolist(), masses, strict=True)]

    return run.read(work)


def _unit(run: RunFolder, plan: Plan) -> str:
    return run.read(lambda: run.require_series(plan.series)[0].map_unit)
