"""What lesion studies need: telling lesion maps from other images, and the count that `--min-overlap` means."""

import re
from math import ceil

import numpy as np

from skpd_cli.system.errors import InputError

_MOST_OVERLAP = 0.25
"""In lesion maps, the typical voxel that varies is non-zero in a smaller share of the subjects."""


def look_like_lesions(summary: dict[str, np.ndarray], n: int) -> bool:
    overlap = summary["overlap"][summary["overlap"] > 0]
    return bool(overlap.size and np.median(overlap) < _MOST_OVERLAP * n and summary["mean"].min() >= 0)


def least_overlap(given: int | str, n: int) -> int:
    """N subjects, or P% of them, rounded up."""
    found = re.fullmatch(r"(\d{1,9})|(\d{1,3}(?:\.\d*)?|\.\d+) ?%", str(given).strip())
    least = 0
    if found:
        least = int(found[1]) if found[1] else ceil(round(float(found[2]) * n / 100, 9))  # not up by a rounding error
    if not 1 <= least <= n:
        allowed = f"a count of subjects from 1 to {n:,}, or a share such as 5%"
        raise InputError(f"--min-overlap must be {allowed}; not {str(given)!r}.")
    return least
