"""The columns that might hold the IDs, and what their names and values say for them."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import groupby, pairwise

from skpd_cli.cohort.matching.ids import id_key, is_number
from skpd_cli.cohort.tables.table import Table, fold, is_id_name
from skpd_cli.cohort.tables.values import MISSING


class Kind(IntEnum):
    """What a column seems to be. The values are its points in a contest between columns."""

    MEASURE = -4
    INDEX = 0
    UNKNOWN = 1
    SOME_ID = 2
    SUBJECT_ID = 4


_WRITTEN_BY_SOFTWARE = re.compile(r"|unnamed\d*|index|idx|level0|x|v1|\d|row(name|number|num|no|id)?s?|obs")
_COUNT = re.compile(r"n|no|nr|num|number|count(er)?|order|seq(uence)?|serial|line|rank|entry")
_MEASURE = re.compile(
    r"\b(age|score|total|iq|height|weight|volume|years?|months?|days?|date|time|sex|gender|group|"
    r"site|cent(er|re)|scanner|visit|session|wave|batch|fam(ily)?)(id)?\b"
)
_SOME_ID = re.compile(r"id\b|\b(id|code|case|record|mrn|subj|subject|participant|patient|scan)")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?")
_DATE = re.compile(r"(19|20)\d\d[-/.]?[01]\d[-/.]?[0-3]\d([ T].*)?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d")


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    kind: Kind
    rows: dict[str, list[int]]
    """Key -> the rows that hold it."""
    counts_from: int | None
    """0 or 1, if the column only counts the rows."""
    strides: bool
    """Whether it rises in equal steps of more than one, as record numbers may."""
    repeats: bool
    grouped: bool
    """Whether repeats look like a row for each visit: side by side, or equally many of each."""
    labelled: bool
    """Whether the cells begin with `sub-`."""
    loose: bool = False
    """Whether the keys are only the numbers in cells that also hold letters."""

    @property
    def automatic(self) -> bool:
        """Whether the name is one that R or pandas gives to its row numbers."""
        return bool(_WRITTEN_BY_SOFTWARE.fullmatch(re.sub(r"[\W_]", "", fold(self.name))))

    @property
    def title(self) -> str:
        return column_title(self.name, self.index)


def column_title(name: str, index: int) -> str:
    return f"column '{name}'" if name else f"column {index + 1} (unnamed)"


def candidates(table: Table, chosen: int | None, taken: set[int], files: int) -> Iterator[Column]:
    """The `chosen` column, or every one that could tell the subjects apart; some under a second spelling too."""
    for index in range(len(table.names)) if chosen is None else [chosen]:
        name = table.names[index]
        named = chosen is not None or is_id_name(name)
        if index in taken and not named:
            continue
        cells = table.column(index)
        sample = [cell for cell in cells[:: len(cells) // 200 + 1] if fold(cell) not in MISSING]
        fractions = _mostly(_FRACTION.fullmatch, sample)
        kind = Kind.SUBJECT_ID if chosen is not None else _kind(name, sample)
        if not named and (10 * len(set(cells)) < min(files, len(cells)) or (fractions and _fine_grained(cells))):
            continue
        keys = {cell: id_key(cell) for cell in set(cells) if cell.isdigit() or fold(cell) not in MISSING}
        column = _column(index, name, kind, [keys.get(cell, "") for cell in cells], sample)
        yield column
        if not fractions and any("_" in key for key in keys.values()):
            joined = {cell: id_key(re.sub(r"[\W_]", "", cell)) for cell in keys}
            yield _column(index, name, kind, [joined.get(cell, "") for cell in cells], sample)
        shapes = {re.sub(r"\d+", "0", key) for key in keys.values()}
        if len(shapes) == 1 and (shape := shapes.pop()).count("0") == 1 and shape != "0":
            numbers = [re.sub(r"\D", "", keys.get(cell, "")) for cell in cells]
            yield replace(_column(index, name, kind, numbers, sample), loose=True, counts_from=None)


def _fine_grained(cells: list[str]) -> bool:
    """Measurements vary in the length of their fractions or have long ones; IDs such as 12.1 and 3.014 do not."""
    lengths = {len(re.split("[.,]", cell)[-1]) for cell in cells[:200] if _FRACTION.fullmatch(cell)}
    return len(lengths) > 1 or max(lengths, default=0) > 4 or any(cell.startswith("-") for cell in cells[:200])


def _kind(name: str, sample: list[str]) -> Kind:
    words = re.sub(r"[\W_]+", " ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).strip()
    letters = words.replace(" ", "")
    if is_id_name(name):
        return Kind.SOME_ID if letters == "id" else Kind.SUBJECT_ID
    if _WRITTEN_BY_SOFTWARE.fullmatch(letters) or _COUNT.fullmatch(letters):
        return Kind.INDEX
    if _mostly(_DATE.fullmatch, sample):
        return Kind.MEASURE
    if _MEASURE.search(words):
        return Kind.UNKNOWN if _mostly(re.compile(r"[^\W\d_]").search, sample) else Kind.MEASURE
    padded = any(re.fullmatch(r"0\d+", cell) for cell in sample)
    return Kind.SOME_ID if padded or _SOME_ID.search(words) else Kind.UNKNOWN


def _mostly(test: Callable[[str], object], sample: list[str]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)


def _column(index: int, name: str, kind: Kind, keys: list[str], sample: list[str]) -> Column:
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        if key:
            rows[key].append(row)
    present = [key for key in keys if key]
    first = int(present[0]) if present and is_number(present[0]) else None
    counts = first in (0, 1) and all(key == str(k) for k, key in enumerate(present, first or 0))
    steps = {int(b) - int(a) for a, b in pairwise(present)} if all(map(is_number, present)) else set()
    sizes = Counter(map(len, rows.values()))
    return Column(
        index,
        name,
        kind,
        dict(rows),
        counts_from=first if counts else None,
        strides=len(present) > 3 and len(steps) == 1 and min(steps) > 1,
        repeats=len(rows) <= 0.9 * len(present),
        grouped=len(sizes) == 1 or sum(1 for _ in groupby(present)) == len(rows),
        labelled=_mostly(re.compile(r"sub[-_ ]?\d", re.IGNORECASE).match, sample),
    )
