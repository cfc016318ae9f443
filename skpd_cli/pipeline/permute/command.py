"""Test the fit by permutation: all at once, as one shard of many, or by merging shards."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli import __version__
from skpd_cli.cohort.store.image_store import ImageStore, voxels_needed
from skpd_cli.inference.permutation import BATCH, in_batches
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.permute import batches
from skpd_cli.pipeline.permute.merging import choose_plan, require_all
from skpd_cli.pipeline.permute.record import summarise
from skpd_cli.pipeline.permute.suitability import require_a_test
from skpd_cli.pipeline.permute.voxelwise import complete_null, finished_null
from skpd_cli.pipeline.scores import PerScore, score_of, scores_in, summary_rows, update_summary
from skpd_cli.pipeline.sharing import SharedPasses
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.ownership import Ownership
from skpd_cli.run.commit.transaction import begin
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.parts import Draw, Parts, Plan
from skpd_cli.run.record import plain
from skpd_cli.run.records.derived import DEFAULT_ALPHA, PermutationRecord, RedetectionRecord, Series
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.results import Results
from skpd_cli.system.errors import InputError, about_score, log, plural
from skpd_cli.system.files import same_content
from skpd_cli.system.job import Shard
from skpd_cli.system.progress import progress
from skpd_cli.system.workers import run_locally, run_on_dask

DEFAULT_N = 500
MAX_N = 1_000_000
METHODS = ("outcome", "region")
_FIRST_VOXELWISE_FORMAT = 3  # the shards of earlier releases had no such stage
_SLOW_BATCH = 4  # for refits that take seconds each


@dataclass(frozen=True, kw_only=True)
class PermuteRequest:
    """The options of `skpd permute`. None means 500, "outcome", no strata and seed 0; in a merge, what the shards used.

    An empty `within` means no strata, also in a merge.
    """

    n: int | None = None
    method: str | None = None
    within: str | None = None
    seed: int | None = None
    alpha: float = DEFAULT_ALPHA
    shard: str | None = None
    merge: bool = False
    scheduler: str | None = None
    jobs: int = 1
    force: bool = False

    @property
    def part(self) -> Shard:
        return Shard() if self.shard is None else Shard.parse(self.shard)

    def check(self) -> None:
        if self.n is not None and not 1 <= self.n <= MAX_N:
            raise InputError(f"--n must be from 1 to {MAX_N:,}, not {self.n}.")
        if self.method not in (None, *METHODS):
            raise InputError(f"--method must be one of {', '.join(METHODS)}, not {self.method!r}.")
        if not 0 < self.alpha <= 1:
            raise InputError(f"--alpha must be above 0 and at most 1, not {self.alpha}.")
        if self.seed is not None and self.seed < 0:
            raise InputError(f"--seed must be 0 or more, not {self.seed}.")
        if self.merge and (self.shard or self.scheduler):
            raise InputError("--merge only joins finished parts. Run it without --shard and --scheduler.")
        if self.shard is not None:
            Shard.parse(self.shard)


@dataclass(frozen=True)
class ShardDone:
    shard: str
    method: str
    n_permutations: int
    n_in_shard: int

    def to_json(self) -> dict[str, Any]:
        return plain(self)


@dataclass(frozen=True)
class Tested:
    record: PermutationRecord | RedetectionRecord
    results: Results  # as they stood when the record was committed

    def to_json(self) -> dict[str, Any]:
        return self.record.to_json()


def permute(out: Path | str = DEFAULT_FOLDER, **options: Any) -> dict[str, Any]:
    """`options` are the fields of `PermuteRequest`. Returns the content of `permutation.json` or `redetection.json`.

    For a shard it returns what that did, and for several scores `summary` and `scores`, as `fit` does.
    """
    return run_permute(RunFolder(out), PermuteRequest(**options)).to_json(lambda done: done.to_json())


def run_permute(run: RunFolder, request: PermuteRequest) -> PerScore[ShardDone | Tested]:
    request.check()
    folders = list(scores_in(run).values()) or [run]
    # All are planned first, so that no score is refused after others have run for hours.
    plans = []
    for folder in folders:
        with about_score(score_of(run, folder)):
            plans.append(folder.read(partial(_plan, folder, request)))
    shared = SharedPasses(several=len(folders) > 1)
    done = []
    for folder, (fit, plan) in zip(folders, plans, strict=True):
        with about_score(score_of(run, folder)):
            done.append(_permute_folder(folder, fit, plan, request, shared))
        if request.shard is None:
            update_summary(folder)
    return PerScore(done, update_summary(run) if request.shard is None else summary_rows(run))


def _require_testable_fit(run: RunFolder, request: PermuteRequest) -> tuple[Cohort, FitRecord]:
    cohort, fit = run.require_fit()
    if request.method == "region" and not request.merge and cohort.store.cells_only:
        raise voxels_needed("--method region")
    if request.method == "region" and cohort.record.surface:
        raise InputError(
            "--method region is the paper's check, for volumes and arrays. Drop it: the default tests surfaces."
        )
    if request.within:
        strata = cohort.strata(request.within)
        y = cohort.variables["outcome"]
        if all(np.ptp(y[strata == stratum]) == 0 for stratum in np.flatnonzero(np.bincount(strata) > 1)):
            raise InputError(
                f"--within: the outcome never varies inside a stratum of '{request.within}', so nothing can be "
                "permuted. Choose another column."
            )
    return cohort, fit


def _plan(run: RunFolder, request: PermuteRequest) -> tuple[FitRecord, Plan]:
    cohort, fit = _require_testable_fit(run, request)
    strata = cohort.strata_key(request.within)
    if request.merge:
        wanted = request.n, request.method, request.seed, request.within, strata
        plan = choose_plan(Parts(run), fit.fingerprint, *wanted)
    else:
        series = Series(fit.fingerprint, request.method or "outcome", request.seed or 0, request.within or None, strata)
        plan = Plan(
            series=edition_of(fit).with_sampler(run, series), n=request.n or DEFAULT_N, shards=request.part.count
        )
    require_a_test(cohort, fit, plan, request.alpha)
    return fit, plan


def _permute_folder(
    run: RunFolder, fit: FitRecord, plan: Plan, request: PermuteRequest, shared: SharedPasses
) -> ShardDone | Tested:
    """The permutations run without the lock, so side by side. It is taken only to commit their result."""
    shard = request.part
    parts = Parts(run)
    series = plan.series
    run.require_writable()
    if request.shard is not None:
        parts.announce(plan)  # even if it is refused below, so that a merge does not take an older series for it
    run.read(lambda: _require_room(run, Ownership(run), series, request.force))
    if series.method == "outcome" and 1 / (plan.n + 1) > request.alpha:
        log.warning(
            f"--n {plan.n} is too small to reach --alpha {request.alpha:g}: the smallest possible p is "
            f"{1 / (plan.n + 1):.3g}. Use --n {ceil(1 / request.alpha) - 1} at the very least."
        )
    if not request.merge:
        parts.announce(plan)
    done: dict[int, Draw] = {}
    if series.method == "region" and not fit.regions:
        log.warning("The fit has no region, so there is nothing to shuffle.")
    elif request.merge:
        done = require_all(parts, plan)
    else:
        done = _compute(run, fit, series, shard.indices(plan.n), request, shared)
    if series.method == "outcome" and plan.format_version < _FIRST_VOXELWISE_FORMAT and not finished_null(run, plan):
        log.warning("The shards left the voxel-wise map without p-values. The same series without --merge adds them.")
    elif series.method == "outcome":  # a merge makes up for a shard that was killed in this last stage
        complete_null(run, plan, shard.indices(plan.n), request.jobs, request.scheduler, request.force)
    if request.shard is not None:
        return ShardDone(str(shard), series.method, plan.n, len(shard.indices(plan.n)))

    association = finished_null(run, plan) if series.method == "outcome" else None
    draws = [done[index] for index in range(plan.n)] if done else []
    record = summarise(fit, series, draws, request.alpha, association)
    if record.n_unconverged:
        log.warning(
            f"The solver did not converge in {record.n_unconverged} of {plan.n} permutations. They stopped by the same "
            "rule as the fit."
        )
    return _commit(run, series, record, request.force)


def _target(run: RunFolder, series: Series) -> Path:
    return run.permutation if series.method == "outcome" else run.redetection


def _require_room(run: RunFolder, owned: Ownership, series: Series, force: bool) -> Results:
    """The folder's results, once it is clear that this series may add to them."""
    results = Results.read(run, *run.require_series(series))
    old = results.permutation if series.method == "outcome" else results.redetection
    if old is not None and old.key != series.key and not force:
        raise InputError(
            f"{_target(run, series)} was made with --seed {old.seed} and "
            f"{'--within ' + old.within if old.within else 'no --within'}, unlike this test. Add --force to "
            "replace it."
        )
    tables = [path for path in run.files("fit", results.fit) if path in (run.regions, run.named, run.differences)]
    owned.require_free([_target(run, series), *tables])
    return results


