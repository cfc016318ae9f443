"""Test the fit by permutation: all at once, as one shard of many, or by merging shards."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import astuple, dataclass, replace
from functools import partial
from itertools import groupby
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli import __version__
from skpd_cli.cohort.store.image_store import voxels_needed
from skpd_cli.inference.exchange import exchange_for
from skpd_cli.inference.permutation import BATCH
from skpd_cli.pipeline.permute import batches
from skpd_cli.pipeline.permute.merging import choose_plan, require_all
from skpd_cli.pipeline.permute.record import summarise
from skpd_cli.pipeline.scores import PerScore, scores_in, summary_rows, update_summary
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.ownership import Ownership
from skpd_cli.run.commit.transaction import begin
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.parts import Done, Parts, Plan
from skpd_cli.run.record import plain
from skpd_cli.run.records import (
    FitRecord,
    PermutationRecord,
    RedetectionRecord,
    Series,
    SeriesResult,
)
from skpd_cli.run.results import Results
from skpd_cli.system.errors import InputError, plural
from skpd_cli.system.progress import log, progress
from skpd_cli.system.shards import Shard
from skpd_cli.system.workers import run_locally, run_on_dask

DEFAULT_N = 500
MAX_N = 1_000_000
METHODS = ("outcome", "region")
_SLOW_BATCH = 4
"""For refits that take seconds each."""


@dataclass(frozen=True)
class PermuteRequest:
    """The options of `skpd permute`."""

    n: int | None
    method: str | None
    within: str | None
    seed: int | None
    alpha: float
    shard: str | None
    merge: bool
    scheduler: str | None
    jobs: int
    force: bool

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
    results: Results
    """As they stood when the record was committed."""

    def to_json(self) -> dict[str, Any]:
        return self.record.to_json()


def permute(
    out: Path | str = DEFAULT_FOLDER,
    *,
    n: int | None = None,
    method: str | None = None,
    within: str | None = None,
    seed: int | None = None,
    alpha: float = 0.05,
    shard: str | None = None,
    merge: bool = False,
    scheduler: str | None = None,
    jobs: int = 1,
    force: bool = False,
) -> dict[str, Any]:
    """Returns the content of `permutation.json` or `redetection.json`; for a shard, what it did.

    None means 500, "outcome", no groups and seed 0; in a merge, whatever the shards used. An empty `within` means no
    groups, also in a merge. For several scores it returns `summary` and `scores`, as `fit` does.
    """
    test = PermuteRequest(n, method, within, seed, alpha, shard, merge, scheduler, jobs, force)
    return run_permute(RunFolder(out), test).to_json(lambda done: done.to_json())


def run_permute(run: RunFolder, test: PermuteRequest) -> PerScore[ShardDone | Tested]:
    test.check()
    folders = list(scores_in(run).values()) or [run]
    for folder in folders if len(folders) > 1 else ():  # so that no score is refused after others have run for hours
        folder.read(partial(_check_fit, folder, test))
    done = []
    for folder in folders:
        done.append(_permute(folder, test))
        if test.shard is None:
            update_summary(folder)
    return PerScore(done, update_summary(run) if test.shard is None else summary_rows(run))


def _check_fit(run: RunFolder, test: PermuteRequest) -> tuple[Cohort, FitRecord]:
    cohort, fit = run.require_fit()
    if test.method == "region" and not test.merge and cohort.store.cells_only:
        raise voxels_needed("--method region")
    if test.within:
        _check_strata(cohort, test.within)
    return cohort, fit


def _permute(run: RunFolder, test: PermuteRequest) -> ShardDone | Tested:
    """The permutations run without the claim, so side by side. It is taken only to commit their result."""
    n, method, within, seed, alpha, shard, merge, scheduler, jobs, force = astuple(test)
    part, parts = Shard() if shard is None else Shard.parse(shard), Parts(run)

    def make_plan() -> tuple[FitRecord, Plan]:
        cohort, fit = _check_fit(run, test)
        _warn_of_few_arrangements(cohort, fit, within, alpha)
        groups = cohort.strata_key(within)
        if merge:
            return fit, choose_plan(parts, fit.fingerprint, n, method, seed, within, groups)
        series = _with_sampler(
            run, fit, Series(fit.fingerprint, method or "outcome", seed or 0, within or None, groups)
        )
        return fit, Plan(series=series, n=n or DEFAULT_N, shards=part.count)

    fit, plan = run.read(make_plan)
    series = plan.series
    run.require_writable()
    if shard is not None:
        parts.announce(plan)  # even if it is refused below, so that a merge does not take an older series for it
    run.read(lambda: _require_room(run, Ownership(run), series, force))
    if series.method == "outcome" and 1 / (plan.n + 1) > alpha:
        log.warning(
            "--n %d is too small to reach --alpha %g: the smallest possible p is %.3g. Use --n %d at the very least.",
            plan.n,
            alpha,
            1 / (plan.n + 1),
            ceil(1 / alpha) - 1,
        )
    if not merge:
        parts.announce(plan)
    done: Done = {}
    if series.method == "region" and not fit.regions:
        log.warning("The fit has no region, so there is nothing to shuffle.")
    elif merge:
        done = require_all(parts, plan)
    else:
        done = _compute(run, fit, series, part.indices(plan.n), jobs, scheduler)
    if shard is not None:
        return ShardDone(str(part), series.method, plan.n, len(part.indices(plan.n)))

    record = summarise(fit, series, [done[index] for index in range(plan.n)] if done else [], alpha)
    if record.n_unconverged:
        log.warning(
            "The solver did not converge in %d of %d permutations. They stopped by the same rule as the fit.",
            record.n_unconverged,
            plan.n,
        )
    return _commit(run, series, record, force)


def _with_sampler(run: RunFolder, fit: FitRecord, series: Series) -> Series:
    """Two classes with covariates are drawn exactly, unless this very series was begun with swaps."""
    if series.method == "outcome" and fit.format_version > 1:
        return replace(series, sampler="keyed")
    if not (series.method == "outcome" and fit.classes and fit.covariates):
        return series
    parts, old = Parts(run), SeriesResult.read_if_sound(run.permutation)
    begun = {plan.series.key for plan in parts.plans()} | ({old.key} if old else set())
    if series.key not in begun and not parts.finished(series):
        return replace(series, sampler="exact")
    log.warning(
        "This series keeps the sampler that began it, which mixes slowly if a class is rare. "
        "Another --seed starts an exact one."
    )
    return series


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
    owned.require_free([_target(run, series), run.regions])
    return results


def _commit(run: RunFolder, series: Series, record: PermutationRecord | RedetectionRecord, force: bool) -> Tested:
    with begin(run, "permute") as transaction:
        results = _require_room(run, transaction.owned, series, force)
        if isinstance(record, PermutationRecord):
            results = replace(results, permutation=record)
        else:
            results = replace(results, redetection=record)
        record.write(_target(transaction.aside, series))
        results.write_table(transaction.aside.regions)
        transaction.commit()
    return Tested(record, results)


def _check_strata(cohort: Cohort, column: str) -> None:
    groups = cohort.strata(column)
    sizes = np.bincount(groups)
    y = cohort.variables["outcome"]
    if all(np.ptp(y[groups == group]) == 0 for group in np.flatnonzero(sizes > 1)):
        raise InputError(
            f"--within: the outcome never varies inside a group of '{column}', so nothing can be permuted. Choose "
            "another column."
        )


def _warn_of_few_arrangements(cohort: Cohort, fit: FitRecord, within: str | None, alpha: float) -> None:
    related = cohort.sample.groups
    if (related is None and not within) or (related is not None and not fit.classes):  # groups can also be mirrored
        return
    strata = cohort.strata(within) if within else np.zeros(cohort.n, int)
    if exchange_for(strata, related).log_arrangements() < -np.log(alpha / 10):
        column = within or cohort.record.groups
        log.warning("The groups of '%s' allow very few different permutations; the test has little power.", column)


def _compute(run: RunFolder, fit: FitRecord, series: Series, indices: range, jobs: int, scheduler: str | None) -> Done:
    parts, settings = Parts(run), fit.settings
    done = parts.finished(series)
    solver = settings.preset, settings.activation, settings.criterion
    quick = series.method == "outcome" and solver == ("default", "identity", "bic")
    todo = [index for index in indices if index not in done]
    if len(todo) < len(indices):
        log.info("Reusing %s.", plural(len(indices) - len(todo), "finished permutation"))
    if not todo:
        return done
    run.read(lambda: _check_store(run, series, jobs))
    root = str(run.root.resolve())
    workers, threads = batches.share_out(jobs, fit.n_subjects) if quick and not scheduler else (jobs, 1)
    spans = _spans(todo, BATCH if quick else _SLOW_BATCH)
    tasks = [batches.Batch(root, series, span, __version__, threads) for span in spans]
    stream = (
        run_on_dask(batches.compute, tasks, scheduler) if scheduler else run_locally(batches.compute, tasks, workers)
    )
    try:
        with closing(stream), progress("Permuting", len(indices), len(indices) - len(todo)) as advance:
            for task, results in stream:
                run.read(lambda: run.require_series(series))
                parts.save(series, task.indices, results)
                done.update(zip(task.indices, results, strict=True))
                advance(len(results))
    finally:
        batches.release()
    return done


def _check_store(run: RunFolder, series: Series, jobs: int) -> None:
    """Once here, not in every worker."""
    cohort, fit = run.require_series(series)
    cohort.store.check(fit.settings.cell, jobs)
    if series.method == "region":
        cohort.store.verify()


def _spans(indices: list[int], size: int) -> Iterator[range]:
    """Runs of consecutive indices, cut at each multiple of `size`."""
    for _, group in groupby(enumerate(indices), lambda pair: (pair[1] - pair[0], pair[1] // size)):
        members = [index for _, index in group]
        yield range(members[0], members[-1] + 1)
