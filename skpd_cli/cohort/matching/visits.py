"""How names and tables spell a visit, and when two spellings are one visit."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from pathlib import Path

from skpd_cli.cohort.images.sources import image_stem
from skpd_cli.cohort.matching.columns import bare_name
from skpd_cli.cohort.matching.ids import PIECE, join, plain
from skpd_cli.cohort.matching.readings import shared_folders
from skpd_cli.cohort.tables.table import fold

MOST_VISITS = 12  # a letter with more different numbers after it, as in V01 to V60, begins an ID
_VISIT_DIGITS = 3  # a longer number is a date or a serial code

_START = r"(?<![^\W\d_])"  # of a word
_END = r"(?![^\W_])"  # of a token
_SYNONYMS = {
    "session": "session|sess|ses|sitzung",
    "visit": "visite|visita|visit|vis|besuch",
    "timepoint": "time[-_ ]?point|tp|(?:mess)?zeitpunkt|mzp",
    "wave": "wave",
    "instance": "instance",
}
_COUNTED = "|".join(_SYNONYMS.values())
_UNITS = {"d": "days?|d", "w": "weeks?|wks?|w", "m": "months?|mos?|m", "y": "years?|yrs?|y"}
_LONG_UNITS = "days?|weeks?|wks?|months?|mos?|years?|yrs?"
_FIRST = "baseline|bl|pre(?:[-_ ]?(?:op|test|treatment|tx))?|before"
_LATER = r"(?:follow[-_ ]?up|fu)(?:[-_ ]?\d{1,2})?|post(?:[-_ ]?(?:op|test|treatment|tx))?|after|retest|rescan"
DATE = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[-_.][01]\d[-_.]|[01]\d)[0-3]\d(?!\d)")
BIOBANK_FILE = re.compile(r"(?<!\d)2\d{4}_([0-3])_\d(?!\d)")  # field, instance, array
_BIOBANK_COLUMN = re.compile(r"\d[-._]([0-3])[._]\d+$|\d_i([0-3])(?:_a\d+)?$|\binstance ([0-3])\b")

_PLAIN_LABELS = {
    **{
        key: re.compile(rf"{_START}(?:{words})(?:-([^\W_]+)|[_ .]?(\d+))")
        for key, words in _SYNONYMS.items()
    },
    "biobank": BIOBANK_FILE,
    "stage": re.compile(rf"{_START}({_FIRST}|{_LATER}){_END}(?![-_ ](?:proc|contrast|gad|correct))"),
    "elapsed": re.compile(rf"{_START}((?:{_LONG_UNITS})[-_ ]?\d{{1,3}}|(?<!\d)\d{{1,3}}(?:{_LONG_UNITS})){_END}"),
}  # fmt: skip
# These have other meanings too: a version, a T1-weighted image, a subject.
_TERSE_LABELS = {
    key: re.compile(rf"{_START}{key}[-_]?(\d{{1,2}}){_END}") for key in ("v", "time", "scan", "mri", "mr")
} | {key: re.compile(rf"{_START}{key}(\d{{1,2}}){_END}") for key in "tmysw"}
_MODALITY_AFTER_TIME = re.compile(rf"({_START}t\d{_END}.*){_START}t[12]{_END}")  # t0/101_T1
_BARE_NUMBER = re.compile(r"(?:(?<=\d[-_.])|(?<=/)|^|(?<=t1w_))(\d{1,2})(?=[_/]|\.[a-z]|$)")
_TITLE_VISIT = re.compile(r"[\W_](?P<letter>[wtsdmy])(?P<number>\d\d?)$|^(?P<first>w)(?P<count>\d\d?)[\W_]")
_VISIT_COLUMN = re.compile(
    rf"(?:mri?|scan|imaging|study|redcap)?({_COUNTED}|event|occasion)(?:id|n[or]?|num|number|code2?|label|name|index)?"
)
_TIME_COLUMN = re.compile(rf"t|time|scan(?:no|num|number)?|assessment|follow[-_ ]?up|{_LONG_UNITS}")
_VISIT_CELL = re.compile(rf"(?:{_COUNTED})[-_ ]?\d+|ses-\w+|v\d|{_FIRST}|{_LATER}")


class Stage(Enum):
    FIRST = "first"
    LATER = "later"


@dataclass(frozen=True)
class Label:
    """One way in which the files' names tell their visit: the `values` of those files that have it."""

    key: str
    values: dict[int, str]
    terse: bool = False

    @property
    def is_bare(self) -> bool:
        """Whether the values are numbers alone, as in `101_2`; the key is then their place."""
        return self.key.startswith("#")


