"""Finished batches of permutations: a small file each, which any number of jobs can write without the lock."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

from msgspec import Meta

from skpd_cli.run.folder import RunFolder
from skpd_cli.run.record import Record
from skpd_cli.run.records.derived import Series
from skpd_cli.system.errors import InputError
from skpd_cli.system.fields import Count, optional


@dataclass(frozen=True)
class Draw:
    """All that is kept of one permutation."""

    value: Any  # its largest statistic or, for a shuffle of the regions, the labels that were found again
    converged: bool
    specific: list[float] | None = None  # the statistic of the test of specificity; before format 4, one for each round
    half: list[int] | None = None  # the first few also fit a random half of the cohort: the labels that it found again
    mirrors: list[float] | None = None  # in format 3, the z of each region's mirror image
    further: dict[str, float] | None = (
        None  # the statistics of `--named` and `--by`; in the voxel-wise map, of clusters
    )


@dataclass(frozen=True, kw_only=True)
class OfSeries(Record):
    series: Series


@dataclass(frozen=True, kw_only=True)
class Plan(OfSeries):
    """How long a series is meant to be, and how many shards share it."""

    n: Annotated[int, Meta(ge=1)]
    shards: Annotated[int, Meta(ge=1)]
    order: int = 0  # Higher for a later plan. Unlike a file's time, it survives a copy.


@dataclass(frozen=True, kw_only=True)
class Part(OfSeries):
    first: Count
    values: list[float | list[int]]
    converged: list[bool]
    specific: list[list[float] | None] | None = optional()
    halves: list[list[int] | None] | None = optional()
    mirrors: list[list[float] | None] | None = optional()
    further: list[dict[str, float] | None] | None = optional()

    def __post_init__(self) -> None:
        lists = [isinstance(value, list) for value in self.values]
        if lists != [self.series.method == "region"] * len(self.converged):
            raise ValueError("its values do not suit its series")
        if any(extra is not None and len(extra) != len(self.values) for extra in self._extras):
            raise ValueError("its lists differ in length")

    @property
    def _extras(self) -> list[list[Any] | None]:
        return [self.specific, self.halves, self.mirrors, self.further]

    @property
    def draws(self) -> list[Draw]:
        absent: list[Any] = [None] * len(self.values)
        return list(map(Draw, self.values, self.converged, *(extra or absent for extra in self._extras)))


PartType = TypeVar("PartType", bound=OfSeries)


def is_part_name(name: str) -> bool:
    return bool(re.fullmatch(r"[a-z]+-[0-9a-f]{12}-\d+-\d+\.json", name))


class Parts:
    """A damaged file counts as not there. The draws of the voxel-wise map go under its `unit`."""

    def __init__(self, run: RunFolder) -> None:
        self.folder = run.parts

    def save(self, series: Series, indices: range, draws: list[Draw], unit: str | None = None) -> None:
        part = Part(
            series=series,
            first=indices[0],
            values=[draw.value for draw in draws],
            converged=[draw.converged for draw in draws],
            specific=[draw.specific for draw in draws] if any(draw.specific for draw in draws) else None,
            halves=[draw.half for draw in draws] if any(draw.half is not None for draw in draws) else None,
            mirrors=[draw.mirrors for draw in draws] if any(draw.mirrors for draw in draws) else None,
            further=[draw.further for draw in draws] if any(draw.further for draw in draws) else None,
        )
        part.write(self.folder / f"{unit or series.method}-{series.key}-{indices[0]:07d}-{indices[-1]:07d}.json")

    def finished(self, series: Series, unit: str | None = None) -> dict[int, Draw]:
        done: dict[int, Draw] = {}
        for part in self._read(Part, f"{unit or series.method}-{series.key}-*").values():
            if part.series.key == series.key:
                for index, draw in enumerate(part.draws, part.first):
                    if draw.further or index not in done:  # an earlier release's may lack them
                        done[index] = draw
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

    def foreign(self, fit: str) -> list[Path]:
        """The files that were made from another fit."""
        return [path for path, part in self._read(OfSeries, "*").items() if part.series.fit != fit]

    def files(self, pattern: str = "*") -> list[Path]:
        return sorted(path for path in self.folder.glob(pattern) if is_part_name(path.name))

    def _read(self, kind: type[PartType], pattern: str) -> dict[Path, PartType]:
        found = {}
        for path in self.files(pattern):
            try:
                record = kind.read(path)
            except InputError:
                continue
            if record is not None:
                found[path] = record
        return found
