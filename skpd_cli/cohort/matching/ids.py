"""When two spellings are one ID, and the order of IDs."""

import re
from collections.abc import Iterable

from skpd_cli.cohort.tables.table import fold

PIECE = re.compile(r"\d+|[^\W\d_]+")


def id_key(text: str) -> str:
    """What must agree: `sub-01`, `SUB_1`, `001` and `1.0` are all '1'; `AB_C-07` and `abc7` are 'abc7'."""
    if text.isascii() and text.isdigit():
        return plain(text)
    return join(_pieces(text))


def natural_order(text: str) -> list[tuple[int, str]]:
    return [(len(piece) if piece.isdigit() else 1 << 30, piece) for piece in _pieces(text)] + [(0, text)]


def is_number(key: str) -> bool:
    return key.isascii() and key.isdigit() and len(key) < 19


def plain(piece: str) -> str:
    return piece.lstrip("0") or "0" if piece.isdigit() else piece


def join(pieces: Iterable[str]) -> str:
    """A separator counts only between two numbers, where it tells 1_11 from 11_1."""
    key = ""
    for piece in pieces:
        key += "_" + piece if key[-1:].isdigit() and piece[:1].isdigit() else piece
    return key


def _pieces(text: str) -> list[str]:
    text = re.sub(r"^(\d+)(\.0+|,00?)$", r"\1", fold(text))
    text = text.replace(",", "") if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text) else text
    pieces = [plain(piece) for piece in PIECE.findall(text)]
    return pieces[1:] if len(pieces) > 1 and pieces[0] == "sub" else pieces