def telling_names(paths: Sequence[Path], table: Path | None = None) -> list[str]:
    """The paths as folded text, from the folder that holds them all or from where they leave the `table`'s path."""
    shared = shared_folders(paths) - 1
    if table is not None and paths[0].is_absolute():
        shared = min(shared, len(Path(os.path.commonpath([paths[0].parent, table.absolute().parent])).parts))
    return [fold("/".join([*path.parts[max(shared, 1) : -1], image_stem(path.name)])) for path in paths]


def visit_labels(names: Sequence[str]) -> list[Label]:
    labels = [Label(key, find_values(pattern, names)) for key, pattern in _PLAIN_LABELS.items()]
    timed = [_MODALITY_AFTER_TIME.sub(r"\1", name) for name in names]
    terse = [Label(key, find_values(pattern, timed), terse=True) for key, pattern in _TERSE_LABELS.items()]
    at_place: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for file, name in enumerate(names):
        for depth, part in enumerate(reversed(DATE.sub("date", name).split("/"))):
            for number in _BARE_NUMBER.finditer(part):
                at_place[f"#{depth}.{part.count('_', number.end())}"][file] = plain(number[1])
    terse += [Label(place, values, terse=True) for place, values in at_place.items()]
    labels += [label for label in terse if len(set(label.values.values())) <= MOST_VISITS]
    return [label for label in labels if label.values]


def find_values(pattern: re.Pattern[str], names: Sequence[str]) -> dict[int, str]:
    """A name that contradicts its own folder gets both values in one, which agrees with no row."""
    if not pattern.search("\n".join(names)):
        return {}
    found = {
        file: {visit_key(match[match.lastindex or 0]) for match in pattern.finditer(name)}
        for file, name in enumerate(names)
    }
    return {file: " and ".join(sorted(values)) for file, values in found.items() if values}


def without_visits(names: Sequence[str]) -> list[str]:
    """The names without whatever in them surely or probably tells a visit."""
    patterns = [*_PLAIN_LABELS.values(), DATE]
    # A letter and a number are the ID itself, unless another number precedes them or they name a folder.
    for key in ("v", "time", "scan", "mri", "mr", "t", "m"):
        label = _TERSE_LABELS[key].pattern
        if 0 < len(set(find_values(_TERSE_LABELS[key], names).values())) <= MOST_VISITS:
            patterns += [re.compile(rf"(?:(?<=\d)|(?<=\d[-_./ ])){label}"), re.compile(rf"(?<![^/]){label}(?=/.*\d\d)")]
    stripped = list(names)
    for pattern in patterns:
        stripped = [pattern.sub("", name) for name in stripped]
    return stripped


@lru_cache(maxsize=4096)
def visit_key(text: str) -> str:
    """What must agree: `ses-02`, `V2`, `visit 2` and `2.0` are all '2'; `M06` and `6 months` are 'm6'."""
    text = re.sub(r"^ses(?:sion)?[-_ ]|\.0+$", "", fold(text))
    if date := DATE.match(text):
        return re.sub(r"\D", "", date[0])
    key = join(plain(piece) for piece in PIECE.findall(text))
    key = re.sub(rf"^(?:{_COUNTED}|time|scan|mri?|[vtsi])(?=\d+$)", "", key)
    for unit, words in _UNITS.items():
        key = re.sub(rf"^(?:(?:{words})(\d+)|(\d+)(?:{words}))$", rf"{unit}\1\2", key)
    return re.sub(r"^fu(?=\d*$)", "followup", "baseline" if key == "bl" else key)


