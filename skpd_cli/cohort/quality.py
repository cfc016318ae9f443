"""Subjects whose image deserves a look."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from skpd_cli.cohort.images.recipe import Piece, Recipe
from skpd_cli.cohort.images.scales import Level, level_of, unlike_fit
from skpd_cli.cohort.store.image_store import ImageStore
from skpd_cli.cohort.store.ingest import Stored
from skpd_cli.cohort.store.selection import Selection
from skpd_cli.system.errors import InputError
from skpd_cli.system.progress import log

_SAMPLED_IMAGES = 32


def flag_subjects(ids: Sequence[str], stored: Stored, cells: np.ndarray) -> dict[str, list[str]]:
    """Each kind of doubt, with the subjects that it concerns. `cells` is (cells, n), centred."""
    twins = defaultdict(list)
    for id, (checksum, total, *_) in zip(ids, stored.records, strict=True):
        twins[checksum, total].append(id)
    squares = np.zeros(len(ids))
    for start in range(0, len(cells), 256):
        squares += np.square(cells[start : start + 256], dtype=np.float64).sum(axis=0)
    distance = np.sqrt(squares)
    # Measured against the upper tail, which is long in lesion maps and short in anatomical images.
    middle, high = np.percentile(distance, [50, 90], method="lower")
    far = distance > max(high + 4 * (high - middle), 1.3 * middle)
    flags = {
        "empty": [id for (_, total), same in twins.items() if total == 0 for id in same],
        "identical": [
            " = ".join(same[:6]) + f" = {len(same) - 6} more" * (len(same) > 6)
            for (_, total), same in twins.items()
            if total and len(same) > 1
        ],
        "far": [id for id, odd in zip(ids, far, strict=True) if odd],
    }
    return {kind: found for kind, found in flags.items() if found}


FLAG_TEXT = {
    "empty": "Empty images",
    "identical": "Identical images",
    "far": "Images far from the cohort mean",
}


class ScaleCheck:
    """Compares the scale of new images with a stored cohort's."""

    def __init__(self, recipe: Recipe, store: ImageStore | Selection) -> None:
        self._recipe, self._store = recipe, store
        self._recorded = store.summary.get("levels")
        self._own: dict[int, Level] = {}
        self._blurred: dict[int, Level] = {}

    def add(self, index: int, piece: Piece, image: np.ndarray) -> None:
        """`image` is the piece on the analysis grid."""
        self._own[index] = piece.level
        if self._recorded is None:
            self._blurred[index] = level_of(image)

    def warn(self, names: Sequence[str]) -> None:
        if self._recipe.normalize != "none":
            return
        own = [self._own[k] for k in range(len(names))]
        if self._recorded is None:
            doubt = unlike_fit(names, own, self._stored_levels(), [self._blurred[k] for k in range(len(names))])
        else:
            doubt = unlike_fit(names, own, [Level(*row) for row in self._recorded])
        if doubt:
            log.warning(doubt)

    def _stored_levels(self) -> list[Level]:
        """For a cohort that has no record of its files' levels."""
        try:
            images = self._store.images
        except InputError:
            # Predicting needs no stored images. Their mean is as bright as they are, or for lesions far fainter.
            mean = level_of(self._store.summary["mean"])
            return [mean, mean._replace(typical=8 * mean.peak)]
        return [level_of(images[k]) for k in range(0, len(images), max(1, len(images) // _SAMPLED_IMAGES))]
