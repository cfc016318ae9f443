"""Several scans of one subject that the user has not declared, as the files' names and the IDs show them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from skpd_cli.cohort.matching.columns import bare_name
from skpd_cli.cohort.matching.ids import PIECE, id_key, join, plain
from skpd_cli.cohort.matching.visits import telling_names, without_visits
from skpd_cli.cohort.tables.table import fold, is_id_name
from skpd_cli.cohort.tables.values import Values
from skpd_cli.kronecker.settings import MIN_SUBJECTS

IN_NAMES = "the subject in the files' names"
_IN_IDS = "the subject in the IDs"
# Whatever follows one of these describes the scan: BIDS's label, ADNI's ID, and a UK Biobank ID before its field.
_SUBJECT = re.compile(
    r"^.*?(?:sub-[^\W_]+(?:[-_]\d+)?|sub(?:j|ject)?_?\d+(?=_[a-z]|/)|\d{3}_s_\d{4}|\d{7}(?=_2\d{4}_))"
)
_REPEAT = re.compile(
    r"(?<![^\W\d_])(?:(?:run|echo|rep|repeat|con|cope|beta)[-_ ]?\d+|(?:task|acq|cond|condition|contrast)-[^\W_]+"
    r"|rest|task|test|repeat|redo|copy)(?![^\W_])"
)
_SITE = re.compile(r"site|cent(er|re)|hospital|cohort|dataset")
_DIVIDES_PEOPLE = re.compile(rf"sex|gender|(?:{_SITE.pattern})(id|name|no)?")
_KIND_OF_PEOPLE = re.compile(rf"{_SITE.pattern}|patient|control|^(hc|pat|ctr?l|m|f|male|female)$")
_SERIAL_DIGITS = 3  # as in 1_001: scans are never counted so
_FEW_CLASHES = 0.2  # of the subjects: more whose scans differ in sex or site are no slips, but different people


@dataclass(frozen=True)
class Repeats:
    subjects: np.ndarray  # a number from 0 for each scan
    source: str  # a column's name, or what else they were told from
    sure: bool


def find_repeats(values: Values, rows: Sequence[int], ids: Sequence[str], paths: Sequence[Path]) -> Repeats | None:
    """`ids` and any `paths` are those of the `rows`. Scans that any sure sign joins are one subject's."""
    signs = [sign for sign in _signs(values, rows, ids, paths) if sign.subjects.max() + 1 < len(rows)]
    sure = [sign for sign in signs if sign.sure]
    if sure:
        return Repeats(_united([sign.subjects for sign in sure]), sure[0].source, True)
    return signs[0] if signs else None


def subjects_in_names(paths: Sequence[Path]) -> np.ndarray:
    """A number for each file's subject, for files that are known to come several to a subject."""
    return _numbered(_stems(telling_names(paths)))


def _signs(values: Values, rows: Sequence[int], ids: Sequence[str], paths: Sequence[Path]) -> Iterator[Repeats]:
    table = values.table
    repeated_ids = len(set(ids)) < len(ids)
    for column, name in enumerate(table.names):
        if is_id_name(name):
            cells = values.cells(column, rows)
            subjects = _numbered([id_key(cell) if cell else f"#{k}" for k, cell in enumerate(cells)])
            if not _too_crowded(subjects) and not _different_people(values, rows, subjects):
                yield Repeats(subjects, name, True)
    if repeated_ids:
        subjects = _numbered(ids)
        yield Repeats(subjects, _IN_IDS, not _too_crowded(subjects) and not _different_people(values, rows, subjects))
    for names, source in ((telling_names(paths) if paths else [], IN_NAMES), ([fold(id) for id in ids], _IN_IDS)):
        if len(set(names)) < len(rows):
            continue
        subjects = _numbered(_stems(names))
        if not _too_crowded(subjects) or all(map(_SUBJECT.match, names)):
            yield Repeats(subjects, source, True)
        subjects = _numbered(_heads(names))
        if not _different_people(values, rows, subjects):
            yield Repeats(subjects, source, False)


def _stems(names: Sequence[str]) -> list[str]:
    """The names without what tells one scan of a subject from another."""
    stems = []
    for name in without_visits(names):
        subject = _SUBJECT.match(name)
        stems.append(join(map(plain, PIECE.findall(_REPEAT.sub("", subject[0] if subject else name)))))
    # Where a few stems are left without a number, as of con_0001 beside pat_0002, the ID itself was taken away.
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*stems, strict=False))
    shared = len("".join(letters[0] for letters in alike).rstrip("0123456789"))
    numberless = {stem for stem in stems if not re.search(r"\d", stem[shared:])}
    if len(numberless) >= MIN_SUBJECTS or len(set(stems)) == 1 or all(map(_SUBJECT.match, names)):
        return stems
    return [name if stem in numberless else stem for name, stem in zip(names, stems, strict=True)]


def _heads(names: Sequence[str]) -> Sequence[str]:
    """What is left of `101_a`, `101_b` or `101_1`, `101_2` without the ending: many heads share a few endings.

    A site and a number are the other way round. Otherwise the names are returned as they are.
    """
    pieces = [PIECE.findall(name) for name in names]
    for length in range(1, max(map(len, pieces))):
        heads = [join(map(plain, name[:length])) for name in pieces]
        count = Counter(heads)
        if len(count) == len(names):
            break
        repeated = [name for name, head in zip(pieces, heads, strict=True) if count[head] > 1]
        endings = {tuple(piece for piece in name[length:] if piece not in name[:length]) for name in repeated}
        following = {piece for name in pieces for piece in name[length : length + 1]}
        after_number = all(name[:length][-1].isdigit() for name in repeated if name)
        of_people = any(_SITE.search(head) for head in count) or any(
            _KIND_OF_PEOPLE.search(piece) or (piece.isdigit() and len(piece) >= _SERIAL_DIGITS) for piece in following
        )
        few = len(endings) < MIN_SUBJECTS and len(following) < MIN_SUBJECTS
        if len(count) >= MIN_SUBJECTS and few and after_number and not of_people:
            return heads
    return names


def _too_crowded(subjects: np.ndarray) -> bool:
    """A few values with many scans each are sites or diagnoses."""
    scans = np.bincount(subjects)
    return len(scans) < min(MIN_SUBJECTS, int(scans.max()))


def _different_people(values: Values, rows: Sequence[int], subjects: np.ndarray) -> bool:
    repeated = np.count_nonzero(np.bincount(subjects) > 1)
    for column, name in enumerate(values.table.names if repeated else ()):
        if _DIVIDES_PEOPLE.fullmatch(bare_name(name)):
            cells_of = defaultdict(set)
            for subject, cell in zip(subjects, values.categories(column, rows), strict=True):
                cells_of[subject].add(cell)
            if sum(len(cells - {""}) > 1 for cells in cells_of.values()) > _FEW_CLASHES * repeated:
                return True
    return False


def _numbered(keys: Sequence[str]) -> np.ndarray:
    return np.unique(np.array(keys), return_inverse=True)[1].astype(np.int32)


def _united(partitions: Sequence[np.ndarray]) -> np.ndarray:
    """The finest partition that splits no part of any of them."""
    first = np.arange(len(partitions[0]))
    while True:
        before = first
        for parts in partitions:
            lowest = np.full(len(first), len(first))
            np.minimum.at(lowest, parts, first)
            first = lowest[parts]
        if np.array_equal(first, before):
            return np.unique(first, return_inverse=True)[1].astype(np.int32)
