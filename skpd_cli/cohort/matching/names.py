"""Every way to read IDs out of the images' paths.

An ID ends with a token, and it stands where the other files have theirs: in `99_ses-1` the 1 is no ID, even
when subject 99 has no row and subject 1 has one.
"""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from skpd_cli.cohort.images.sources import image_stem
from skpd_cli.cohort.matching.ids import PIECE, is_number, join, plain
from skpd_cli.cohort.matching.prefixes import Prefix, find_prefixes, is_known_prefix

_TOKEN = re.compile(r"[^\W_]+")
_DATE = re.compile(r"(?<!\d)(?:(?:19|20)\d\d([-_.])[01]\d\1[0-3]\d|[0-3]\d([-.])[0-3]\d\2(?:19|20)\d\d)(?!\d)")
_SIZE = re.compile(r"(?<![^\W_])\d\.\d+(mm|t)(?![a-z])", re.IGNORECASE)
_ONLY_ZEROS = re.compile(r".*\D0+\d$")
"""A cut that takes only zeros from a number changes nothing."""
_NOT_SUBJECTS = frozenset(["ses", "session", "run", "echo", "visit", "wave", "acq", "res", "task", "mni"])
"""A number after one of these counts something else."""
_NOT_SUBJECTS_GLUED = frozenset(["site", "centre", "center", "tp", "age"])
_CROWD = 20
"""Of the files that share a key at one place, no more are remembered."""


class Trust(IntEnum):
    HINT = 0  # may stand against another reading, but is never used
    UNLIKELY = 1  # used only when the fit leaves no doubt
    PLAIN = 2


class Place(NamedTuple):
    depth: int
    """Folders up from the file."""
    token: int
    glued: str
    """What precedes the ID within its token."""
    cut: bool = False
    """Whether the ID starts inside a run of letters or of digits."""


AFTER_SUB = Place(-1, 0, "sub")


class _Hit(NamedTuple):
    file: int
    depth: int
    start: int
    end: int


@dataclass
class Reading:
    place: Place
    trust: Trust
    found: set[tuple[int, str]]
    """(file, key)"""
    odd: set[int] = field(default_factory=set)
    """The files that are named unlike the others."""