def _commit(run: RunFolder, series: Series, record: PermutationRecord | RedetectionRecord, force: bool) -> Tested:
    with begin(run, "permute") as transaction:
        before = _require_room(run, transaction.owned, series, force)
        if isinstance(record, PermutationRecord):
            results = replace(before, permutation=record)
        else:
            results = replace(before, redetection=record)
        target = _target(run, series)
        record.write(_target(transaction.aside, series))
        outdates = transaction.owned.owns(target) and not same_content(target, _target(transaction.aside, series))
        has_export = transaction.owned.owns(run.export_record)
        if outdates:
            transaction.drop(transaction.owned.export_files())
        results.write_tables(transaction.aside)
        transaction.commit()
    if has_export and outdates:
        log.warning(
            "%s showed the test that this one replaces, so it was removed. Run `skpd export` again.", run.export
        )
    elif has_export and results != before:
        log.info("%s does not show this test yet. Run `skpd export` again.", run.export)
    return Tested(record, results)


def _compute(
    run: RunFolder, fit: FitRecord, series: Series, indices: range, request: PermuteRequest, shared: SharedPasses
) -> dict[int, Draw]:
    parts = Parts(run)
    done = parts.finished(series)
    todo = [index for index in indices if index not in done]
    if len(todo) < len(indices):
        log.info("Reusing %s.", plural(len(indices) - len(todo), "finished permutation"))
    if not todo:
        return done
    run.read(lambda: _check_store(run, series, request.jobs))
    quick = series.method == "outcome" and fit.settings.solver.needs_quorum and fit.settings.criterion == "bic"
    threaded = quick and not request.scheduler
    workers, threads = batches.share_out(request.jobs, fit.n_subjects) if threaded else (request.jobs, 1)
    spans = in_batches(todo, BATCH if quick else _SLOW_BATCH)
    tasks = [batches.Batch(str(run.root.resolve()), series, span, __version__, threads) for span in spans]
    if request.scheduler:
        stream = run_on_dask(batches.compute, tasks, request.scheduler)
    else:
        stream = run_locally(
            batches.compute, tasks, workers, partial(batches.open_series, tasks[0], request.jobs, shared)
        )
    try:
        with closing(stream), progress("Permuting", len(indices), len(indices) - len(todo)) as advance:
            for task, results in stream:
                run.read(lambda: run.require_series(series))
                parts.save(series, task.indices, results)
                done.update(zip(task.indices, results, strict=True))
                advance(len(results))
    finally:
        batches.OPEN.clear()
    return done


def _check_store(run: RunFolder, series: Series, jobs: int) -> None:
    """Once here, not in every worker. Cells that were deleted or damaged are built again."""
    cohort, fit = run.require_series(series)
    has_cells_file = isinstance(cohort.store, ImageStore)
    if has_cells_file:
        cohort.cells(fit.settings.cell, jobs)
    if series.method == "region" or not has_cells_file:
        cohort.store.verify()
