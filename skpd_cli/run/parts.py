"""Finished batches of permutations: a small file each, which any number of jobs can write without locks."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from skpd_cli.run.folder import FORMAT_VERSION, RunFolder, read_versioned
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import fingerprint, write_json


@dataclass(frozen=True)
class Series:
    """All that decides the result of permutation i."""

    fit: str
    method: str
    seed: int
    within: str | None
    groups: str | None
    """A fingerprint of who is in which group."""

    @property
    def key(self) -> str:
        return fingerprint(self.fit, self.method, self.seed, self.groups)[:12]


@dataclass(frozen=True)
class Plan:
    """A series, how long it is meant to be, and how many shards share it."""

    series: Series
    n: int
    shards: int


class Parts:
    def __init__(self, run: RunFolder) -> None:
        self.folder = run.parts

    def save(self, series: Series, indices: range, results: list[tuple[Any, bool]]) -> None:
        name = f"{series.method}-{series.key}-{indices[0]:07d}-{indices[-1]:07d}.json"
        self._write(
            name,
            series,
            first=indices[0],
            values=[value for value, _ in results],
            converged=[ok for _, ok in results],
        )

    def finished(self, series: Series) -> dict[int, tuple[Any, bool]]:
        """By index. A damaged file counts as not done."""
        done: dict[int, tuple[Any, bool]] = {}
        for _, part in self._read(f"{series.method}-{series.key}-*.json"):
            if Series(**part["series"]).key == series.key:
                done.update(enumerate(zip(part["values"], part["converged"], strict=True), part["first"]))
        return done

    def announce(self, plan: Plan) -> None:
        """Leave word of the plan, so that a merge can tell what is missing."""
        self._write(f"plan-{plan.series.key}-{plan.n}-{plan.shards}.json", plan.series, n=plan.n, shards=plan.shards)

    def plans(self) -> list[Plan]:
        """The newest first."""
        found = sorted(self._read("plan-*.json"), key=lambda item: (item[0].stat().st_mtime_ns, item[1]["n"]))
        return [Plan(Series(**plan["series"]), plan["n"], plan["shards"]) for _, plan in reversed(found)]

    def foreign(self, fit: str) -> list[Path]:
        return [path for path, part in self._read("*.json") if part["series"]["fit"] != fit]

    def _write(self, name: str, series: Series, **content: Any) -> None:
        write_json(self.folder / name, {"format_version": FORMAT_VERSION, "series": asdict(series), **content})

    def _read(self, pattern: str) -> list[tuple[Path, dict[str, Any]]]:
        found = []
        for path in sorted(self.folder.glob(pattern)):
            try:
                document = read_versioned(path)
            except InputError:
                continue
            if document is not None and "series" in document:
                found.append((path, document))
        return found
