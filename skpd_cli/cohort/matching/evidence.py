"""The pairs that one column makes at one place, and the evidence for them."""

from functools import cached_property
from math import gcd, log2

from scipy.special import bdtrc

from skpd_cli.cohort.matching.columns import Column, ColumnContent
from skpd_cli.cohort.matching.ids import is_number
from skpd_cli.cohort.matching.places import AFTER_SUB, Trust
from skpd_cli.cohort.matching.readings import Reading

ROW, FILE = 0, 1  # the sides of a pair
FEWEST_TO_PROVE = 3  # one or two IDs may match by accident, even with letters
_MANY_MATCHES = 10  # a measure with repeats seldom has so many matches that miss them all
_BEYOND_CHANCE = 1e-5  # small, because every column is tried at every place
_SHIFTS = (-3, -2, -1, 1, 2, 3)  # near enough to keep the range and density of the numbers


class TrialPairing:
    """`size` counts the IDs that find an image. `ids_over` and `images_over` count those left without a partner."""

    def __init__(self, column: Column, reading: Reading, named_by_user: bool = False) -> None:
        self.column = column
        self.reading = reading
        self.trust = Trust.HINT if column.letters_dropped else reading.trust
        self.keys = {key for _, key in reading.found}
        self.size = len(self.keys)
        self.ids_over = len(column.rows) - self.size
        self.images_over = reading.images - len({file for file, _ in reading.found})
        self.perfect = not self.images_over and not self.ids_over
        self.both_over = bool(self.images_over and self.ids_over)
        # Repeats on rows that have no image do not count, once enough rows have one.
        enough = self.size >= (2 * _MANY_MATCHES if self.images_over else _MANY_MATCHES)
        self.repeats = column.repeats and (not enough or any(len(column.rows[key]) > 1 for key in self.keys))
        self.content = ColumnContent.SUBJECT_ID if named_by_user else column.content
        self._named_as_id = self.content >= ColumnContent.SOME_ID
        if self.repeats and not (self._named_as_id or column.like_visits or self.perfect):
            self.content = ColumnContent.MEASURE
        elif column.labelled:
            self.content = max(self.content, ColumnContent.SOME_ID)
        self.like_id = self.content >= ColumnContent.SOME_ID
        self.confirmed = False  # whether another column, at another place, proves the same pairs

    @cached_property
    def pairs(self) -> set[tuple[int, int]]:
        """(row, file). Two rows of a repeated ID are enough to show the repeat."""
        return {(row, file) for file, key in self.reading.found for row in self.column.rows[key][:2]}

    @cached_property
    def chance(self) -> float:
        """The probability of so many matches between unrelated numbers.

        It is a binomial tail, at the rate at which the column's numbers still match when they are shifted a little.
        """
        in_table = {int(key) for key in self.column.rows if is_number(key)}
        in_paths = self.reading.numbers
        matches = len(in_table & in_paths)
        if not matches:
            return 1.0
        lowest = min(in_table)
        step = gcd(*(number - lowest for number in in_table)) if len(in_table) > 3 else 1
        few, many = sorted((in_table, in_paths), key=len)
        shifted = max(sum(number + shift * step in many for number in few) for shift in _SHIFTS)
        rate = (shifted + 1) / (len(few) + 1)
        # Unrelated numbers seldom share a narrow range far from zero, such as 5001 to 5060.
        span = max(max(in_table) - lowest, max(in_paths) - min(in_paths), 1)
        narrowness = min(1.0, span / max(lowest, 1))
        return float(bdtrc(matches - 1, len(few), rate)) * narrowness**2

    @cached_property
    def evident(self) -> bool:
        """Whether the cells and the names agree in a way that no coincidence explains."""
        if self.content == ColumnContent.MEASURE or (self.repeats and not self.like_id and self.size < _MANY_MATCHES):
            return False
        spelt_out = 2 * sum(not is_number(key) for key in self.keys) >= self.size
        if spelt_out or (self.column.labelled and self.reading.place == AFTER_SUB):
            return self._named_as_id or self.size >= min(FEWEST_TO_PROVE, self.reading.images)
        return self.chance < _BEYOND_CHANCE

    @property
    def proven(self) -> bool:
        return self.confirmed or self.evident

    @property
    def points(self) -> float:
        """The evidence in one number, of which only differences matter. Twice the matches are worth 3 points."""
        points = 3 * log2(self.size) + self.content
        for weight, applies in (
            (+6, self.proven),
            (+1, self.perfect),
            (-2, self.column.counts_from is not None or self.column.strides),
            (-2, self.repeats and not self.perfect and self.content != ColumnContent.MEASURE),
            (-4, self.reading.trust == Trust.UNLIKELY),
        ):
            if applies:
                points += weight
        return points

    def agrees(self, other: "TrialPairing") -> bool:
        """Whether the two share at least half of their pairs, and contradict each other in none."""
        shared = 2 * len(self.pairs & other.pairs) >= max(len(self.pairs), len(other.pairs))
        return shared and not any(disputed(self.pairs, other.pairs, side) for side in (ROW, FILE))


def disputed(first: set[tuple[int, int]], second: set[tuple[int, int]], side: int) -> set[int]:
    """The rows, or the files, to which two sets of pairs give different partners."""
    return {pair[side] for pair in first - second} & {pair[side] for pair in second - first}
