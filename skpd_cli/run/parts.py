"""Finished batches of permutations: a small file each, which any number of jobs can write without the claim."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

from msgspec import Meta

from skpd_cli.run.folder import RunFolder
from skpd_cli.run.record import Record
from skpd_cli.run.records import Count, Series
from skpd_cli.system.errors import InputError

Done = dict[int, tuple[Any, bool]]
"""By index: a permutation's value, and whether its solver converged."""


@dataclass(frozen=True, kw_only=True)
class OfSeries(Record):
    series: Series


@dataclass(frozen=True, kw_only=True)
class Plan(OfSeries):
    """How long a series is meant to be, and how many shards share it."""

    n: Annotated[int, Meta(ge=1)]
    shards: Annotated[int, Meta(ge=1)]
    order: int = 0
    """Higher for a later plan. Unlike a file's time, it survives a copy."""


@dataclass(frozen=True, kw_only=True)
class Part(OfSeries):
    first: Count
    values: list[float | list[int]]
    """The largest statistic of each permutation, or the regions that each shuffle found again."""
    converged: list[bool]

    def __post_init__(self) -> None:
        lists = [isinstance(value, list) for value in self.values]
        if lists != [self.series.method == "region"] * len(self.converged):
            raise ValueError("its values do not suit its series")


Kind = TypeVar("Kind", bound=OfSeries)


def is_part_name(name: str) -> bool:
    return bool(re.fullmatch(r"[a-z]+-[0-9a-f]{12}-\d+-\d+\.json", name))


class Parts:
    """A damaged file counts as not there."""

    def __init__(self, run: RunFolder) -> None:
        self.folder = run.parts

    def save(self, series: Series, indices: range, results: list[tuple[Any, bool]]) -> None:
        values, converged = [value for value, _ in results], [ok for _, ok in results]
        part = Part(series=series, first=indices[0], values=values, converged=converged)
        part.write(self.folder / f"{series.method}-{series.key}-{indices[0]:07d}-{indices[-1]:07d}.json")

    def finished(self, series: Series) -> Done:
        done: Done = {}
        for part in self._read(Part, f"{series.method}-{series.key}-*").values():
            if part.series.key == series.key:
                done.update(enumerate(zip(part.values, part.converged, strict=True), part.first))
        return done

    def announce(self, plan: Plan) -> None:
        """Leave word of the plan, so that a merge can tell which series is meant and what is missing."""
        newest = next(iter(self.plans()), None)
        if newest is None or replace(newest, order=plan.order) != plan:
            latest = replace(plan, order=1 if newest is None else newest.order + 1)
            latest.write(self.folder / f"plan-{plan.series.key}-{plan.n}-{plan.shards}.json")

    def plans(self) -> list[Plan]:
        """The newest first."""
        found = self._read(Plan, "plan-*")
        paths = sorted(found, key=lambda path: (found[path].order, path.stat().st_mtime_ns, found[path].n))
        return [found[path] for path in reversed(paths)]

    def files(self) -> list[Path]:
        return self._files("*")

    def foreign(self, fit: str) -> list[Path]:
        """The files that were made from another fit."""
        return [path for path, part in self._read(OfSeries, "*").items() if part.series.fit != fit]

    def _files(self, pattern: str) -> list[Path]:
        return sorted(path for path in self.folder.glob(pattern) if is_part_name(path.name))

    def _read(self, kind: type[Kind], pattern: str) -> dict[Path, Kind]:
        found = {}
        for path in self._files(pattern):
            try:
                record = kind.read(path)
            except InputError:
                continue
            if record is not None:
                found[path] = record
        return found
