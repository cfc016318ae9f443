"""The names of an atlas's areas, from the label files that atlases come with."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import takewhile, zip_longest
from pathlib import Path
from xml.etree import ElementTree

from skpd_cli.cohort.tables.file import decode, read_content
from skpd_cli.system.errors import InputError

Cells = Sequence[str]

_VALUE_HEADERS = ("index", "value", "labelid", "labelindex", "labelvalue", "id", "idx", "roiid", "label", "number")
_NAME_HEADERS = ("name", "labelname", "roiname", "regionname", "fullname", "region", "structure", "label", "roi")
_WHOLE = re.compile(r"([-+]?\d{1,20})(\.0*)?")
_NUMBERS_OR_COLOUR = re.compile(r"[-+\d.,;\s()\[\]]*|(#|0x)[\da-f]{3,8}|rgba?\(.*\)", re.IGNORECASE)


def read_names(path: Path, present: Collection[int] = ()) -> tuple[dict[int, str], bool]:
    """Voxel value -> name, and whether the atlas may come as one volume for each area.

    `present` has the values in the image, which tell the index from a code where a file gives both.
    """
    content = read_content(path)
    if content.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"<"):
        names, by_volume = _fsl_names(path, content)
    else:
        lines = [line for line in decode(content, path).splitlines() if line.strip()[:1] not in ("", "#")]
        names = _text_names(lines, set(present))
        by_volume = False
    if not names:
        raise InputError(
            f"--atlas-labels {path} holds no labels. Give FSL XML, a BIDS TSV, or an index and a name on each line."
        )
    return names, by_volume


def _fsl_names(path: Path, content: bytes) -> tuple[dict[int, str], bool]:
    """As in fslpy: unless the type is Label, an index counts volumes from 0 and the label image holds index + 1."""
    try:
        root = ElementTree.fromstring(content.lstrip())
        by_volume = (root.findtext("header/type") or "").strip().lower() not in ("label", "")
        names = {}
        for label in root.iter("label"):
            index = label.get("index") or label.findtext("index") or ""
            names[int(index) + by_volume] = (label.findtext("name") or label.text or "").strip()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"--atlas-labels {path} is not an FSL atlas description ({error}). Check the file.") from None
    return names, by_volume


def _text_names(lines: Sequence[str], present: set[int]) -> dict[int, str]:
    rows = _delimited(lines) or _spaced(lines)
    body = [row for row in rows if _has_number(row)]
    above = list(takewhile(lambda row: not _has_number(row), rows))
    header = [re.sub(r"[\W_]", "", cell.lower()) for cell in above[-1]] if above else []
    columns = list(zip_longest(*body, fillvalue=""))
    value = _value_column(columns, header, present)
    if value is None or len(columns) < 2:
        return {}
    pairs = zip(map(_whole, columns[value]), columns[_name_column(columns, header, value)], strict=True)
    return {number: name for number, name in pairs if number is not None and name}


def _value_column(columns: Sequence[Cells], header: Cells, present: set[int]) -> int | None:
    """The one that the header names, or the first of whole numbers, unless only another has the image's values."""
    numeric = [k for k, column in enumerate(columns) if _most(_whole(cell) is not None for cell in column)]
    if not numeric:
        return None
    ranked = _headed(header, _VALUE_HEADERS, numeric) + numeric
    for k in ranked:
        numbers = [number for number in map(_whole, columns[k]) if number is not None]
        is_key = k == ranked[0] or len(set(numbers)) == len(numbers)
        if is_key and present <= set(numbers):
            return k
    # Nothing names every value. Another column wins only if the first names next to none.
    shared = {k: len(present.intersection(map(_whole, columns[k]))) for k in ranked}
    if shared[ranked[0]] < 0.1 * len(present):
        return next((k for k in ranked if shared[k] > 0.8 * len(present)), ranked[0])
    return ranked[0]


def _name_column(columns: Sequence[Cells], header: Cells, value: int) -> int:
    """The one that the header names, or the first whose words tell the areas apart."""
    others = [k for k in range(len(columns)) if k != value]
    texts = [k for k in others if _most(not _NUMBERS_OR_COLOUR.fullmatch(cell) for cell in columns[k])]

    def merit(k: int) -> tuple[bool, bool, int]:
        is_words = _most(re.search(r"[^\W\d]{2}", cell) for cell in columns[k])
        distinct = len(set(columns[k])) >= 0.45 * len(columns[k])  # left and right may share a name
        return distinct, is_words, -abs(k - value)

    headed = _headed(header, _NAME_HEADERS, texts)
    return headed[0] if headed else max(texts, key=merit, default=others[0])


def _delimited(lines: Sequence[str]) -> Sequence[Cells] | None:
    for mark in "\t|;,":
        if not _most(mark in line for line in lines):
            continue
        try:
            rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=mark, skipinitialspace=True)]
        except csv.Error:
            continue
        # In `1 Insula 255,0,0` the commas part only the colour.
        if any(map(_has_number, rows)) and not _most(re.match(r"-?\d+\s+\S", row[0]) for row in rows):
            return rows
    return None


def _spaced(lines: Sequence[str]) -> Sequence[Cells]:
    """Names may hold spaces. The numbers that come before or after every name are indices, codes or colours."""
    rows = [[word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)] for line in lines]
    if len(rows) > 1 and not _has_number(rows[0]) and len({len(row) for row in rows}) == 1:
        return rows
    rows = [row for row in rows if len(row) > 1]
    rows = [row for row in rows if _whole(row[0]) is not None] or [row for row in rows if _whole(row[-1]) is not None]
    before = min((_count_numbers(row[:-1]) for row in rows), default=0)
    after = min((_count_numbers(row[:before:-1]) for row in rows), default=0)
    # In `1 Area 4`, `2 Area 6` the number is all that tells the names apart.
    alike = Counter(tuple(row[before : len(row) - after]) for row in rows)
    if before and after in (1, 2) and max(alike.values()) > 2 and all(len(row[-after]) < 3 for row in rows):
        after -= 1
    return [[*row[:before], " ".join(row[before : len(row) - after]), *row[len(row) - after :]] for row in rows]


def _count_numbers(words: Cells) -> int:
    return len(list(takewhile(_NUMBERS_OR_COLOUR.fullmatch, words)))


def _headed(header: Cells, names: Sequence[str], among: list[int]) -> list[int]:
    return [header.index(name) for name in names if name in header and header.index(name) in among]


def _whole(cell: str) -> int | None:
    match = _WHOLE.fullmatch(cell)
    return int(match[1]) if match else None


def _has_number(row: Cells) -> bool:
    return any(_whole(cell) is not None for cell in row)


def _most(truths: Iterable[object]) -> bool:
    votes = [bool(truth) for truth in truths]
    return 2 * sum(votes) > len(votes)
