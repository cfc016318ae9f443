"""Results to standard output; notices to standard error."""

import json
import logging
import shutil
import sys
import textwrap
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

from skpd_cli.system.errors import P_FORMAT, log

if TYPE_CHECKING:
    from skpd_cli.pipeline.scores import PerScore
    from skpd_cli.run.records.derived import RegionRow
    from skpd_cli.run.results import Results

Result = TypeVar("Result")
_MOST_SIGNALS = 8
_NAMED_COLUMNS = ("effect_alone", "p_fwe", "effect", "effect_low", "effect_high", "chance", "p_specific", "set", "name")
_TEXT = ("label", "name")
_FORMATS = {"sign": "+d", "n_subjects": "d", "n_affected": "d", "stability": ".2f", "replication": ".2f"}
_FORMATS |= {"chance": ".3f", "n": "d"}
_FORMATS |= dict.fromkeys("xyz", ".1f") | dict.fromkeys(["volume_mm3", "volume_low", "volume_high"], ".0f")
_FORMATS |= dict.fromkeys(["area_mm2", "area_low", "area_high"], ".0f") | {"vertex": "d"}


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        clear_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
        return clear_bar + prefix + _printable(record.getMessage())


def start_logging(quiet: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.handlers = [handler]
    log.propagate = False
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)


def show(as_json: bool, document: Any, *lines: str) -> None:
    text = json.dumps(document, indent=2, allow_nan=False) if as_json else _printable("\n".join(filter(None, lines)))
    with suppress(BrokenPipeError):
        print(text, flush=True)


def wrapped(text: str) -> str:
    """To the terminal's width; in a pipe, one line."""
    return textwrap.fill(text, min(shutil.get_terminal_size().columns, 110)) if sys.stdout.isatty() else text


def region_table(columns: Sequence[str], rows: Sequence["RegionRow"]) -> str:
    """Effect sizes would make it too wide."""
    hidden = ("effect", "variance_added", *["volume"] * ("area_mm2" in columns))
    return aligned([name for name in columns if not name.startswith(hidden)], rows)


def answer_tables(results: "Results") -> list[str]:
    """Of `--named` and `--by`: the first rows, and what they come to."""
    from skpd_cli.report.answers import difference_sentence, leading_differences, leading_signals

    answers = results.answers
    lines = []
    if signals := leading_signals(answers, _MOST_SIGNALS):
        columns = [name for name in _NAMED_COLUMNS if name in answers.named_columns]
        more = len(answers.named) - len(signals)
        lines += ["\nNamed signals:", aligned(columns, signals)]
        lines += [f"named.tsv has {more} more."] * (more > 0)
    if results.fit.by_level is not None:
        rows = leading_differences(answers)
        lines += [f"\nBy {answers.by}:", aligned(answers.difference_columns, rows)] * bool(rows)
        lines.append(wrapped(difference_sentence(answers)))
    return lines


def show_each(
    as_json: bool,
    done: "PerScore[Result]",
    content: Callable[[Result], Any],
    lines: Callable[[Result], Sequence[str]],
    *footer: str,
) -> None:
    """One run folder's lines, or those of several scores and then their summary."""
    parts = ["\n".join(filter(None, lines(result))) for result in done.each]
    if any(row.n_subjects for row in done.rows):
        names = [field.name for field in fields(done.rows[0])]
        columns = [name for name in names if any(getattr(row, name) is not None for row in done.rows)]
        parts = [f"== {row.outcome}\n{part}" for row, part in zip(done.rows, parts, strict=True)]
        parts.append("\n".join([aligned(columns, done.rows), *footer]))
    show(as_json, done.to_json(content), "\n\n".join(parts))


def aligned(columns: Sequence[str], rows: Sequence[Any]) -> str:
    """Names of areas and signals come last, since they hold spaces."""
    if not rows:
        return "No region found."
    columns = sorted(columns, key=lambda name: name in _TEXT)
    cells = [columns, *([_cell(name, getattr(row, name)) for name in columns] for row in rows)]
    widths = [
        0 if name in _TEXT else max(map(len, column))
        for name, column in zip(columns, zip(*cells, strict=True), strict=True)
    ]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in cells)


def _cell(column: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "n/a"
    return format(value, _FORMATS.get(column, P_FORMAT if column.startswith("p_") else ".4g"))


def _printable(text: str) -> str:
    """Text from users' files must not steer the terminal."""
    return "".join(letter if letter >= " " or letter in "\n\t" else repr(letter)[1:-1] for letter in text)
