"""The rows of a Stata, SPSS or SAS data file.

Labelled values stay numbers, as in the program's own analyses. Whatever the file declares missing is missing:
SPSS's user-missing values, and `.a` to `.z`.
"""

import io
import math
from pathlib import Path

from skpd_cli.cohort.tables import file as table_file
from skpd_cli.cohort.tables import formats
from skpd_cli.cohort.tables.file import Row, cell_text, tidy, too_large
from skpd_cli.system.errors import InputError

READERS = {
    formats.STATA: "read_dta",
    formats.SPSS: "read_sav",
    formats.SAS: "read_sas7bdat",
    formats.XPORT: "read_xport",
}


def read_rows(
    content: bytes, path: Path, kind: str, encoding: str | None
) -> tuple[list[Row], dict[str, dict[float, str]]]:
    """The names, as line 0, and the cases, numbered from 1; and each column's value labels."""
    try:
        import pyreadstat

        read = getattr(pyreadstat, READERS[kind])
        _, about = read(io.BytesIO(content), metadataonly=True, encoding=encoding, output_format="dict")
        cases, width = about.number_rows or 0, about.number_columns
        if cases > table_file.MAX_ROWS or width > table_file.MAX_COLUMNS or 8 * cases * width > table_file.MAX_BYTES:
            raise too_large(path)
        limit = 0 if cases else table_file.MAX_ROWS + 1
        columns, about = read(io.BytesIO(content), row_limit=limit, encoding=encoding, output_format="dict")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # ReadStat's own errors, and Python's from decoding
        raise InputError(
            f"{path} is a {kind} file that cannot be read ({error}). Export it from {kind.split()[0]} as CSV."
        ) from None
    cells = zip(*([_text(value) for value in column] for column in columns.values()), strict=True)
    rows = [(case, row) for case, values in enumerate(cells, 1) if (row := tidy(list(values)))]
    if not rows:
        raise InputError(f"{path} is a {kind} file without cases. Give one with a row for each subject.")
    labels = {
        name: {float(code): label for code, label in own.items() if not isinstance(code, str)}
        for name, own in about.variable_value_labels.items()
    }
    return [(0, list(columns)), *rows], labels


def _text(value: object) -> str:
    return "" if isinstance(value, float) and math.isnan(value) else cell_text(value)
