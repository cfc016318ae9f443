"""Which hemisphere a file holds, and which two files are one subject's."""

import re
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path

from skpd_cli.cohort.images.streams import BadImageError
from skpd_cli.cohort.surfaces.files import SurfaceFile
from skpd_cli.domain.mesh import SIDES
from skpd_cli.system.errors import InputError, some

WORDS = dict(zip(SIDES, ("left", "right"), strict=True))
_MARKS = [  # the surest first
    re.compile(r"(?<=hemi-)[LRlr](?![A-Za-z])"),
    re.compile(r"(?<![A-Za-z])[lr]h(?![A-Za-z])"),
    re.compile(r"(?<![A-Za-z0-9])(?:[LR]H?|[Ll]eft|[Rr]ight|LEFT|RIGHT)(?![A-Za-z0-9])"),
]
_OPPOSITES = {"l": "r", "lh": "rh", "left": "right"}
_OPPOSITES |= {right: left for left, right in _OPPOSITES.items()}
_FOLDERS = 2  # so many above a file may name its hemisphere

Pair = dict[str, SurfaceFile]
"""A subject's files, by hemisphere. One that has both is there twice."""


def _marks(name: str, is_folder: bool) -> list[re.Pattern[str]]:
    """A folder such as `left_handers` names no hemisphere."""
    is_plain = not is_folder or _MARKS[-1].fullmatch(re.sub(r"[_ -]?hemi(sphere)?", "", name))
    return [mark for mark in (_MARKS if is_plain else _MARKS[:-1]) if mark.search(name)]


def named_sides(path: Path) -> set[str]:
    """By the file's name, or else by the nearest folder's."""
    for depth, name in enumerate(path.parts[: -_FOLDERS - 2 : -1]):
        for mark in _marks(name, depth > 0):
            return {word[0].upper() for word in mark.findall(name)}
    return set()


def spelled_for(path: Path, side: str, exists: Callable[[Path], bool] = Path.is_file) -> Path:
    """The path of that hemisphere's file: one that `exists`, or else the one in which most is spelled for that side."""

    def spell(found: re.Match[str]) -> str:
        word = found[0]
        other = _OPPOSITES[word.lower()]
        cased = other.upper() if word.isupper() else other.title() if word.istitle() else other
        return word if word[0].upper() == side else cased

    choices = []
    for depth, name in enumerate(reversed(path.parts)):
        marks = _marks(name, depth > 0) if depth <= _FOLDERS else []
        choices.append([name, *(mark.sub(spell, name) for mark in marks[:1])])
    paths = [Path(*reversed(names)) for names in product(*choices)]
    return next((each for each in paths if named_sides(each) == {side} and exists(each)), paths[-1])


def sides_of(file: SurfaceFile) -> str:
    """Left and right are never guessed."""
    named = named_sides(file.path)
    if len(file.sides) == 2 or (file.sides and (not named or file.sides in named)):
        return file.sides
    if file.sides:
        raise BadImageError(
            file.path,
            f"its name says {WORDS[named.pop()]} and its metadata {WORDS[file.sides]}; find out which hemisphere it "
            "is, and rename it or mend it with `wb_command -set-structure`",
        )
    if len(named) != 1:
        cause = "its name has both hemispheres" if named else "nothing says which hemisphere it holds"
        raise BadImageError(file.path, f"{cause}; put one of lh, rh, hemi-L and hemi-R in its name")
    return named.pop()


def paired(files: Sequence[SurfaceFile], sides: Sequence[str]) -> dict[Path, Pair]:
    """By the path of the left one, whether or not that is there."""
    renamed = _told_by_metadata([(file.path, side) for file, side in zip(files, sides, strict=True) if len(side) == 1])
    given = {file.path for file in files}
    pairs: dict[Path, Pair] = {}
    for file, own in zip(files, sides, strict=True):
        name = (
            file.path
            if SIDES[0] in own
            else renamed.get(file.path) or spelled_for(file.path, SIDES[0], given.__contains__)
        )
        pair = pairs.setdefault(name, {})
        if twice := [pair[side].path for side in own if side in pair]:
            raise InputError(f"{some([twice[0], file.path])} are the same hemisphere of one subject. Leave one out.")
        pair |= dict.fromkeys(own, file)
    return pairs


def _told_by_metadata(files: Sequence[tuple[Path, str]]) -> dict[Path, Path]:
    """For right files whose names do not say so, the left one's path. One word must tell all rights from lefts."""
    words = {path: re.split(r"(\d+|[^A-Za-z\d]+)", str(path)) for path, _ in files if not named_sides(path)}
    lefts, rights = ([words[path] for path, own in files if own == side and path in words] for side in SIDES)
    if not (lefts and rights):
        return {}
    ends = range(-min(map(len, words.values())), 0)
    marks = [k for k in ends if all(len({each[k] for each in side}) == 1 for side in (lefts, rights))]
    renamed = {}
    for path in (path for path, own in files if own == SIDES[1] and path in words):
        spelled = words[path].copy()
        for k in marks:
            spelled[k] = lefts[0][k]
        renamed[path] = Path("".join(spelled))
    return renamed