def visit_column_key(name: str, cells: Sequence[str]) -> str | None:
    """For a column of visits, known by its name or by its `cells`: the key of the label that is named like it."""
    named = _VISIT_COLUMN.fullmatch(bare_name(name))
    if named:
        return next((key for key, words in _SYNONYMS.items() if re.fullmatch(words, named[1])), "")
    filled = [cell for cell in cells if cell]
    return "" if filled and all(_VISIT_CELL.fullmatch(fold(cell)) for cell in filled) else None


def may_be_time(name: str) -> bool:
    """Such a column holds visits if it tells a subject's rows apart. Otherwise it may well be a score."""
    return bool(_TIME_COLUMN.fullmatch(bare_name(name)))


def biobank_instance(column: str) -> str | None:
    """The 2 of `6348-2.0`, `f.6348.2.0`, `p6348_i2` and `… | Instance 2`."""
    found = _BIOBANK_COLUMN.search(fold(column))
    return found[found.lastindex or 0] if found else None


def ending_visit(column: str, in_names: set[str]) -> str | None:
    """The visit in `MMSE_W1`, `w2.mmse` or `mmse_m06`. A w is a wave, unless the files' names count weeks."""
    found = _TITLE_VISIT.search(fold(column))
    if found is None:
        return None
    letter, number = found["letter"] or found["first"], plain(found["number"] or found["count"])
    if any(re.fullmatch(rf"{letter}\d+", visit) for visit in in_names):
        return letter + number
    return number if letter in "wts" else None


def is_count(visit: str) -> bool:
    return visit.isdecimal() and len(visit) <= _VISIT_DIGITS


def stage_of(visit: str, among: Collection[str]) -> Stage | None:
    if re.fullmatch(rf"{_FIRST}|baseline.*|[dwmy]?0", visit):
        return Stage.FIRST
    if visit == "1" and not any(stage_of(other, ()) == Stage.FIRST for other in among if other != visit):
        return Stage.FIRST
    return Stage.LATER if is_count(visit) or re.fullmatch(rf"{_LATER}|[dwmy]\d\d?", visit) else None


def has_first(visits: Collection[str]) -> bool:
    return any(stage_of(visit, visits) == Stage.FIRST for visit in visits)


def can_differ(in_names: set[str], in_table: set[str]) -> bool:
    """Whether different spellings mean different visits. `post` may or may not be `followup`, or 2."""
    if not all(stage_of(visit, side) for side in (in_names, in_table) for visit in side):
        return False
    in_words = any(re.match(_LATER, visit) for visit in in_names | in_table)
    return has_first(in_names) or has_first(in_table) or not in_words


def translation(in_names: set[str], in_table: set[str]) -> dict[str, str]:
    """The table's word for those of the names' visits that it spells otherwise, where there can be no doubt.

    `m6` is 6 in a column of months. `baseline` is the first visit, and of two visits the others are the same too.
    """
    words: dict[str, str] = {}
    for one, other in ((in_names, in_table), (in_table, in_names)):
        timed = {visit for visit in one if re.fullmatch(r"[dwmy]\d+", visit)}
        if len({visit[0] for visit in timed}) == 1:
            same = {visit: visit[1:] for visit in timed - other if visit[1:] in other - one}
            words |= same if one is in_names else {number: visit for visit, number in same.items()}
    for stage in Stage if has_first(in_names) or has_first(in_table) else ():
        named = [visit for visit in in_names if stage_of(visit, in_names) == stage]
        listed = [visit for visit in in_table if stage_of(visit, in_table) == stage]
        if len(named) == len(listed) == 1 and any(re.match(f"{_FIRST}|{_LATER}", visit) for visit in named + listed):
            numbered_words = all(re.fullmatch(r"followup\d+", visit) for visit in named + listed)
            if named[0] not in in_table and listed[0] not in in_names and not numbered_words:
                words.setdefault(named[0], listed[0])
    return words
