"""Lesion masks that hold 0 in the lesion and 1 elsewhere, as the masks for registration do."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.cohort.images.scales import Level
from skpd_cli.system.errors import InputError, plural, some

_LEAST_FULLNESS = 0.9  # the typical value over the peak; a mask that was smoothed or resampled stays above it
_MOST_OF_THE_IMAGE = 0.6  # a brain fills under a half of its box
_LARGEST_LESION_ML = 900  # more than a hemisphere
_LEAST_LEAP = 2  # from the largest lesion to the smallest inverted mask
_LEAST_RATIO = 4  # from the typical lesion
_REMEDY = "Save them as 1 minus the mask, for instance with `fslmaths IN -binv OUT`."


def check_masks(names: Sequence[str], levels: Sequence[Level], volumes: np.ndarray, whole: float) -> str | None:
    """Refuses a mixture, and gives a warning if all are inverted. `volumes` and that of a `whole` file are in mm³."""
    is_mask = np.array([level.typical >= _LEAST_FULLNESS * level.peak and level.balance >= 0 for level in levels])
    if is_mask.mean() < 0.5:
        return None
    inverted = is_mask & (volumes > min(_MOST_OF_THE_IMAGE * whole, 1000 * _LARGEST_LESION_ML))
    if not inverted.any():
        return None
    if inverted.all():
        if np.median(volumes) < _LEAST_FULLNESS * whole or not all(level.is_mask for level in levels):
            return None
        return f"All the masks look inverted, with 0 in the lesion and 1 elsewhere. That reverses every sign. {_REMEDY}"
    others = volumes[~inverted]
    if volumes[inverted].min() < max(_LEAST_LEAP * others.max(), _LEAST_RATIO * np.median(others)):
        return None
    if not others.any():  # empty images beside full ones
        return None
    who = [name for name, is_inverted in zip(names, inverted, strict=True) if is_inverted]
    raise InputError(
        f"Inverted lesion masks: {plural(len(who), 'image')} with 0 in the lesion and 1 elsewhere, unlike the other "
        f"{len(others):,}: {some(who, 20)}. {_REMEDY}"
    )
