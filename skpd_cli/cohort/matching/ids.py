"""When two spellings are one ID, and the order of IDs."""

import re
from collections.abc import Iterable
from math import inf

from skpd_cli.cohort.tables.table import fold

PIECE = re.compile(r"\d+|[^\W\d_]+")  # a number or a word
_MOST_DIGITS = 18  # a longer run is a serial code, which is compared as text


def id_key(text: str) -> str:
    """What must agree: `sub-01`, `SUB_1`, `001` and `1.0` are all '1'; `AB_C-07` and `abc7` are 'abc7'."""
    if text.isascii() and text.isdigit():
        return plain(text)
    return join(_pieces(text))


def natural_order(text: str) -> list[tuple[float, str]]:
    """A key to sort by: numbers go by their size, and before words."""
    return [(len(piece) if piece.isdigit() else inf, piece) for piece in _pieces(text)] + [(0, text)]


def is_number(key: str) -> bool:
    return key.isascii() and key.isdigit() and len(key) <= _MOST_DIGITS


def plain(piece: str) -> str:
    return (piece.lstrip("0") or "0") if piece.isdigit() else piece


def join(pieces: Iterable[str]) -> str:
    """A separator counts only between two numbers, where it tells 1_11 from 11_1."""
    key = ""
    for piece in pieces:
        key += "_" + piece if key[-1:].isdigit() and piece[:1].isdigit() else piece
    return key


def _pieces(text: str) -> list[str]:
    text = re.sub(r"^(\d+)(\.0+|,00?)$", r"\1", fold(text))  # 7.0 is 7
    text = text.replace(",", "") if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text) else text  # 1,234 is 1234
    pieces = [plain(piece) for piece in PIECE.findall(text)]
    return pieces[1:] if len(pieces) > 1 and pieces[0] == "sub" else pieces
