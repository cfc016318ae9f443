"""Looking a column's keys up in the images' paths, one place at a time.

An ID stands where the other files have theirs: in `99_1` the 1 is no ID, even when subject 99 has no row and
subject 1 has one.
"""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

from skpd_cli.cohort.images.sources import image_stem
from skpd_cli.cohort.matching.ids import is_number
from skpd_cli.cohort.matching.places import AFTER_SUB, KNOWN_PREFIX, Place, PlaceFinder, Trust

_FEW_FILES = 2  # no more share a subject's ID, unless the subject has many scans
_CROWD = 20  # a key that so many files have at one place is no ID, so no more of them are remembered
_REACH = 3  # a subject without a row may have an ID of up to so many times the table's largest

Found = set[tuple[int, str]]  # (file, key)


class _Hit(NamedTuple):
    file: int
    depth: int
    start: int
    end: int


@dataclass
class Reading:
    """What a column's keys find at one place."""

    place: Place
    trust: Trust
    found: Found
    numbers: set[int]  # all that stand there, with a row or without
    images: int
    odd: set[int] = field(default_factory=set)  # the files that are named unlike the others


def shared_folders(paths: Sequence[Path]) -> int:
    return len(Path(os.path.commonpath([path.parent for path in paths])).parts)


class PathIndex:
    """The paths, by the numbers in them and by whichever of the `wanted` keys they hold."""

    def __init__(self, paths: Sequence[Path], wanted: set[str]) -> None:
        shared = shared_folders(paths) if len(paths) > 1 else 0
        self._names = [
            [unicodedata.normalize("NFKC", part) for part in (image_stem(path.name), *path.parts[shared:-1][::-1])]
            for path in paths
        ]
        self._labelled = [bool(re.search(r"sub[-_\d]", "/".join(parts).casefold())) for parts in self._names]
        self._mostly_labelled = 2 * sum(self._labelled) > len(paths)
        finder = PlaceFinder(self._names, wanted, self._mostly_labelled)
        spans = cache(lambda depth, part: list(finder.spans(depth, part)))
        self._hits: defaultdict[str, dict[Place, list[_Hit]]] = defaultdict(dict)
        for file, parts in enumerate(self._names):
            for depth, part in enumerate(parts):
                for place, key, start, end in spans(depth, part):
                    hits = self._hits[key].setdefault(place, [])
                    if len(hits) < _CROWD or place == AFTER_SUB:
                        hits.append(_Hit(file, depth, start, end))
        self._trust = finder.trust
        self._numbers: dict[Place, set[int]] = {place: set() for place in self._trust}
        self._numbered_files: dict[Place, set[int]] = defaultdict(set)
        for key in filter(is_number, self._hits):
            for place, hits in self._hits[key].items():
                self._numbers[place].add(int(key))
                if len(hits) <= _FEW_FILES:
                    self._numbered_files[place].update(hit.file for hit in hits)

    def readings(self, keys: Collection[str]) -> list[Reading]:
        """One for each place that holds some of the keys, completed by the files that are named otherwise."""
        found_at = self._look_up(keys)
        distinct = {place: len({key for _, key in found}) for place, found in found_at.items()}
        most = max((distinct[place] for place in found_at if self._trust[place] > Trust.HINT), default=0)
        places = [place for place in found_at if distinct[place] > 1] if most > 1 else self._for_one_id(found_at)
        if AFTER_SUB in places and self._mostly_labelled:
            places = [AFTER_SUB]
        readings = []
        absorbed = set()
        for place in sorted(places, key=lambda place: (-self._trust[place], -distinct[place], place)):
            if place in absorbed:
                continue
            reading = Reading(place, self._trust[place], set(found_at[place]), self._numbers[place], len(self._names))
            if most == 1 and self._follows_stranger(place, keys):
                reading.trust = min(reading.trust, Trust.UNLIKELY)
            for other in sorted(found_at.keys() - {place}, key=lambda other: (-distinct[other], other)):
                second_scheme = distinct[other] > 1 and 2 * distinct[other] >= distinct[place]
                if second_scheme or not other.glued or other == AFTER_SUB:
                    more = self._named_otherwise(reading, found_at[other], other)
                    reading.found |= more
                    if not second_scheme:
                        reading.odd.update(file for file, _ in more)
                    if more == found_at[other]:
                        absorbed.add(other)
            readings.append(reading)
        return readings

    def _look_up(self, keys: Collection[str]) -> dict[Place, Found]:
        """Where the keys stand. One that lies inside a longer one, or that all files share, is passed over."""
        images = len(self._names)
        by_part = defaultdict(list)
        for key in keys:
            for place, hits in self._hits.get(key, {}).items():
                if images <= _FEW_FILES or place == AFTER_SUB or len({hit.file for hit in hits}) < min(images, _CROWD):
                    for hit in hits:
                        by_part[hit.file, hit.depth].append((hit, place, key))
        found_at = defaultdict(set)
        for found in by_part.values():
            words = [hit for hit, place, key in found if not is_number(key) and self._trust[place] > Trust.HINT]
            for hit, place, key in found:
                if not any(word.start <= hit.start and hit.end <= word.end and word != hit for word in words):
                    found_at[place].add((hit.file, key))
        return found_at

    def _named_otherwise(self, reading: Reading, found: Found, place: Place) -> Found:
        """Those of `found` whose files have no ID at the reading's place, with or without a row."""
        if place.cut or self._trust[place] == Trust.HINT:
            return set()
        taken = {file for file, _ in reading.found} | self._numbered_files[reading.place]
        more = {(file, key) for file, key in found if file not in taken and len(self._hits[key][place]) <= _FEW_FILES}
        if reading.place == AFTER_SUB:
            more = {(file, key) for file, key in more if not self._labelled[file]}
        usual = {self._pattern(file) for file, _ in reading.found} if more else set()
        return {(file, key) for file, key in more if self._pattern(file) not in usual}

    def _pattern(self, file: int) -> str:
        return re.sub(r"\d+", "0", "/".join(self._names[file]).casefold())

    def _for_one_id(self, places: Collection[Place]) -> list[Place]:
        """Nothing varies to go by: an ID stands free, in the name nearest the file, or in the first token."""
        free = [place for place in places if not place.glued or place == AFTER_SUB]
        nearest = [place for place in free if place.depth == min(free).depth]
        first = [place for place in places if place not in free and not place.token and not self._only_prefix(place)]
        return [*nearest, *(place for place in first if not free or place.depth <= min(free).depth)]

    def _only_prefix(self, place: Place) -> bool:
        """Whether the number is that of a token such as `c1` or `T1`."""
        return not place.cut and any(KNOWN_PREFIX.fullmatch(f"{place.glued}{k}") for k in self._numbers[place])

    def _follows_stranger(self, place: Place, keys: Collection[str]) -> bool:
        """Whether an earlier number in the name could be the ID of a subject who has no row."""
        reach = _REACH * max((int(key) for key in keys if is_number(key)), default=0)
        return any(
            other.depth == place.depth and other.token < place.token and min(numbers) <= reach
            for other, numbers in self._numbers.items()
            if numbers and not other.cut and not self._only_prefix(other)
        )
