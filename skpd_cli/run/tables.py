"""Tab-separated tables whose text can never run as a spreadsheet formula."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from skpd_cli.system.errors import DamagedError
from skpd_cli.system.files import write_text

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def _starts_like_formula(text: str) -> bool:
    return text.lstrip(" '").startswith(_FORMULA_STARTS)


def _cell(value: Any) -> str:
    if value is None:
        return "n/a"
    if isinstance(value, str):
        return "'" + value if _starts_like_formula(value) and not _NUMBER.fullmatch(value) else value
    return f"{value:.9g}" if isinstance(value, float) else str(value)


def format_table(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """Text that starts like a formula and is no plain number gets an apostrophe, which `read_table` takes off."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    write_text(path, format_table(columns, rows))


def read_table(path: Path) -> list[dict[str, str]]:
    try:
        with path.open(newline="", encoding="utf-8") as handle:
            rows = list(csv.DictReader(handle, delimiter="\t", restval=""))
    except (OSError, ValueError, csv.Error):
        raise DamagedError(f"{path} is missing or damaged. Run the command that made it again with --force.") from None
    return [
        {name: text[1:] if text[:1] == "'" and _starts_like_formula(text) else text for name, text in row.items()}
        for row in rows
    ]
