"""Test the fit by permutation: all at once, as one shard of many, or by merging shards."""

from collections.abc import Iterator
from contextlib import closing
from itertools import groupby
from math import ceil, lgamma
from pathlib import Path
from shlex import quote
from typing import Any

import numpy as np

from skpd_cli import __version__
from skpd_cli.cohort.store import Cohort
from skpd_cli.inference.permutation import BATCH, exceedances, interval, p_value
from skpd_cli.pipeline import batches
from skpd_cli.run.folder import DEFAULT_FOLDER, FORMAT_VERSION, RunFolder
from skpd_cli.run.parts import Parts, Plan, Series
from skpd_cli.run.results import update_region_table
from skpd_cli.system.errors import InputError, plural, some
from skpd_cli.system.files import fingerprint, write_json
from skpd_cli.system.progress import log, progress
from skpd_cli.system.shards import Shard
from skpd_cli.system.workers import run_locally, run_on_dask

DEFAULT_N = 500
MAX_N = 1_000_000
METHODS = ("outcome", "region")
_SLOW_BATCH = 4
"""For refits that take seconds each."""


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

    None means 500, "outcome", no groups and seed 0; in a merge, whatever the shards used.
    """
    if n is not None and not 1 <= n <= MAX_N:
        raise InputError(f"--n must be from 1 to {MAX_N:,}, not {n}.")
    if method not in (None, *METHODS):
        raise InputError(f"--method must be one of {', '.join(METHODS)}, not {method!r}.")
    if not 0 < alpha <= 1:
        raise InputError(f"--alpha must be above 0 and at most 1, not {alpha}.")
    if seed is not None and seed < 0:
        raise InputError(f"--seed must be 0 or more, not {seed}.")
    if merge and (shard or scheduler):
        raise InputError("--merge only joins finished parts. Run it without --shard and --scheduler.")
    part = Shard() if shard is None else Shard.parse(shard)
    run = RunFolder(out)
    cohort, fit = run.require_fit()
    run.require_writable()
    parts = Parts(run)
    groups = None if within is None else _check_groups(cohort, within, alpha)
    if merge:
        plan = _plan_to_merge(parts, fit, n, method, seed, groups)
    else:
        plan = Plan(
            Series(fit["fingerprint"], method or "outcome", seed or 0, within, groups),
            n or DEFAULT_N,
            part.count,
        )
    series = plan.series
    target = run.permutation if series.method == "outcome" else run.redetection
    old = None if force else run.current(target, fit)
    if old is not None and old["key"] != series.key:
        raise InputError(
            f"{target} was made with --seed {old['seed']} and "
            f"{'--within ' + old['within'] if old['within'] else 'no --within'}, unlike this test. Add --force to "
            "replace it."
        )
    if series.method == "outcome" and 1 / (plan.n + 1) > alpha:
        log.warning(
            "--n %d is too small to reach --alpha %g: the smallest possible p is %.3g. Use --n %d at the very least.",
            plan.n,
            alpha,
            1 / (plan.n + 1),
            ceil(1 / alpha) - 1,
        )
    if series.method == "region" and not fit["regions"]:
        log.warning("The fit has no region, so there is nothing to shuffle.")
        done: dict[int, tuple[Any, bool]] = {}
        parts.announce(plan)
    elif merge:
        done = _require_all(parts, plan)
    else:
        parts.announce(plan)
        done = _compute(run, fit, series, part.indices(plan.n), jobs, scheduler)
    if shard is not None:
        return {
            "shard": str(part),
            "method": series.method,
            "n_permutations": plan.n,
            "n_in_shard": len(part.indices(plan.n)),
        }

    results = [done[index] for index in range(plan.n)] if done else []
    summary = _p_values if series.method == "outcome" else _redetection
    document = {
        "format_version": FORMAT_VERSION,
        "fit": series.fit,
        "key": series.key,
        "method": series.method,
        "seed": series.seed,
        "within": series.within,
        "n_permutations": len(results),
        "n_unconverged": sum(not converged for _, converged in results),
        **summary(fit, [value for value, _ in results]),
    }
    if document["n_unconverged"]:
        log.warning(
            "The solver did not converge in %d of %d permutations. They stopped by the same rule as the fit.",
            document["n_unconverged"],
            plan.n,
        )
    write_json(target, document)
    update_region_table(run, fit)
    return document


def _check_groups(cohort: Cohort, column: str, alpha: float) -> str:
    groups = cohort.groups(column)
    sizes = np.bincount(groups)
    y = cohort.variables["outcome"]
    if all(np.ptp(y[groups == group]) == 0 for group in np.flatnonzero(sizes > 1)):
        raise InputError(
            f"--within: the outcome never varies inside a group of '{column}', so nothing can be permuted. Choose "
            "another column."
        )
    if sum(lgamma(size + 1) for size in sizes) < -np.log(alpha / 10):
        log.warning("The groups of '%s' allow very few different permutations; the test has little power.", column)
    return fingerprint(groups.tolist())


def _compute(
    run: RunFolder, fit: dict[str, Any], series: Series, indices: range, jobs: int, scheduler: str | None
) -> dict[int, tuple[Any, bool]]:
    parts = Parts(run)
    done = parts.finished(series)
    settings = fit["settings"]
    quick = series.method == "outcome" and (
        settings["preset"],
        settings["activation"],
        settings["criterion"],
    ) == ("default", "identity", "bic")
    todo = [index for index in indices if index not in done]
    if len(todo) < len(indices):
        log.info("Reusing %s.", plural(len(indices) - len(todo), "finished permutation"))
    if not todo:
        return done
    run.require_cohort().cells(tuple(settings["cell"]), jobs)  # built once here, if it was deleted
    root = str(run.root.resolve())
    tasks = [batches.Batch(root, series, span, __version__) for span in _spans(todo, BATCH if quick else _SLOW_BATCH)]
    stream = run_on_dask(batches.compute, tasks, scheduler) if scheduler else run_locally(batches.compute, tasks, jobs)
    with closing(stream), progress("Permuting", len(indices), len(indices) - len(todo)) as advance:
        for task, results in stream:
            parts.save(series, task.indices, results)
            done.update(zip(task.indices, results, strict=True))
            advance(len(results))
    batches.release()
    return done


def _spans(indices: list[int], size: int) -> Iterator[range]:
    """Runs of consecutive indices, cut at each multiple of `size`."""
    for _, group in groupby(enumerate(indices), lambda pair: (pair[1] - pair[0], pair[1] // size)):
        members = [index for _, index in group]
        yield range(members[0], members[-1] + 1)


def _plan_to_merge(
    parts: Parts, fit: dict[str, Any], n: int | None, method: str | None, seed: int | None, groups: str | None
) -> Plan:
    if foreign := parts.foreign(fit["fingerprint"]):
        raise InputError(
            f"{plural(len(foreign), 'part')} in {parts.folder} belong to another fit: "
            f"{some((path.name for path in foreign), 20)}. Delete them, and run their shards again."
        )
    plans = [
        plan
        for plan in parts.plans()
        if method in (None, plan.series.method)
        and seed in (None, plan.series.seed)
        and groups in (None, plan.series.groups)
    ]
    if not plans:
        raise InputError(
            f"All parts are missing from {parts.folder} for these options. Run `skpd permute --shard K/N` for each K "
            "first."
        )
    plan = next((plan for plan in plans if plan.n == n), plans[0])
    return Plan(plan.series, n or plan.n, plan.shards)


def _require_all(parts: Parts, plan: Plan) -> dict[int, tuple[Any, bool]]:
    done, series = parts.finished(plan.series), plan.series
    shards = [Shard(number, plan.shards) for number in range(1, plan.shards + 1)]
    if lacking := [shard for shard in shards if any(index not in done for index in shard.indices(plan.n))]:
        count = sum(index not in done for index in range(plan.n))
        within = f" --within {quote(series.within)}" if series.within else ""
        raise InputError(
            f"Cannot merge: {count} of {plan.n} permutations are missing, from shard{'s' * (len(lacking) > 1)} "
            f"{some(lacking, 200)}. Run `skpd permute --n {plan.n} --method {series.method} --seed "
            f"{series.seed}{within} --shard {lacking[0]}`{' and likewise the others' * (len(lacking) > 1)}, then "
            "merge again."
        )
    return done


def _p_values(fit: dict[str, Any], null: list[float]) -> dict[str, Any]:
    def test(statistic: float, name: str) -> dict[str, Any]:
        bounds = interval(exceedances(statistic, null), len(null))
        return {"statistic": statistic, name: p_value(statistic, null), f"{name}_interval": bounds}

    regions = [{"region": region["region"], **test(region["statistic"], "p_fwe")} for region in fit["regions"]]
    return {**test(fit["statistic"], "p_global"), "regions": regions, "null_max": null}


def _redetection(fit: dict[str, Any], found: list[list[int]]) -> dict[str, Any]:
    counts = {region["region"]: sum(region["region"] in labels for labels in found) for region in fit["regions"]}
    regions = [
        {
            "region": label,
            "redetection_rate": count / len(found),
            "redetection_rate_interval": interval(count, len(found)),
        }
        for label, count in counts.items()
    ]
    return {"regions": regions}