class Names:
    """An index of the paths, by the numbers in them and by whichever of the `wanted` keys they hold."""

    def __init__(self, paths: Sequence[Path], wanted: set[str]) -> None:
        shared = len(Path(os.path.commonpath([path.parent for path in paths])).parts) if len(paths) > 1 else 0
        self.parts = [
            [unicodedata.normalize("NFKC", part) for part in (image_stem(path.name), *path.parts[shared:-1][::-1])]
            for path in paths
        ]
        self.count = len(paths)
        self.numbers: defaultdict[Place, set[int]] = defaultdict(set)
        self._wanted, self._longest = wanted, max(map(len, wanted), default=0)
        self._prefixes = self._find_prefixes()
        self._trust: dict[Place, Trust] = {}
        self._hits: defaultdict[str, dict[Place, list[_Hit]]] = defaultdict(dict)
        self._labelled = [bool(re.search(r"sub[-_\d]", "/".join(parts).casefold())) for parts in self.parts]
        self._mostly_labelled = 2 * sum(self._labelled) > self.count
        spans: dict[tuple[int, str], list[tuple[Place, str, int, int]]] = {}
        for file, parts in enumerate(self.parts):
            for depth, part in enumerate(parts):
                if (depth, part) not in spans:
                    spans[depth, part] = list(self._spans(depth, part))
                for place, key, start, end in spans[depth, part]:
                    hits = self._hits[key].setdefault(place, [])
                    if len(hits) < _CROWD:
                        hits.append(_Hit(file, depth, start, end))
        self._numbered: defaultdict[Place, set[int]] = defaultdict(set)
        for key, places in self._hits.items():
            for place, hits in places.items() if is_number(key) else ():
                self.numbers[place].add(int(key))
                self._numbered[place].update(hit.file for hit in hits if len(hits) <= 2)

    def readings(self, keys: Collection[str]) -> list[Reading]:
        """One for each place that holds some of the keys, completed by the files that are named otherwise."""
        places = self._places(keys)
        distinct = {place: len({key for _, key in found}) for place, found in places.items()}
        most = max((distinct[place] for place in places if self._trust[place] > Trust.HINT), default=0)
        order = [place for place in places if distinct[place] > 1] if most > 1 else self._for_one_id(places)
        if AFTER_SUB in order and self._mostly_labelled:
            order = [AFTER_SUB]
        order.sort(key=lambda place: (-self._trust[place], -distinct[place], place))
        readings, used = [], set()
        for place in order:
            if place in used:
                continue
            reading = Reading(place, self._trust[place], set(places[place]))
            if most == 1 and self._follows_stranger(place, keys):
                reading.trust = min(reading.trust, Trust.UNLIKELY)
            for other in sorted(places.keys() - {place}, key=lambda other: (-distinct[other], other)):
                common = distinct[other] > 1 and 2 * distinct[other] >= distinct[place]
                if common or not other.glued or other == AFTER_SUB:
                    more = self._named_otherwise(reading, places[other], other)
                    reading.found |= more
                    reading.odd |= set() if common else {file for file, _ in more}
                    used |= {other} if more == places[other] else set()
            readings.append(reading)
        return readings

    def _for_one_id(self, places: Collection[Place]) -> list[Place]:
        """Nothing varies to go by: an ID stands free, in the name nearest the file, or in the first token."""
        free = [place for place in places if not place.glued or place == AFTER_SUB]
        nearest = [place for place in free if place.depth == min(free).depth]
        first = [place for place in places if place not in free and not place.token and not self._only_prefix(place)]
        return [*nearest, *(place for place in first if not free or place.depth <= min(free).depth)]

    def _only_prefix(self, place: Place) -> bool:
        """Whether the number is that of a token such as `c1` or `T1`."""
        return not place.cut and any(is_known_prefix(f"{place.glued}{number}") for number in self.numbers[place])

    def _follows_stranger(self, place: Place, keys: Collection[str]) -> bool:
        """Whether an earlier number in the name could be the ID of a subject who has no row."""
        reach = 3 * max((int(key) for key in keys if is_number(key)), default=0)
        return any(
            other.depth == place.depth and other.token < place.token and min(numbers) <= reach
            for other, numbers in list(self.numbers.items())
            if numbers and not other.cut and not self._only_prefix(other)
        )

    def _places(self, keys: Collection[str]) -> dict[Place, set[tuple[int, str]]]:
        """Where the keys stand. One that lies inside a longer one, or that all files share, is passed over."""
        by_part = defaultdict(list)
        for key in keys:
            for place, hits in self._hits.get(key, {}).items():
                if self.count <= 2 or len({hit.file for hit in hits}) < min(self.count, _CROWD) or place == AFTER_SUB:
                    for hit in hits:
                        by_part[hit.file, hit.depth].append((hit, place, key))
        places = defaultdict(set)
        for found in by_part.values():
            for hit, place, key in found:
                inside = any(
                    other.start <= hit.start and hit.end <= other.end and other != hit
                    for other, where, text in found
                    if not is_number(text) and self._trust[where] > Trust.HINT
                )
                if not inside:
                    places[place].add((hit.file, key))
        return places

    def _named_otherwise(self, reading: Reading, found: set[tuple[int, str]], place: Place) -> set[tuple[int, str]]:
        """Those of `found` whose files have no ID at the reading's own place, with or without a row."""
        if place.cut or self._trust[place] == Trust.HINT:
            return set()
        taken = {file for file, _ in reading.found} | self._numbered[reading.place]
        more = {
            (file, key)
            for file, key in found
            if file not in taken
            and len(self._hits[key][place]) <= 2
            and not (self._labelled[file] and reading.place == AFTER_SUB)
        }
        usual = {self._pattern(file) for file, _ in reading.found} if more else set()
        return {(file, key) for file, key in more if self._pattern(file) not in usual}

    def _pattern(self, file: int) -> str:
        return re.sub(r"\d+", "0", "/".join(self.parts[file]).casefold())

    def _find_prefixes(self) -> dict[tuple[int, int], dict[str, Prefix]]:
        tokens = defaultdict(list)
        for parts in self.parts:
            for depth, part in enumerate(parts):
                for position, token in enumerate(_TOKEN.findall(part)):
                    tokens[depth, position].append(token)
        return {
            where: find_prefixes(own, self.count)
            for where, own in tokens.items()
            if where[1] == 0 or self.count == 1 or len(set(own)) > 1
        }

    def _spans(self, depth: int, part: str) -> Iterator[tuple[Place, str, int, int]]:
        """(place, key, start, end) of every stretch of a name that could be an ID."""
        tokens = list(_TOKEN.finditer(part))
        pieces = [[plain(piece.casefold()) for piece in PIECE.findall(token[0])] for token in tokens]
        dates = [date.span() for date in _DATE.finditer(part)]
        sizes = {size.start() for size in _SIZE.finditer(part)}
        for position, token in enumerate(tokens):
            before = pieces[position - 1][-1] if position else ""
            for cut, place, trust in self._starts(depth, position, token[0], before):
                start = token.start() + cut
                key = join(plain(piece.casefold()) for piece in PIECE.findall(token[0][cut:]))
                for last in range(position, len(tokens)):
                    key = join([key, *pieces[last]]) if last > position else key
                    end = tokens[last].end()
                    in_date = any(a <= start < b and (start > a or end - start < 4) for a, b in dates)
                    if (key in self._wanted or is_number(key)) and not in_date and start not in sizes:
                        self._trust[place] = min(trust, self._trust.get(place, trust))
                        yield place, key, start, end
                    if len(key) >= self._longest:
                        break

    def _starts(self, depth: int, position: int, token: str, before: str) -> Iterator[tuple[int, Place, Trust]]:
        """Where in a token an ID may start: at its front, at a number, or after a prefix."""
        prefixes = self._prefixes.get((depth, position), {})
        cuts = {cut: prefixes[token[:cut]] for cut in range(1, len(token)) if token[:cut] in prefixes}
        cuts = {cut: prefix for cut, prefix in cuts.items() if not _ONLY_ZEROS.match(token, 0, cut + 1)}
        certain = max((cut for cut, prefix in cuts.items() if prefix == Prefix.CERTAIN), default=0)
        beside_label = self._mostly_labelled and not before.endswith("sub")
        for piece in PIECE.finditer(token):
            start, text, previous = piece.start(), piece[0], before
            before = text.casefold()
            if start and not text.isdigit():
                continue
            cuts.pop(start, None)
            if previous.endswith("sub"):
                yield start, AFTER_SUB, Trust.PLAIN
            elif not text.isdigit():
                yield start, Place(depth, position, ""), Trust.PLAIN
            elif len(plain(text)) > 3 or not (previous in _NOT_SUBJECTS or (start and previous in _NOT_SUBJECTS_GLUED)):
                unlikely = start < certain or beside_label
                yield start, Place(depth, position, previous * bool(start)), Trust.UNLIKELY if unlikely else Trust.PLAIN
        for cut, prefix in cuts.items():
            glued = token[:cut]
            if prefix != Prefix.KNOWN:
                glued = re.sub(r"(?<=[cp])\d$", "#", glued)  # one place for all tissue classes
            trust = Trust.HINT if prefix == Prefix.CONCEIVABLE else Trust.PLAIN
            yield cut, Place(depth, position, glued, cut=True), trust
