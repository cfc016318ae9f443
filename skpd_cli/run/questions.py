"""The answers to `--named` and `--by`, as the rows of `named.tsv` and `differences.tsv`."""

from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path

from skpd_cli.run.record import plain
from skpd_cli.run.records.derived import DEFAULT_ALPHA, FurtherTests, PermutationRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.tables import write_table


@dataclass(frozen=True, kw_only=True)
class NamedRow:
    """The fields are the columns, in order. A model without a posterior has only the effect alone."""

    name: str
    effect: float | None
    effect_low: float | None
    effect_high: float | None
    chance: float | None
    p_fwe: float | None
    p_specific: float | None
    effect_alone: float | None
    effect_alone_low: float | None
    effect_alone_high: float | None
    set: int | None  # signals with one number cannot be told apart
    set_chance: float | None
    p_set: float | None
    n_affected: int | None
    kind: str | None


@dataclass(frozen=True, kw_only=True)
class DifferenceRow:
    region: int | str
    level: str
    n: int
    effect: float | None
    effect_low: float | None
    effect_high: float | None
    p_difference: float | None  # of the region: the same in all its rows


@dataclass(frozen=True)
class Answers:
    fit: FitRecord
    permutation: PermutationRecord | None

    @property
    def tests(self) -> FurtherTests | None:
        return None if self.permutation is None else self.permutation.further

    @property
    def by(self) -> str | None:
        return None if self.fit.questions is None else self.fit.questions.by

    @property
    def level(self) -> float:
        return DEFAULT_ALPHA if self.permutation is None else self.permutation.level

    def passes(self, p: float | None) -> bool:
        return p is not None and p <= self.level

    @property
    def named_columns(self) -> list[str]:
        absent = set() if self.tests else {"p_fwe", "p_specific", "p_set"}
        absent |= set() if self.fit.lesions else {"n_affected"}
        return [column.name for column in fields(NamedRow) if column.name not in absent]

    @cached_property
    def named(self) -> list[NamedRow]:
        tests = self.tests
        sets = self.fit.named_sets or []
        set_of = {member: number for number, each in enumerate(sets) for member in each.members}
        rows = []
        for k, signal in enumerate(self.fit.named or ()):
            low, high = signal.effect_interval or signal.effect_alone_interval or (None, None)
            alone_low, alone_high = signal.effect_alone_interval or (None, None)
            own = set_of.get(k)
            row = NamedRow(
                name=signal.name,
                effect=signal.effect_alone if signal.effect is None else signal.effect,
                effect_low=low,
                effect_high=high,
                chance=signal.chance,
                p_fwe=tests.p_fwe[k] if tests else None,
                p_specific=tests.p_specific[k] if tests else None,
                effect_alone=signal.effect_alone,
                effect_alone_low=alone_low,
                effect_alone_high=alone_high,
                set=None if own is None else own + 1,
                set_chance=None if own is None else sets[own].chance,
                p_set=tests.p_set[own] if tests and own is not None else None,
                n_affected=signal.n_affected,
                kind=signal.kind,
            )
            rows.append(row)
        return rows

    @property
    def sets(self) -> list[list[NamedRow]]:
        """Each one's members, the likeliest first."""
        return [[self.named[k] for k in each.members] for each in self.fit.named_sets or ()]

    @property
    def difference_columns(self) -> list[str]:
        return [column.name for column in fields(DifferenceRow) if self.tests or column.name != "p_difference"]

    @cached_property
    def differences(self) -> list[list[DifferenceRow]]:
        """For each region and then each named signal, its rows."""
        groups = []
        for k, difference in enumerate(self.fit.by_level or ()):
            p = self.tests.p_difference[k] if self.tests else None
            rows = []
            for each in difference.levels:
                low, high = each.effect_interval or (None, None)
                effects = {"effect": each.effect, "effect_low": low, "effect_high": high}
                rows.append(
                    DifferenceRow(region=difference.region, level=each.level, n=each.n, p_difference=p, **effects)
                )
            groups.append(rows)
        return groups

    @property
    def tables(self) -> list[str]:
        """The names of those that were asked for."""
        return ["named"] * bool(self.fit.named) + ["differences"] * (self.fit.by_level is not None)

    def write(self, named: Path, differences: Path) -> None:
        if self.fit.named:
            write_table(named, self.named_columns, plain(self.named))
        if self.fit.by_level is not None:
            write_table(differences, self.difference_columns, plain([row for rows in self.differences for row in rows]))
