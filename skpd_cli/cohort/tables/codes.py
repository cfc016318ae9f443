"""Telling codes for missing, such as -9999, 99 or -1, from measurements.

A code is a number of the kind that studies use, which also does not belong with the rest: it lies beyond a gap
that the rest's own tail cannot explain, is negative in a positive measure, or is heaped among thin neighbours.
No threshold here comes from theory: they were tuned together, on the simulated measures of tests/test_codes.py.
"""

import re
from collections.abc import Iterator
from enum import IntEnum

import numpy as np

_LONG_CODE = re.compile(r"(9{2,}[05-8]?|8{3,}|7{3,}|6{3,}|5{4,})(\.9+)?|9\.99+")
_SHORT_CODES = frozenset([7, 8, 9, 66, 77, 88, 95, 96, 97, 98, -66, -77, -88, -95, -96, -97, -98, -121, -818])
_SMALL_NEGATIVES = frozenset([*range(-11, 0), -13])
_USUAL_NEGATIVES = frozenset([-1, -7, -8, -9])
_SIGNED_NAME = re.compile(r"change|diff|delta|Δ|gain|resid|(?<![a-z])z(?![a-z])|zscore", re.IGNORECASE)
_FEW = 8  # values, from which on their spread says something
_SEVERAL = 15  # and their shape
_MANY = 20  # and one value beyond them
_RARE = 0.002  # a `_gap_chance` that earns a warning by itself
_VERY_RARE = 1e-4  # and one that, with a second sign, stops the run
_TAIL = 30  # the most spacings that estimate a tail's scale


class Evidence(IntEnum):
    NONE = 0
    WEAK = 1
    STRONG = 2  # using the values as numbers would very likely be wrong


def find_codes(numbers: np.ndarray, name: str = "") -> dict[float, Evidence]:
    """Each code is set aside once found, so that one cannot hide another."""
    found: dict[float, Evidence] = {}
    while len(np.unique(numbers)) > 1:
        suspects = [*_at_end(numbers, 1), *_at_end(numbers, -1), *_negatives(numbers, name), *_heaps(numbers)]
        if not any(evidence for evidence, _ in suspects):
            break
        evidence, codes = max(suspects, key=lambda suspect: (suspect[0], np.abs(suspect[1]).max()))
        found |= dict.fromkeys(codes.tolist(), evidence)
        numbers = numbers[~np.isin(numbers, codes)]
    return found


def find_outliers(numbers: np.ndarray) -> np.ndarray:
    """Values of any kind that stand far apart, and zeros far below a positive measure."""
    odd = []
    for side in (1, -1):
        values = side * numbers
        ordered = np.unique(values)
        for edge in ordered[1:][np.argsort(np.diff(ordered))[-3:]]:
            rest = values[values < edge]
            count = len(values) - len(rest)
            if len(np.unique(rest)) < 3 or (edge != ordered[-1] and 4 * count > len(rest)):
                continue
            zeros = side == -1 and edge == 0 == ordered[-1] and len(ordered) >= _FEW
            far = rest.std() if zeros else 2 * np.ptp(rest)
            if edge - rest.max() > far and _gap_chance(rest, edge, count) < (1e-3 if zeros else 2e-5):
                odd += list(side * ordered[ordered >= edge])
    return np.unique(odd) + 0.0  # no -0


def _looks_like_code(value: float) -> bool:
    return value in _SHORT_CODES or value in _SMALL_NEGATIVES or _is_long_code(value)


def _is_long_code(value: float) -> bool:
    return bool(_LONG_CODE.fullmatch(f"{abs(value):.15g}"))


def _unit(values: np.ndarray) -> float:
    """The step that the values were rounded to; next to nothing if they were not."""
    whole = (unit for unit in (1, 0.5, 0.1, 0.01) if np.allclose(values / unit, np.round(values / unit), 0, 1e-4))
    return next(whole, 1e-3 * min(1.0, float(np.ptp(values)) or 1.0))


def _long_tailed(values: np.ndarray) -> bool:
    """Whether the values trail off upwards, as times and counts do."""
    low, middle, high = np.percentile(values, [0, 50, 100])
    at_top = np.count_nonzero(values == high)
    return bool(high - middle > 1.5 * (middle - low) and at_top < max(3, 0.03 * len(values)))


