"""What the images look like: lesion maps or not, and whose deserve a look."""

import re
from collections import defaultdict
from collections.abc import Sequence
from math import ceil

import numpy as np

from skpd_cli.cohort.images.scales import Level, level_of, unlike_fit
from skpd_cli.cohort.store.filling import FilledStore
from skpd_cli.cohort.store.image_store import ImageStore
from skpd_cli.cohort.store.selection import Selection
from skpd_cli.system.errors import InputError, log

FLAG_TEXT = {"empty": "Empty images", "identical": "Identical images", "far": "Images far from the cohort mean"}
_MOST_NAMED = 6
_ROWS_AT_ONCE = 256
_FAR_TAILS = 4  # a far image lies past the 90th percentile of the distances by so many times its lead on the median
_LEAST_FAR_RATIO = 1.3  # and past this multiple of the median, since anatomical images have almost no tail
_SAMPLED_IMAGES = 32
_LESION_OVER_MEAN = 8  # how much brighter than the peak of their mean the lesions of a cohort are taken to be
_MOST_OVERLAP = 0.25  # in lesion maps, the typical voxel that varies is non-zero in a smaller share of the subjects


def flag_subjects(ids: Sequence[str], stored: FilledStore, cells: np.ndarray) -> dict[str, list[str]]:
    """Each kind of doubt, with the subjects that it concerns. `cells` is (cells, n), centred."""
    twins = defaultdict(list)
    for id, entry in zip(ids, stored.records, strict=True):
        twins[entry.checksum, entry.mass].append(id)
    squares = np.zeros(len(ids))
    for start in range(0, len(cells), _ROWS_AT_ONCE):
        squares += np.square(cells[start : start + _ROWS_AT_ONCE], dtype=np.float64).sum(axis=0)
    distance = np.sqrt(squares)
    # Measured against the upper tail, which is long in lesion maps and short in anatomical images.
    middle, high = np.percentile(distance, [50, 90], method="lower")
    far = distance > max(high + _FAR_TAILS * (high - middle), _LEAST_FAR_RATIO * middle)
    flags = {
        "empty": [id for (_, mass), same in twins.items() if mass == 0 for id in same],
        "identical": [_equation(same) for (_, mass), same in twins.items() if mass and len(same) > 1],
        "far": [id for id, is_far in zip(ids, far, strict=True) if is_far],
    }
    return {kind: found for kind, found in flags.items() if found}


def _equation(ids: list[str]) -> str:
    rest = f" = {len(ids) - _MOST_NAMED} more" if len(ids) > _MOST_NAMED else ""
    return " = ".join(ids[:_MOST_NAMED]) + rest


def warn_of_other_scales(
    store: ImageStore | Selection, names: Sequence[str], levels: Sequence[Level], placed: Sequence[Level]
) -> None:
    """Of new images. Their levels as `placed` on the analysis grid serve if the store has none of its files'."""
    if "levels" in store.summary:
        doubt = unlike_fit(names, levels, [Level(*row) for row in store.summary["levels"]])
    else:
        doubt = unlike_fit(names, levels, _stored_levels(store), placed)
    if doubt:
        log.warning(doubt)


def _stored_levels(store: ImageStore | Selection) -> list[Level]:
    try:
        images = store.images
    except InputError:
        # Predicting needs no stored images. Their mean is as bright as they are, or for lesions far fainter.
        mean = level_of(store.summary["mean"])
        return [mean, mean._replace(typical=_LESION_OVER_MEAN * mean.peak)]
    return [level_of(images[k]) for k in range(0, len(images), max(1, len(images) // _SAMPLED_IMAGES))]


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
