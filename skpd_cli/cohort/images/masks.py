"""Lesion masks that do not hold 1 in the lesion and 0 elsewhere: inverted ones, labels, and ringing."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.cohort.images.scales import Level
from skpd_cli.system.errors import InputError, plural, some

_LEAST_FULLNESS = 0.9  # the typical value over the peak; a mask that was smoothed or resampled stays above it
_MOST_OF_THE_IMAGE = 0.6  # a brain fills under a half of its box
_LARGEST_LESION_ML = 900  # more than a hemisphere
_LEAST_LEAP = 2  # from the largest lesion to the smallest inverted mask
_LEAST_RATIO = 4  # from the typical lesion
_MOST_LABELS = 20  # higher whole numbers are percentages or grey values
_PLATEAU = 0.6  # the typical value over the peak, in a mask that a spline has resampled
_MOST_IN_COMMON = 0.5  # the mean image's share of the images' energy; in maps of tissue it is 0.8 or more
_LEAST_FILL = 0.25  # of the voxels that are not zero, a mask's own mass fills more, however it was resampled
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


def labelled(names: Sequence[str], levels: Sequence[Level]) -> str | None:
    """For lesion maps: a warning if they hold small whole numbers other than 1."""
    if any(level.peak % 1 or level.peak > _MOST_LABELS for level in levels):
        return None
    who = [name for name, level in zip(names, levels, strict=True) if level.peak > 1]
    if not who:
        return None
    return (
        f"The lesions of {plural(len(who), 'image')} hold whole numbers up to "
        f"{max(level.peak for level in levels):g} ({some(who, 4)}). They count as amounts of damage. If they are "
        "labels, run again with --binarize 0 --force."
    )


def ringing(levels: Sequence[Level], masses: np.ndarray, mean: np.ndarray, overlap: np.ndarray) -> str | None:
    """For images that were not taken for lesion maps: a warning if they would be, but for their faint values.

    `masses` are the sums of their magnitudes, `mean` is their mean and `overlap` counts those that are not zero.
    """
    typical, peak, balance = np.array(levels).T
    filled = peak > 0
    if np.median(typical[filled] / peak[filled]) < _PLATEAU or np.median(balance[filled]) < 0.5:
        return None
    if np.square(mean).sum() > _MOST_IN_COMMON * np.mean(masses * typical):
        return None
    if mean.min() >= 0 and np.sum(masses[filled] / typical[filled]) > _LEAST_FILL * overlap.sum():
        return None
    return (
        "The images look like lesion masks with faint values outside the lesions, as resampling by splines leaves. "
        "Those would count as overlap, so the images are not treated as lesion maps. Run again with --binarize "
        f"{float(f'{np.median(peak[filled]):.1g}') / 2:g} --force."
    )
