"""The rows of a Stata, SPSS or SAS data file.

Labelled values stay numbers, as in the program's own analyses. Whatever the file declares missing is missing:
SPSS's user-missing values, and `.a` to `.z`.
"""

import io
from pathlib import Path

from skpd_cli.cohort.tables.file import MAX_ROWS, Row, cell_text, check_size, tidy_rows
from skpd_cli.cohort.tables.formats import BinaryFormat
from skpd_cli.system.errors import InputError

ValueLabels = dict[str, dict[float, str]]
"""For a column's name, the label of each code."""


def read_rows(content: bytes, path: Path, kind: BinaryFormat, encoding: str | None) -> tuple[list[Row], ValueLabels]:
    """The names, as line 0, and the cases, numbered from 1."""
    try:
        import pyreadstat

        read = getattr(pyreadstat, kind.pyreadstat_reader)
        _, about = read(io.BytesIO(content), metadataonly=True, encoding=encoding, output_format="dict")
        cases = about.number_rows or 0  # not every format says
        check_size(path, size=8 * cases * about.number_columns, rows=cases, columns=about.number_columns)
        limit = 0 if cases else MAX_ROWS + 1
        columns, about = read(io.BytesIO(content), row_limit=limit, encoding=encoding, output_format="dict")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # ReadStat's own errors, and Python's from decoding
        raise InputError(
            f"{path} is a {kind.name} file that cannot be read ({error}). Export it from {kind.name.split()[0]} as CSV."
        ) from None
    records = zip(*columns.values(), strict=True)
    cells = (["" if value != value else cell_text(value) for value in record] for record in records)  # NaN is missing
    rows = list(tidy_rows(enumerate(cells, 1)))
    if not rows:
        raise InputError(f"{path} is a {kind.name} file without cases. Give one with a row for each subject.")
    labels = {
        name: {float(code): label for code, label in labelled.items() if not isinstance(code, str)}
        for name, labelled in about.variable_value_labels.items()
    }
    return [(0, list(columns)), *rows], labels
