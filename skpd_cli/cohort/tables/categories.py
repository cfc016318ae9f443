"""Categories that would be misread: codes that are taken for amounts, and one category in several spellings."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations
from shlex import quote

import numpy as np

from skpd_cli.cohort.tables.table import fold
from skpd_cli.cohort.tables.values import Values
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.system.errors import some

_NOMINAL = re.compile(
    r"(?:\w* )*(?:site|cent(?:er|re)|clinic|hospital|scanner|vendor|manufacturer|protocol|batch|cohort|study|dataset|"
    r"country|race|ethnic(?:ity)?|language|marital|handedness|diag(?:nosis)?|dx|group|grp|arm|class|category|condition|"
    r"(?:sub|geno|pheno)?type|(?:a?etiology)|apoe)(?: ?(?:id|code|no|nr|num|number|status|bl|\d))*"
)
_ORDERED = re.compile(r"score|grade|stage|severity|rating|scale|level|count|total|errors")
_MOST_CODES = 12  # in an outcome, or where only the name speaks for codes and they are not numbered in a row
_LEVEL = 0.001
_LEAST_SHARE = 0.05  # of the outcome's remaining variance
_RARE = 0.2  # a slip of the hand is at most so common, against the right spelling
_MOST_COMPARED = 300  # levels


def doubts(
    values: Values,
    rows: Sequence[int],
    covariates: Mapping[int, Variable],
    numbers: np.ndarray,
    groups: np.ndarray | None,
) -> list[str]:
    """Warnings of the `covariates`, which go by their columns. `numbers` hold the outcome and then those, encoded."""
    independent = numbers if groups is None else numbers[np.unique(groups, return_index=True)[1]]
    found = []
    place = 1
    for column, variable in covariates.items():
        if variable.levels:
            found.append(spellings(variable.name, values.categories(column, rows)))
        elif not values.has_real(column) and variable.name not in values.table.labels:  # labels have their own warning
            others = np.delete(independent, [0, place], axis=1)
            found.append(coded_covariate(variable.name, independent[:, place], independent[:, 0], others))
        place += variable.n_columns
    return list(filter(None, found))


def _is_named_nominal(name: str) -> bool:
    words = re.sub(r"[\W_]+", " ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).strip()
    return bool(_NOMINAL.fullmatch(words))


def _codes(numbers: np.ndarray) -> np.ndarray:
    """The different values, if they could stand for three categories or more. Otherwise none."""
    levels = np.unique(numbers)
    return levels if 2 < len(levels) <= len(numbers) / 2 and not (levels % 1).any() else levels[:0]


def coded_outcome(name: str, y: np.ndarray) -> str | None:
    levels = _codes(y)
    is_three = len(levels) == 3 and not _ORDERED.search(fold(name))
    if not (is_three or (0 < len(levels) <= _MOST_CODES and _is_named_nominal(name))):
        return None
    return (
        f"The outcome '{name}' holds only {some((f'{level:g}' for level in levels), _MOST_CODES)}, which are fitted as "
        "a straight line, so a difference of the middle ones is missed. For groups, add --family binomial --reference "
        f"{levels[0]:g}; for ordered levels, --family ordinal; for amounts, --real {quote(f'{name}:{levels[0]:g}')}."
    )


def coded_covariate(name: str, numbers: np.ndarray, y: np.ndarray, others: np.ndarray) -> str | None:
    """By its name, or because the outcome jumps from value to value. There is a row for each independent subject."""
    levels = _codes(numbers)
    if not len(levels):
        return None
    is_named = _is_named_nominal(name) and (levels.min() >= 0 or len(levels) <= _MOST_CODES)
    if not (is_named or _jumps(numbers, y, others)):
        return None
    return (
        f"The covariate '{name}' is used as a number, but its {len(levels)} values look like codes for categories. "
        f"A line through codes adjusts for little, and can leave a false region. Add --categorical {quote(name)}; or, "
        f"if they are amounts, --real {quote(f'{name}:{levels[0]:g}')}."
    )


def _jumps(numbers: np.ndarray, y: np.ndarray, others: np.ndarray) -> bool:
    """The F test of lack of fit, on the outcome's ranks: a mean for each value, against a smooth curve."""
    from scipy.special import fdtrc

    levels, codes, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    degree = min(3, len(levels) - 2)
    curve = np.vander((numbers - numbers.mean()) / numbers.std(), degree + 1)
    ranks = (np.searchsorted(np.sort(y), y) + np.searchsorted(np.sort(y), y, "right")) / 2

    def within(values: np.ndarray) -> np.ndarray:
        return np.asarray(values - (np.bincount(codes, values) / counts)[codes])

    def loss(columns: np.ndarray, values: np.ndarray) -> float:
        return float(np.square(values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]).sum())

    smooth = loss(np.hstack([curve, others]), ranks)
    free = loss(np.column_stack([0 * ranks, *map(within, others.T)]), within(ranks))
    added = len(levels) - degree - 1
    left = len(y) - len(levels) - others.shape[1]
    if left < 1 or not free:
        return False
    share = (smooth - free - added * free / left) / smooth
    return bool(share > _LEAST_SHARE and fdtrc(added, left, (smooth - free) / added / (free / left)) < _LEVEL)


def spellings(name: str, cells: Sequence[str]) -> str | None:
    """A warning if some categories look like one. `cells` are folded."""
    counts = Counter(cells)
    levels = [level for level, _ in counts.most_common(_MOST_COMPARED)]
    has_words = any(len(level) > 2 for level in levels)
    alike = [
        (usual, other)
        for usual, other in combinations(levels, 2)
        if _plain(usual) == _plain(other)
        or (has_words and _abbreviates(*sorted((usual, other), key=len)))
        or (counts[other] <= _RARE * counts[usual] and _is_slip(usual, other))
    ]
    if not alike:
        return None
    pairs = some(f"'{usual}' ({counts[usual]}×) and '{other}' ({counts[other]}×)" for usual, other in alike)
    recodes = " ".join(f"--recode {quote(f'{name}:{other}={usual}')}" for usual, other in alike[:5])
    return (
        f"The covariate '{name}' has categories that look alike: {pairs}. They count as different. If they are the "
        f"same, add {recodes}."
    )


def _plain(text: str) -> list[str]:
    """Without accents, punctuation and leading zeros; but with signs, as in A+ and <5."""
    bare = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    joined = re.sub(r"(?<=[^\W\d_])[-\s._,']+(?=[^\W\d_])", "", bare)
    return re.findall(r"[1-9]\d*|0(?!\d)|[^\W\d_]+|[+<>=≤≥]|-$|^-", joined)


def _abbreviates(short: str, long: str) -> bool:
    """As m does male, and fem. female. Two letters are more often a code of their own, as AD is beside ADHD."""
    short = short.rstrip(".")
    return short.isalpha() and long.isalpha() and len(short) in (1, 3, 4) and long.startswith(short) and len(long) > 2


def _is_slip(first: str, second: str) -> bool:
    """One letter is added, changed, or swapped with the next. A last letter may tell site A from site B."""
    start = next(
        (k for k, (a, b) in enumerate(zip(first, second, strict=False)) if a != b), min(len(first), len(second))
    )
    one, other = first[start:], second[start:]
    if min(len(first), len(second)) < 4 or not (one[:1] + other[:1]).isalpha() or len(one) == len(other) == 1:
        return False
    return one[1:] in (other, other[1:]) or one == other[1:] or one[1::-1] + one[2:] == other
