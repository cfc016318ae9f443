"""Which series `permute --merge` joins, and whether all of it is there."""

from dataclasses import replace
from shlex import quote

from skpd_cli.run.parts import Draw, Parts, Plan
from skpd_cli.run.records.derived import Series
from skpd_cli.system.errors import InputError, log, plural, some
from skpd_cli.system.job import Shard


def choose_plan(
    parts: Parts, fit: str, n: int | None, method: str | None, seed: int | None, within: str | None, strata: str | None
) -> Plan:
    """Of the series that suit the options, the one that was started last. None leaves an option open."""
    if foreign := parts.foreign(fit):
        raise InputError(
            f"{plural(len(foreign), 'part')} in {parts.folder} belong to another fit: "
            f"{some((path.name for path in foreign), 20)}. Delete them, and run their shards again."
        )
    plans = [
        plan
        for plan in parts.plans()
        if method in (None, plan.series.method)
        and seed in (None, plan.series.seed)
        and (within is None or strata == plan.series.groups)
    ]
    if not plans:
        raise InputError(
            f"All parts are missing from {parts.folder} for these options. Run `skpd permute --shard K/N` for each K "
            "first."
        )
    # --n may choose between the methods, but never an older series of the same method.
    newest = {plan.series.method: plan.series.key for plan in reversed(plans)}
    plan = next((plan for plan in plans if plan.n == n and plan.series.key in newest.values()), plans[0])
    if others := {other.series.key: other.series for other in plans if other.series.key != plan.series.key}:
        choices = some(f"`{_options(series)}`" for series in others.values())
        log.warning(f"Merging the series of `{_options(plan.series)}`. To merge another, give its options: {choices}.")
    return replace(plan, n=n or plan.n)


def require_all(parts: Parts, plan: Plan) -> dict[int, Draw]:
    done = parts.finished(plan.series)
    shards = [Shard(number, plan.shards) for number in range(1, plan.shards + 1)]
    if lacking := [shard for shard in shards if any(index not in done for index in shard.indices(plan.n))]:
        count = sum(index not in done for index in range(plan.n))
        noun, others = ("shards", " and likewise the others") if len(lacking) > 1 else ("shard", "")
        raise InputError(
            f"Cannot merge: {count} of {plan.n} permutations are missing, from {noun} {some(lacking, 200)}. Run "
            f"`skpd permute --n {plan.n} {_options(plan.series)} --shard {lacking[0]}`{others}, then merge again."
        )
    return done


def _options(series: Series) -> str:
    return f"--method {series.method} --seed {series.seed} --within {quote(series.within or '')}"
