"""Subjects whose image deserves a look."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from skpd_cli.cohort.images.recipe import Piece, Recipe
from skpd_cli.cohort.images.scales import Level, level_of, unlike_fit
from skpd_cli.cohort.store.filling import FilledStore
from skpd_cli.cohort.store.image_store import ImageStore
from skpd_cli.cohort.store.selection import Selection
from skpd_cli.system.errors import InputError
from skpd_cli.system.progress import log

FLAG_TEXT = {"empty": "Empty images", "identical": "Identical images", "far": "Images far from the cohort mean"}
_MOST_NAMED = 6
_ROWS_AT_ONCE = 256
_FAR_TAILS = 4  # a far image lies past the 90th percentile of the distances by so many times its lead on the median
_LEAST_FAR_RATIO = 1.3  # and past this multiple of the median, since anatomical images have almost no tail
_SAMPLED_IMAGES = 32
_LESION_OVER_MEAN = 8  # how much brighter than the peak of their mean the lesions of a cohort are taken to be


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


class ScaleCheck:
    """Compares the scale of new images with a stored cohort's."""

    def __init__(self, recipe: Recipe, store: ImageStore | Selection) -> None:
        self._recipe = recipe
        self._store = store
        self._recorded = store.summary.get("levels")
        self._levels: dict[int, Level] = {}
        self._blurred: dict[int, Level] = {}

    def add(self, index: int, piece: Piece, image: np.ndarray) -> None:
        """`image` is the piece on the analysis grid."""
        self._levels[index] = piece.level
        if self._recorded is None:
            self._blurred[index] = level_of(image)

    def warn(self, names: Sequence[str]) -> None:
        if self._recipe.normalize != "none":
            return
        levels = [self._levels[k] for k in range(len(names))]
        if self._recorded is None:
            doubt = unlike_fit(names, levels, self._stored_levels(), [self._blurred[k] for k in range(len(names))])
        else:
            doubt = unlike_fit(names, levels, [Level(*row) for row in self._recorded])
        if doubt:
            log.warning(doubt)

    def _stored_levels(self) -> list[Level]:
        """For a cohort that has no record of its files' levels."""
        try:
            images = self._store.images
        except InputError:
            # Predicting needs no stored images. Their mean is as bright as they are, or for lesions far fainter.
            mean = level_of(self._store.summary["mean"])
            return [mean, mean._replace(typical=_LESION_OVER_MEAN * mean.peak)]
        return [level_of(images[k]) for k in range(0, len(images), max(1, len(images) // _SAMPLED_IMAGES))]
