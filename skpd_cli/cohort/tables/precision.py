"""Stata's `float` holds a typed 99.9 as 99.900002. This gives back what was typed."""

import re
from collections.abc import Iterable

import numpy as np

from skpd_cli.cohort.tables.file import cell_text

_DECIMAL = re.compile(r"-?(\d*)[.,](\d+)", re.ASCII)
_TYPED_DIGITS = 6  # single precision keeps every decimal of so many digits
_PRINTED_DIGITS = 8  # and its error shows from this digit on


def typed_value(single: float) -> float:
    """The shortest decimal with this value in single precision. Whole numbers may be IDs, and stay as they are."""
    return single if single.is_integer() else float(str(np.float32(single)))


def as_typed(cells: Iterable[str]) -> dict[str, str]:
    """For a column that was exported or widened from single precision: its long decimals, as they were typed.

    One long decimal that is no short one in single precision shows that the column is not of that kind.
    """
    typed = {}
    for cell in cells:
        decimal = _DECIMAL.fullmatch(cell) if len(cell) >= _PRINTED_DIGITS else None
        digits = len((decimal[1] + decimal[2]).strip("0")) if decimal else 0
        if decimal and digits >= _PRINTED_DIGITS:
            number = float(cell.replace(",", "."))
            short = float(f"{number:.{_TYPED_DIGITS}g}")
            if abs(short) >= 10**_TYPED_DIGITS or float(f"{float(np.float32(short)):.{digits}g}") != number:
                return {}
            typed[cell] = cell_text(short).replace(".", "," if "," in cell else ".")
    return typed
