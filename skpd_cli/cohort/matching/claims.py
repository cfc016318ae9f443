"""A claim is one column under one reading of the names: the pairs that it makes, and the evidence for them."""

from dataclasses import dataclass
from functools import cached_property
from math import gcd, log2

from scipy.special import bdtrc

from skpd_cli.cohort.matching.columns import Column, Kind
from skpd_cli.cohort.matching.ids import is_number
from skpd_cli.cohort.matching.names import AFTER_SUB, Names, Reading, Trust

_BEYOND_CHANCE = 1e-5


@dataclass(eq=False)
class Claim:
    column: Column
    reading: Reading
    names: Names
    confirmed: bool = False
    """Whether another part of the names, matched to another column, proves the same pairs."""

    @cached_property
    def pairs(self) -> set[tuple[int, int]]:
        """(row, file). Two rows of a repeated ID are enough to show the repeat."""
        return {(row, file) for file, key in self.reading.found for row in self.column.rows[key][:2]}

    @cached_property
    def keys(self) -> set[str]:
        return {key for _, key in self.reading.found}

    @property
    def size(self) -> int:
        return len(self.keys)

    @cached_property
    def images_over(self) -> int:
        return self.names.count - len({file for file, _ in self.reading.found})

    @property
    def ids_over(self) -> int:
        return len(self.column.rows) - self.size

    @property
    def perfect(self) -> bool:
        return not self.images_over and not self.ids_over

    @property
    def both_over(self) -> bool:
        return bool(self.images_over and self.ids_over)

    @property
    def crowded(self) -> bool:
        """Whether many files share each key, as they share a site or a session."""
        return len(self.reading.found) >= 1.25 * self.size

    @property
    def trust(self) -> Trust:
        return Trust.HINT if self.column.loose else self.reading.trust

    @cached_property
    def repeats(self) -> bool:
        """Repeats on rows that have no image do not count, once enough rows have one."""
        enough = self.size >= (20 if self.images_over else 10)
        return self.column.repeats and (not enough or any(len(self.column.rows[key]) > 1 for key in self.keys))

    @cached_property
    def kind(self) -> Kind:
        column = self.column
        if self.repeats and column.kind < Kind.SOME_ID and not column.grouped and not self.perfect:
            return Kind.MEASURE
        return max(column.kind, Kind.SOME_ID) if column.labelled else column.kind

    @cached_property
    def chance(self) -> float:
        """The probability of so many matches between unrelated numbers, from how many survive a small shift."""
        ours = {int(key) for key in self.column.rows if is_number(key)}
        theirs = self.names.numbers[self.reading.place]
        trials, matches = min(len(ours), len(theirs)), len(ours & theirs)
        if not matches:
            return 1.0
        lowest = min(ours)
        step = gcd(*(number - lowest for number in ours)) if len(ours) > 3 else 1
        few, many = sorted((ours, theirs), key=len)
        shifted = max(sum(number + k * step in many for number in few) for k in (-3, -2, -1, 1, 2, 3))
        rate = min(1.0, (shifted + 1) / (trials + 1))
        # Unrelated numbers seldom share a narrow range far from zero, such as 5001 to 5060.
        narrow = min(1.0, max(max(ours) - lowest, max(theirs) - min(theirs), 1) / max(lowest, 1))
        return float(bdtrc(matches - 1, trials, rate)) * narrow**2

    @cached_property
    def evident(self) -> bool:
        """Whether the cells and the names agree in a way that no coincidence explains."""
        if self.kind == Kind.MEASURE or (self.repeats and self.kind < Kind.SOME_ID and self.size < 10):
            return False
        spelt_out = 2 * sum(not is_number(key) for key in self.keys) >= self.size
        if spelt_out or (self.column.labelled and self.reading.place == AFTER_SUB):
            return self.column.kind >= Kind.SOME_ID or self.size >= min(3, self.names.count)
        return self.chance < _BEYOND_CHANCE

    @property
    def proven(self) -> bool:
        return self.confirmed or self.evident

    @property
    def points(self) -> float:
        """Only differences matter. Twice the matches are worth 3 points."""
        return (
            3 * log2(self.size)
            + self.kind
            + 6 * self.proven
            + self.perfect
            - 2 * (self.column.counts_from is not None or self.column.strides)
            - 2 * (self.repeats and not self.perfect and self.kind != Kind.MEASURE)
            - 4 * (self.reading.trust == Trust.UNLIKELY)
        )

    def contradicts(self, other: "Claim") -> bool:
        """Whether the two give an image different rows, or a row different images."""
        ours, theirs = self.pairs - other.pairs, other.pairs - self.pairs
        return any({pair[side] for pair in ours} & {pair[side] for pair in theirs} for side in (0, 1))

    def agrees(self, other: "Claim") -> bool:
        shared = len(self.pairs & other.pairs)
        return 2 * shared >= max(len(self.pairs), len(other.pairs)) and not self.contradicts(other)
