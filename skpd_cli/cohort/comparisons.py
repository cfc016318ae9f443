"""`--reference`: a column of classes, as comparisons of each with one of them."""

from collections.abc import Sequence
from dataclasses import dataclass

from skpd_cli.cohort.tables.values import Values, category
from skpd_cli.cohort.tables.variables import Variable, spelling
from skpd_cli.system.errors import InputError, some, suggestion

_MOST_CLASSES = 30


@dataclass(frozen=True)
class Target:
    """What one run folder explains: a column as it is, or the `comparison` of two of its classes."""

    column: int
    comparison: Variable | None = None


def targets_of(values: Values, columns: Sequence[int], reference: str | None, rows: Sequence[int]) -> list[Target]:
    """`rows` are those that have an image. A column of two classes keeps its name."""
    if reference is None:
        return [Target(column) for column in columns]
    table = values.table
    base = category(reference)
    targets = []
    for column in columns:
        name = table.names[column]
        firsts = dict(zip(values.categories(column, rows[::-1]), rows[::-1], strict=True))
        firsts.pop("", None)
        spelt = {level: spelling(values, column, firsts[level]) for level in sorted(firsts)}
        if base not in spelt:
            raise InputError(
                f"--reference: no subject has '{reference}' in column '{name}' of {table.path}."
                f"{suggestion(reference, spelt.values())} Its values are: {some(spelt.values(), 20)}."
            )
        if not 2 <= len(spelt) <= _MOST_CLASSES:
            raise InputError(
                f"--reference needs 2 to {_MOST_CLASSES} classes, but column '{name}' of {table.path} has "
                f"{len(spelt)}. Choose another --column, or drop --reference."
            )
        for level in sorted(spelt.keys() - {base}):
            title = f"{name}_" * (len(columns) > 1) + f"{spelt[level]}_vs_{spelt[base]}"
            comparison = Variable(name, [base, level]) if len(spelt) == 2 else Variable(title, [base, level], name)
            targets.append(Target(column, comparison))
    return targets
