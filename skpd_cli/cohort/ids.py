"""Finding subjects' IDs in file paths.

An ID must fill whole tokens, and it must stand where the other files have theirs: in `99_ses-1` the 1 is
no ID, even when subject 99 has no row and subject 1 has one.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from skpd_cli.cohort.images.sources import image_stem
from skpd_cli.cohort.tables.table import fold

Key = tuple[str, ...]
_Place = tuple[int, int, str]
"""Folders up from the file, tokens from the left, and any letters glued to the front."""

_PIECE = re.compile(r"\d+|[^\W\d_]+")
_AFTER_SUB: _Place = (-1, 0, "sub")
_NOT_SUBJECTS = frozenset(["ses", "session", "run", "echo", "visit", "wave", "acq", "res", "task", "mni"])
"""A number after one of these counts something else."""


def id_key(text: str) -> Key:
    """What must agree: `sub-01`, `SUB_1`, `001` and `1.0` are all ('1',)."""
    text = re.sub(r"^(\d+)(\.0+|,00?)$", r"\1", fold(text))
    text = text.replace(",", "") if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text) else text
    pieces = [_plain(piece) for piece in _PIECE.findall(text)]
    return tuple(pieces[1:] if len(pieces) > 1 and pieces[0] == "sub" else pieces)


def natural_order(text: str) -> list[tuple[int, str]]:
    return [(len(piece) if piece.isdigit() else 1 << 30, piece) for piece in id_key(text)] + [(0, text)]


def _plain(piece: str) -> str:
    return piece.lstrip("0") or "0" if piece.isdigit() else piece


def keys_in_paths(paths: Sequence[Path], keys: set[Key]) -> tuple[list[set[Key]], list[int]]:
    """The keys that each path names, and which of the paths are named unlike the others."""
    shared = len(Path(os.path.commonpath([path.parent for path in paths])).parts) if len(paths) > 1 else 0
    names = [[fold(part) for part in (image_stem(path.name), *path.parts[shared:-1][::-1])] for path in paths]
    lengths = sorted({len(key) for key in keys}, reverse=True)
    places: defaultdict[_Place, list[tuple[int, Key]]] = defaultdict(list)
    for file, parts in enumerate(names):
        for place, key in _occurrences(parts, keys, lengths):
            places[place].append((file, key))
    distinct = {place: len({key for _, key in hits}) for place, hits in places.items()}
    most = max(distinct.values(), default=0)
    labelled = [any(re.search(r"sub[-_]|sub\d", part) for part in parts) for parts in names]
    if _AFTER_SUB in places and 2 * sum(labelled) > len(paths) and (distinct[_AFTER_SUB] > 1 or most == 1):
        trusted = {_AFTER_SUB}
    elif most > 1:
        trusted = {place for place, count in distinct.items() if 2 * count >= most and count > 1}
    else:  # nothing varies to go by: only a free-standing ID counts, in the name nearest the file
        free = [place for place in places if not place[2] and not any(labelled)]
        trusted = {place for place in free if place[0] == min(free)[0]}

    found: list[set[Key]] = [set() for _ in paths]
    elsewhere: list[set[Key]] = [set() for _ in paths]
    for place, hits in places.items():
        for file, key in hits:
            if place in trusted:
                found[file].add(key)
            elif not place[2] or place == _AFTER_SUB:
                elsewhere[file].add(key)
    patterns = [re.sub(r"\d+", "0", "/".join(parts)) for parts in names]
    usual = {pattern for pattern, hit in zip(patterns, found, strict=True) if hit}
    odd = [
        file
        for file, pattern in enumerate(patterns)
        if elsewhere[file]
        and not found[file]
        and pattern not in usual
        and not (labelled[file] and _AFTER_SUB in trusted)
    ]
    for file in odd:
        found[file] = elsewhere[file]
    return found, odd


def _occurrences(parts: list[str], keys: set[Key], lengths: list[int]) -> Iterator[tuple[_Place, Key]]:
    """The longest key that starts at each piece and ends with a token; keys inside it are passed over."""
    for depth, part in enumerate(parts):
        pieces = list(_PIECE.finditer(part))
        plain = [_plain(piece[0]) for piece in pieces]
        glued = [k > 0 and pieces[k - 1].end() == piece.start() for k, piece in enumerate(pieces)] + [False]
        token, covered = -1, 0
        for start in range(len(pieces)):
            token += not glued[start]
            after_sub = start > 0 and plain[start - 1].endswith("sub")
            counts_other = start > 0 and plain[start - 1] in _NOT_SUBJECTS and plain[start].isdigit()
            if (
                start < covered
                or (glued[start] and not plain[start].isdigit())
                or (counts_other and len(plain[start]) < 4)
            ):
                continue
            for length in lengths:
                key = tuple(plain[start : start + length])
                if len(key) == length and key in keys and not glued[start + length]:
                    yield _AFTER_SUB if after_sub else (depth, token, plain[start - 1] * glued[start]), key
                    covered = start + length
                    break
