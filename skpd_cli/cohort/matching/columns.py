"""The columns that might hold the IDs, and what their names and values say for them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from enum import IntEnum
from itertools import groupby, pairwise

from skpd_cli.cohort.matching.ids import id_key, is_number
from skpd_cli.cohort.tables.table import Table, fold, is_id_name
from skpd_cli.cohort.tables.values import MISSING

_WRITTEN_BY_SOFTWARE = re.compile(r"|unnamed\d*|index|idx|level0|x|v1|\d|row(name|number|num|no|id)?s?|obs")
_COUNT = re.compile(r"n|no|nr|num|number|count(er)?|order|seq(uence)?|serial|line|rank|entry")
_MEASURE = re.compile(
    r"\b(age|score|total|iq|height|weight|volume|years?|months?|days?|date|time|sex|gender|group|"
    r"site|cent(er|re)|scanner|visit|session|wave|batch|fam(ily)?)(id)?\b"
)
_SOME_ID = re.compile(r"id\b|\b(id|code|case|record|mrn|subj|subject|participant|patient|scan)")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?")
_DATE = re.compile(r"(19|20)\d\d[-/.]?[01]\d[-/.]?[0-3]\d([ T].*)?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d")
_SAMPLE = 200  # cells: enough to tell what a column holds
_CATEGORY = 10  # with more subjects than this to each value, a column holds categories
_DISTINCT = 0.9  # IDs are distinct, but for a few slips


class ColumnContent(IntEnum):
    """What a column seems to hold. The values are its points of evidence."""

    MEASURE = -4
    ROW_NUMBER = 0
    UNKNOWN = 1
    SOME_ID = 2
    SUBJECT_ID = 4


class Column:
    """A column as a list of `keys`, the form in which IDs are compared. A missing cell's key is empty."""

    def __init__(self, index: int, name: str, content: ColumnContent, keys: list[str], labelled: bool) -> None:
        self.index = index
        self.name = name
        self.title = column_title(name, index)
        self.content = content
        self.labelled = labelled  # the cells begin with `sub-`
        self.letters_dropped = False  # the keys are only the numbers in cells such as P07
        self.automatic = bool(_WRITTEN_BY_SOFTWARE.fullmatch(bare_name(name)))  # as R and pandas name row numbers
        self.rows: dict[str, list[int]] = defaultdict(list)
        for row, key in enumerate(keys):
            if key:
                self.rows[key].append(row)
        keys = [key for key in keys if key]
        steps = {int(b) - int(a) for a, b in pairwise(keys)} if all(map(is_number, keys)) else {0}
        self.counts_from = int(keys[0]) if keys[:1] in (["0"], ["1"]) and steps <= {1} else None  # 0, 1, 2… or 1, 2…
        self.strides = len(keys) > 3 and len(steps) == 1 and min(steps) > 1  # 10, 12, 14…, as record numbers may
        self.repeats = len(self.rows) <= _DISTINCT * len(keys)
        equally_many = len({len(rows) for rows in self.rows.values()}) == 1
        side_by_side = len(list(groupby(keys))) == len(self.rows)
        self.like_visits = equally_many or side_by_side


def column_title(name: str, index: int) -> str:
    return f"column '{name}'" if name else f"column {index + 1} (unnamed)"


def bare_name(name: str) -> str:
    return re.sub(r"[\W_]", "", fold(name))


def columns_to_try(table: Table, chosen: int | None, taken: set[int], images: int) -> Iterator[Column]:
    """The `chosen` column, or every one that could tell the subjects apart; some under other spellings too."""
    for index in range(len(table.names)) if chosen is None else [chosen]:
        name = table.names[index]
        named = chosen is not None or is_id_name(name)
        if index in taken and not named:
            continue
        cells = table.column(index)
        sample = [cell for cell in cells[:: len(cells) // _SAMPLE + 1] if fold(cell) not in MISSING]
        fractions = _mostly(_FRACTION, sample)
        categories = _CATEGORY * len(set(cells)) < min(images, len(cells))
        if not named and (categories or (fractions and _fine_grained(cells[:_SAMPLE]))):
            continue
        content = _content(name, sample) if chosen is None else ColumnContent.SUBJECT_ID
        labelled = _mostly(re.compile(r"(?is)sub[-_ ]?\d.*"), sample)
        keys = {cell: id_key(cell) for cell in set(cells) if cell.isdigit() or fold(cell) not in MISSING}
        yield Column(index, name, content, [keys.get(cell, "") for cell in cells], labelled)
        if not fractions and any("_" in key for key in keys.values()):  # BIDS writes 07-001 as sub-07001
            joined = {cell: id_key(re.sub(r"[\W_]", "", cell)) for cell in keys}
            yield Column(index, name, content, [joined.get(cell, "") for cell in cells], labelled)
        shapes = {re.sub(r"\d+", "0", key) for key in keys.values()}
        if len(shapes) == 1 and shapes != {"0"} and min(shapes).count("0") == 1:  # the same letters around a number
            numbers = Column(index, name, content, [re.sub(r"\D", "", keys.get(cell, "")) for cell in cells], labelled)
            numbers.letters_dropped = True
            numbers.counts_from = None
            yield numbers


def _fine_grained(cells: list[str]) -> bool:
    """Measurements vary in the length of their fractions or have long ones; IDs such as 12.1 and 3.014 do not."""
    lengths = {len(re.split("[.,]", cell)[-1]) for cell in cells if _FRACTION.fullmatch(cell)}
    return len(lengths) > 1 or max(lengths, default=0) > 4 or any(cell.startswith("-") for cell in cells)


def _content(name: str, sample: list[str]) -> ColumnContent:
    words = re.sub(r"[\W_]+", " ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).strip()
    letters = words.replace(" ", "")
    if is_id_name(name):
        return ColumnContent.SOME_ID if letters == "id" else ColumnContent.SUBJECT_ID
    if _WRITTEN_BY_SOFTWARE.fullmatch(letters) or _COUNT.fullmatch(letters):
        return ColumnContent.ROW_NUMBER
    if _mostly(_DATE, sample):
        return ColumnContent.MEASURE
    if _MEASURE.search(words):
        has_letters = _mostly(re.compile(r"(?s)[\W\d_]*[^\W\d_].*"), sample)
        return ColumnContent.UNKNOWN if has_letters else ColumnContent.MEASURE
    padded = any(re.fullmatch(r"0\d+", cell) for cell in sample)
    return ColumnContent.SOME_ID if padded or _SOME_ID.search(words) else ColumnContent.UNKNOWN


def _mostly(pattern: re.Pattern[str], sample: list[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) > len(sample)
