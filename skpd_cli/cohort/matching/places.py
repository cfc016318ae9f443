"""The places in a path at which an ID may stand.

A name is a row of tokens, which are its runs of letters and digits. An ID ends where a token ends, or before a word
that many names have glued to a number, as in `sub01pre`. It starts with a token, at a number within one, or after a
pipeline's prefix: `mwp112.nii` is CAT12's grey matter of subject 12.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from skpd_cli.cohort.matching.ids import PIECE, is_number, join, plain

_TOKEN = re.compile(r"[^\W_]+")
_DATE = re.compile(r"(?<!\d)(?:(?:19|20)\d\d([-_.])[01]\d\1[0-3]\d|[0-3]\d([-.])[0-3]\d\2(?:19|20)\d\d)(?!\d)")
_SIZE = re.compile(r"(?<![^\W_])\d\.\d+(mm|t)(?![a-z])", re.IGNORECASE)
_GLUED_ENDING = re.compile(r"(?<=\d)([a-z]{3,}|bl|fu|(?:tp?|v)(?=\d))\d{0,2}[a-z]*$", re.IGNORECASE)
_COMMON_ENDING = 0.1  # of the names; rarer letters after a number belong to the ID
_ONLY_ZEROS = re.compile(r".*\D0+\d$")  # a cut that takes only zeros from a number changes nothing
# A short number after one of these words counts something else than subjects.
_COUNTERS = frozenset(["ses", "session", "run", "echo", "visit", "wave", "acq", "res", "task", "mni"])
_GLUED_COUNTERS = frozenset(["site", "centre", "center", "tp", "age"])
_COUNTER_DIGITS = 3
# SPM and CAT12 add a letter for each step, a digit for the tissue class, and often the smoothing kernel.
_STEP = r"(?:m0|[cp][0-7]|s\d{1,2}(?=[a-z])|[abfimnrsuwy])"
KNOWN_PREFIX = re.compile(rf"{_STEP}*(?:{_STEP}|s(?:[468]|1[02]))|{_STEP}*[Tt][12]")
_MODULATED = re.compile(r".*m0?wr?[cp][1-7]")  # these letters never come without a tissue class
_LONGEST_PREFIX = 14
_NEARLY_ALL = 0.9  # if c1 is a prefix, hardly a name goes on from the c with another digit
_MANY_NAMES = 10  # enough to go by the lengths of their numbers


class Trust(IntEnum):
    """How far a place can be taken for that of the IDs."""

    HINT = 0  # may stand against another place, but is never used
    UNLIKELY = 1  # used only when the fit leaves no doubt
    PLAIN = 2


class Prefix(IntEnum):
    """How sure it is that the start of a token is a prefix, and no part of the ID."""

    CONCEIVABLE = 0
    KNOWN = 1
    CERTAIN = 2


class Place(NamedTuple):
    depth: int  # folders up from the file
    token: int
    glued: str  # what precedes the ID within its token
    cut: bool = False  # whether the ID starts inside a run of letters or of digits


AFTER_SUB = Place(-1, 0, "sub")  # BIDS's label is one place, wherever in the path it stands


class PlaceFinder:
    """Finds numbers and the `wanted` keys in `names`, which hold each file's name and then its folders, upwards."""

    def __init__(self, names: Sequence[Sequence[str]], wanted: set[str], mostly_labelled: bool) -> None:
        self.trust: dict[Place, Trust] = {}
        self._wanted = wanted
        self._longest = max(map(len, wanted), default=0)
        self._mostly_labelled = mostly_labelled
        tokens_at = defaultdict(list)
        for parts in names:
            for depth, part in enumerate(parts):
                for position, token in enumerate(_TOKEN.findall(part)):
                    tokens_at[depth, position].append(token)
        endings = (_GLUED_ENDING.search(token) for tokens in tokens_at.values() for token in tokens)
        counts = Counter(ending[1].casefold() for ending in endings if ending)
        self._endings = {word for word, count in counts.items() if count >= _COMMON_ENDING * len(names)}
        self._prefixes = {
            (depth, position): _find_prefixes(tokens, len(names))
            for (depth, position), tokens in tokens_at.items()
            if position == 0 or len(names) == 1 or len(set(tokens)) > 1
        }

    def spans(self, depth: int, part: str) -> Iterator[tuple[Place, str, int, int]]:
        """(place, key, start, end) of every stretch of a file's or folder's name that could be an ID."""
        tokens = list(_TOKEN.finditer(part))
        pieces = [[plain(piece.casefold()) for piece in PIECE.findall(token[0])] for token in tokens]
        dates = [date.span() for date in _DATE.finditer(part)]
        sizes = {size.start() for size in _SIZE.finditer(part)}
        ends = [end for token in tokens for end in self._ends(token)]
        for position, token in enumerate(tokens):
            before = pieces[position - 1][-1] if position else ""
            for cut, place, trust in self._starts(depth, position, token[0], before):
                start = token.start() + cut
                for end in (end for end in ends if end > start):
                    key = join(plain(piece.casefold()) for piece in PIECE.findall(part[start:end]))
                    # An ID may begin with a whole date or its year, but not with a day or a month alone.
                    in_date = any(a <= start < b and (start > a or end - start < len("yyyy")) for a, b in dates)
                    if (key in self._wanted or is_number(key)) and not in_date and start not in sizes:
                        self.trust[place] = min(trust, self.trust.get(place, trust))
                        yield place, key, start, end
                    if len(key) >= self._longest and end >= token.end():
                        break

    def _ends(self, token: re.Match[str]) -> list[int]:
        ending = _GLUED_ENDING.search(token[0])
        is_word = ending is not None and ending[1].casefold() in self._endings
        return [token.start() + ending.start(), token.end()] if ending and is_word else [token.end()]

    def _starts(self, depth: int, position: int, token: str, before: str) -> Iterator[tuple[int, Place, Trust]]:
        """Where in a token an ID may start. `before` is the word or number that precedes the token."""
        prefixes = self._prefixes.get((depth, position), {})
        cuts = {cut: prefixes[token[:cut]] for cut in range(1, len(token)) if token[:cut] in prefixes}
        cuts = {cut: prefix for cut, prefix in cuts.items() if not _ONLY_ZEROS.match(token, 0, cut + 1)}
        prefix_end = max((cut for cut, prefix in cuts.items() if prefix == Prefix.CERTAIN), default=0)
        beside_label = self._mostly_labelled and not before.endswith("sub")
        for piece in PIECE.finditer(token):
            start = piece.start()
            is_digits = piece[0].isdigit()
            if is_digits or not start:
                cuts.pop(start, None)
                is_counter = before in _COUNTERS or (start > 0 and before in _GLUED_COUNTERS)
                if before.endswith("sub"):
                    yield start, AFTER_SUB, Trust.PLAIN
                elif not is_digits:
                    yield start, Place(depth, position, ""), Trust.PLAIN
                elif not is_counter or len(plain(piece[0])) > _COUNTER_DIGITS:
                    trust = Trust.UNLIKELY if start < prefix_end or beside_label else Trust.PLAIN
                    yield start, Place(depth, position, before if start else ""), trust
            before = piece[0].casefold()
        for cut, prefix in cuts.items():
            glued = token[:cut]
            if prefix != Prefix.KNOWN:
                glued = re.sub(r"(?<=[cp])\d$", "#", glued)  # one place for all tissue classes
            trust = Trust.HINT if prefix == Prefix.CONCEIVABLE else Trust.PLAIN
            yield cut, Place(depth, position, glued, cut=True), trust