def _gap_chance(rest: np.ndarray, edge: float, count: int) -> float:
    """The chance that the top `count` values all lie at `edge` or beyond, if they continue the tail of `rest`.

    In an exponential tail, the spacing below the i-th largest value, times i, is exponential with one scale for
    all i. The spacings of `rest` estimate that scale. A long tail is taken on a log scale.
    """
    unit = _unit(rest)
    values, ties = np.unique(rest, return_counts=True)
    top = zip(values[-_TAIL - 1 :], ties[-_TAIL - 1 :], strict=True)
    spread = np.concatenate([value + unit * ((np.arange(n) + 0.5) / n - 0.5) for value, n in top])  # undo rounding
    n_spacings = int(np.clip(len(rest) // 4, 10, _TAIL))
    tail = np.append(spread[-n_spacings - 1 :], edge - unit / 2)
    if len(tail) < 3:
        return 1.0
    if _long_tailed(rest):
        tail = np.log(tail - values[0] + max(np.median(rest) - values[0], unit))
    spacings = np.diff(tail)[::-1]
    weighted = spacings * (count + np.arange(len(spacings)))
    return float((1 + max(weighted[0], 0) / max(weighted[1:].sum(), 1e-300)) ** -(len(spacings) - 1))


def _at_end(numbers: np.ndarray, side: int) -> Iterator[tuple[Evidence, np.ndarray]]:
    """Codes beyond the rest, at the top (`side` 1) or the bottom (-1)."""
    values = side * numbers
    distinct = np.unique(values)
    opposite = [value for value in distinct[:4] if value < 0 and _is_long_code(value)]
    if len(opposite) < len(distinct) - 1:
        values = values[~np.isin(values, opposite)]
    for k in range(1, min(len(distinct), 9)):
        codes = side * distinct[-k:]
        rest = values[values < distinct[-k]]
        if not _looks_like_code(codes[0]) or not len(rest):
            return
        evidence = _beyond(rest, distinct[-k], len(values) - len(rest), k)
        yield evidence, codes
        if evidence == Evidence.STRONG:
            return


def _beyond(rest: np.ndarray, edge: float, count: int, kinds: int) -> Evidence:
    """For `count` values of `kinds` codes, from `edge` up."""
    gap = edge - rest.max()
    if edge < 7 or gap < 2 or (edge < 99 and gap < 0.1 * edge):
        return Evidence.NONE
    if np.ptp(rest) == 0:  # any two numbers can stand for two classes
        apart = gap >= max(7, 0.8 * edge) and rest[0] != -edge
        return _evidence(strong=apart and edge > 99, weak=apart)
    widths = gap / np.ptp(rest)
    chance = _gap_chance(rest, edge, count)
    long_tail = _long_tailed(rest)
    repeated = count > kinds
    strong = (
        (edge > 99 and widths >= (10 if long_tail and not repeated else 3))
        or (repeated and chance < _VERY_RARE and widths >= 0.3)
        or (len(rest) >= _FEW and widths >= 3 and chance < 1e-3)
        or (len(rest) >= (_FEW if repeated else _MANY) and widths >= 3 and not long_tail)
    )
    if edge < 10:  # counts reach 7, 8 and 9 all the time
        short_scale = len(rest) >= _SEVERAL and not long_tail and np.count_nonzero(rest == rest.max()) >= 2
        weak = chance < _RARE or (short_scale and widths >= (0.5 if edge == 9 else 1))
        weak |= edge == 9 and gap >= 3 and (count >= 3 or (count == 2 and chance < 0.03) or widths >= 2)
    elif count > 1:
        weak = (widths >= 0.5 and (len(rest) >= 12 or count >= 5 or edge >= 99)) or chance < _RARE
    elif edge < 99:
        weak = widths >= 0.5 and chance < (0.003 if long_tail else 0.05)
    else:
        weak = widths >= (1.5 if long_tail else 0.6) or (widths >= 0.5 and chance < 0.03)
    return _evidence(strong, weak)


def _negatives(numbers: np.ndarray, name: str) -> Iterator[tuple[Evidence, np.ndarray]]:
    """Codes below zero, where nothing else is."""
    rest = numbers[numbers >= 0]
    below = numbers[numbers < 0]
    codes = np.unique(below)
    if not len(codes) or len(np.unique(rest)) < 2 or not all(map(_looks_like_code, codes)):
        return
    if {-1, -2} <= set(codes) and rest.min() == 0 and _unit(rest) == 1:
        return  # whole numbers that run on through zero
    if len(codes) > 1 and set(-codes) == set(rest[rest > 0]):
        return  # a scale around zero
    if codes.max() < min(_SMALL_NEGATIVES):
        strong = len(below) > len(codes) or (_is_long_code(codes.max()) and len(rest) >= _MANY)
        yield _evidence(strong, weak=True), codes
    elif not _SIGNED_NAME.search(name):
        no_gap = _unit(rest) == 1 and codes.max() == -1 and rest.min() == 0
        yield _next_to_zero(rest, below) if no_gap else _below_a_gap(rest, below), codes


def _below_a_gap(rest: np.ndarray, below: np.ndarray) -> Evidence:
    codes = set(below.tolist())
    gap = rest.min() - below.max()
    chance = _gap_chance(-rest, -below.max(), len(below))
    repeated = len(below) > len(codes)
    usual = codes <= _USUAL_NEGATIVES
    fractions = _unit(rest) < 0.5
    far = gap > 4 and gap > 2 * rest.std()
    strong = len(rest) >= _FEW and (
        (chance < _VERY_RARE and (repeated or far))
        or (usual and far and len(rest) >= _SEVERAL and (repeated or gap > 4 * rest.std()))
        or (fractions and len(below) >= len(codes) + 2)
    )
    apart = gap > 1.2 * rest.std() or ((gap > 2 or repeated) and not _thins_out(rest))
    least, low, middle, high = np.percentile(rest, [0, 5, 50, 95])
    is_positive = least > 0 and (gap > low - least or high - middle > 1.5 * (middle - low))  # no bell's lower tail
    # Among fractions, a whole negative number is no coincidence.
    weak = fractions or (usual and (len(below) >= 3 or far)) or (len(rest) >= _SEVERAL and (apart or is_positive))
    return _evidence(strong, weak)


def _next_to_zero(rest: np.ndarray, below: np.ndarray) -> Evidence:
    """-1 beside 0 leaves no gap, so the counts must tell."""
    counts = np.unique(rest, return_counts=True)[1]
    codes = set(below.tolist())
    if codes != {-1}:
        return _evidence(False, codes <= _USUAL_NEGATIVES and len(rest) >= _SEVERAL and not _thins_out(rest))
    heaped = len(below) > counts[0] + 2 * np.sqrt(counts[0])
    floor = counts[0] >= max(counts.max() / 2, 4) or (len(counts) > 6 and counts[0] >= 3 and not _thins_out(rest))
    short_scale = rest.max() <= 10 and counts[-1] >= max(2, 0.04 * len(rest))
    strong = len(counts) >= _FEW and len(below) >= max(10, 5 * counts[:3].max())
    return _evidence(strong, heaped or (len(rest) >= _SEVERAL and (floor or short_scale)))


def _thins_out(values: np.ndarray) -> bool:
    """Whether the lowest values are the tail of a bell, which may well run on below zero."""
    low, quarter, three_quarters = np.percentile(values, [0, 25, 75])
    return bool(quarter - low > 0.6 * (three_quarters - quarter))


def _evidence(strong: object, weak: object) -> Evidence:
    return Evidence.STRONG if strong else Evidence.WEAK if weak else Evidence.NONE


def _heaps(numbers: np.ndarray) -> Iterator[tuple[Evidence, np.ndarray]]:
    """A code within the range of the rest, far more common than its neighbours."""
    values, counts = np.unique(numbers, return_counts=True)
    for k in np.flatnonzero(counts >= 3).tolist():
        if len(values) < _FEW or not _is_long_code(values[k]):
            continue
        neighbours = np.delete(counts[max(k - 5, 0) : k + 6], min(k, 5)).max()
        excess = (counts[k] - neighbours) / np.sqrt(counts[k] + neighbours)
        if abs(values[k]) > 100:
            few_ties = np.count_nonzero(counts >= 2) <= 1 + len(counts) // 50
            heaped = counts[k] >= 3 * neighbours and (excess >= 2 or few_ties)
        elif values[k] == 99 and values[-1] in (99, 100):  # percentiles and ages are capped there
            heaped = counts[k] >= 8 * neighbours and excess >= 3.3
        else:
            heaped = counts[k] >= 3 * neighbours and excess >= 2.3
        yield _evidence(strong=heaped and abs(values[k]) > 100 and excess >= 2.5, weak=heaped), values[[k]]
