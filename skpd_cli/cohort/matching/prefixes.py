"""What a pipeline may have glued to the front of an ID: `mwp112.nii` is CAT12's grey matter of subject 12."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from enum import IntEnum

_STEP = r"(?:m0|[cp][0-7]|s\d{1,2}(?=[a-z])|[abfimnrsuwy])"
_KNOWN = re.compile(rf"{_STEP}*(?:{_STEP}|s(?:[468]|1[02]))|{_STEP}*[Tt][12]")
"""SPM and CAT12 add a letter for each step, a digit for the tissue class, and often the smoothing kernel."""
_MODULATED = re.compile(r".*m0?wr?[cp][1-7]")
"""These letters never come without a tissue class."""
_LONGEST = 14


class Prefix(IntEnum):
    """How sure it is that the start of a token is a prefix, and no part of the ID."""

    CONCEIVABLE = 0
    KNOWN = 1
    CERTAIN = 2


def is_known_prefix(text: str) -> bool:
    return bool(_KNOWN.fullmatch(text))


def find_prefixes(tokens: Iterable[str], files: int) -> dict[str, Prefix]:
    """The prefixes among `tokens`, which stand at one position in the names of `files` images."""
    rests: defaultdict[str, Counter[int]] = defaultdict(Counter)
    capitals: Counter[str] = Counter()
    for token in tokens:
        if token[0].isalpha():
            for cut in range(1, min(len(token), _LONGEST + 1)):
                rests[token[:cut]][len(token) - cut] += 1
                capitals[token[:cut]] += token[cut].isupper()
    prefixes = {}
    for text, lengths in rests.items():
        count, known = lengths.total(), is_known_prefix(text)
        stem = text.rstrip("0123456789")
        if known and _MODULATED.fullmatch(text):
            prefixes[text] = Prefix.CERTAIN
        elif 2 * count <= files or count < 0.9 * rests[stem].total():
            if known and text[-2:-1] in ("c", "p") and text != stem:  # perhaps several tissue classes
                prefixes[text] = Prefix.CONCEIVABLE
        elif known and text != stem and len(lengths) > 1 and count >= 10:
            prefixes[text] = Prefix.CERTAIN  # nobody numbers subjects 18, 19, 110, 111
        elif known or (text.islower() and capitals[text] == count):
            prefixes[text] = Prefix.KNOWN
        elif files > 2:
            prefixes[text] = Prefix.CONCEIVABLE
    return prefixes