def _find_prefixes(tokens: Iterable[str], images: int) -> dict[str, Prefix]:
    """The prefixes among `tokens`, which stand at one position in the names of so many images."""
    rest_lengths: defaultdict[str, Counter[int]] = defaultdict(Counter)
    before_capital: Counter[str] = Counter()
    for token in tokens:
        if token[0].isalpha():
            for cut in range(1, min(len(token), _LONGEST_PREFIX + 1)):
                rest_lengths[token[:cut]][len(token) - cut] += 1
                before_capital[token[:cut]] += token[cut].isupper()
    prefixes = {}
    for text, lengths in rest_lengths.items():
        count = lengths.total()
        known = KNOWN_PREFIX.fullmatch(text)
        stem = text.rstrip("0123456789")
        if known and _MODULATED.fullmatch(text):
            prefixes[text] = Prefix.CERTAIN
        elif 2 * count <= images or count < _NEARLY_ALL * rest_lengths[stem].total():
            if known and text[-2:-1] in ("c", "p") and text != stem:  # perhaps several tissue classes
                prefixes[text] = Prefix.CONCEIVABLE
        elif known and text != stem and len(lengths) > 1 and count >= _MANY_NAMES:
            prefixes[text] = Prefix.CERTAIN  # nobody numbers subjects 18, 19, 110, 111
        elif known or (text.islower() and before_capital[text] == count):
            prefixes[text] = Prefix.KNOWN
        elif images > 2:
            prefixes[text] = Prefix.CONCEIVABLE
    return prefixes
