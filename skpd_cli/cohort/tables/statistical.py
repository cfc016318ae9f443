"""The rows of a Stata, SPSS or SAS data file."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from skpd_cli.cohort.tables.file import MAX_ROWS, Row, cell_text, check_size, tidy_rows
from skpd_cli.cohort.tables.formats import BinaryFormat
from skpd_cli.cohort.tables.precision import typed_value
from skpd_cli.cohort.tables.stored_times import converter
from skpd_cli.system.errors import InputError

ValueLabels = dict[str, dict[float, str]]  # for a column's name, the label of each code
Faults = dict[str, str]  # for a column's name, why it cannot be used
Columns = dict[str, list[Any]]
_MOST_FAULTS = 30  # with more unreadable columns than this, it is the file that is damaged


def read_statistical(
    content: bytes, path: Path, kind: BinaryFormat, encoding: str | None
) -> tuple[list[Row], ValueLabels, Faults]:
    """The names, as line 0, and the cases, numbered from 1. Labelled values stay numbers, as in those programs.

    Whatever the file declares missing is missing: SPSS's user-missing values, and `.a` to `.z`.
    """
    try:
        import pyreadstat

        read = getattr(pyreadstat, kind.pyreadstat_reader)
        _, about = read(io.BytesIO(content), metadataonly=True, encoding=encoding, output_format="dict")
        cases = about.number_rows or 0  # not every format says
        check_size(path, size=8 * cases * about.number_columns, rows=cases, columns=about.number_columns)
        limit = 0 if cases else MAX_ROWS + 1

        def read_columns(names: list[str]) -> Columns:
            options = {"row_limit": limit, "encoding": encoding, "disable_datetime_conversion": True}
            stored = read(io.BytesIO(content), usecols=names, output_format="dict", **options)[0]
            forms = about.original_variable_types
            return {name: _converted(cells, kind.program, forms.get(name) or "") for name, cells in stored.items()}

        errors: dict[str, Exception] = {}
        readable = _readable_columns(read_columns, about.column_names, errors)
        if not readable:
            raise next(iter(errors.values()), ValueError("no columns"))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # ReadStat's own errors, and Python's from decoding
        raise InputError(
            f"{path} is a {kind.name} file that cannot be read ({error}). Export it from {kind.program} as CSV."
        ) from None
    blank = [None] * len(next(iter(readable.values())))
    columns = {name: readable.get(name, blank) for name in about.column_names}
    for name, stored_as in about.readstat_variable_types.items():
        if stored_as == "float":
            columns[name] = [typed_value(value) if isinstance(value, float) else value for value in columns[name]]
    faults = {
        name: f"{path}: column '{name}' cannot be read ({error}). To use it, mend its values in {kind.program}."
        for name, error in errors.items()
    }
    records = zip(*columns.values(), strict=True)
    cells = (["" if value != value else cell_text(value) for value in record] for record in records)  # NaN is missing
    rows = list(tidy_rows(enumerate(cells, 1)))
    if not rows:
        raise InputError(f"{path} is a {kind.name} file without cases. Give one with a row for each subject.")
    labels = {
        name: {float(code): label for code, label in labelled.items() if not isinstance(code, str)}
        for name, labelled in about.variable_value_labels.items()
    }
    return [(0, list(columns)), *rows], labels, faults


def _converted(cells: list[Any], program: str, form: str) -> list[Any]:
    convert = converter(program, form)
    if convert is None:
        return cells
    return [convert(cell) if isinstance(cell, int | float) and cell == cell else cell for cell in cells]


def _readable_columns(read: Callable[[list[str]], Columns], names: list[str], errors: dict[str, Exception]) -> Columns:
    """One impossible date or letter fails a whole read. Halving finds the columns at fault, which go to `errors`."""
    try:
        return read(names)
    except MemoryError:
        raise
    except Exception as error:
        if len(errors) >= _MOST_FAULTS:
            raise
        if len(names) <= 1:
            errors.update(dict.fromkeys(names, error))
            return {}
    half = len(names) // 2
    return _readable_columns(read, names[:half], errors) | _readable_columns(read, names[half:], errors)
