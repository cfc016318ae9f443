"""The scale of each image's values, and images whose scale is not the others'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skpd_cli.system.errors import plural, some

_LEAST_RATIO = 5
"""Scales closer than this pass for differences between subjects, unless each is very tight."""
_LEAST_TIGHT_RATIO = 1.9
_SPREADS = 6
"""Standard deviations, of the log of the typical value, that lie between two scales."""
_TIGHT_SPREADS = 15


class Level(NamedTuple):
    """How large one image's values are, whatever their number. All zero for an empty image."""

    typical: float = 0.0
    """The magnitude where the image's mass lies: a mask's one value, however small the lesion."""
    peak: float = 0.0
    """The largest magnitude."""
    balance: float = 0.0
    """Σv / Σ|v|: 1 if no value is negative, near 0 for a map of both signs."""

    @property
    def is_mask(self) -> bool:
        return self.typical > 0.999 * self.peak


def measure(values: np.ndarray, low: float, high: float) -> Level:
    """Of finite values that range from `low` to `high`.

    Each plane gives Σv² / Σ|v|, which ignores a faint background. The typical value is their median weighted by
    mass, which ignores a hot voxel too.
    """
    peak = float(max(high, -low))
    if not peak:
        return Level()
    in_memory_order = np.flip(values, tuple(axis for axis, stride in enumerate(values.strides) if stride < 0))
    in_memory_order = in_memory_order.transpose(np.argsort([-abs(stride) for stride in values.strides]))
    planes = in_memory_order.reshape(len(in_memory_order), -1)
    unit = 1.0 if 1e-12 < peak < 1e12 else peak  # beyond these, squares leave the range of float32
    if unit != 1:
        planes = planes / unit
    ones = np.ones(planes.shape[1], planes.dtype)
    sums = planes @ ones
    mass = np.abs(planes) @ ones if low < 0 else sums
    filled = mass > 0
    sizes = np.einsum("ij,ij->i", planes, planes)[filled] / mass[filled]
    order = np.argsort(sizes)
    running = np.cumsum(mass[filled][order], dtype=np.float64)
    typical = sizes[order][np.searchsorted(running, running[-1] / 2)]
    return Level(float(typical) * unit, peak, float(sums.sum() / running[-1]))


def level_of(values: np.ndarray) -> Level:
    return measure(values, values.min(), values.max())


def scale_groups(levels: Sequence[Level]) -> list[list[int]]:
    """The images of each scale, lowest scale first. Empty images have none."""
    order = sorted((k for k, level in enumerate(levels) if level.typical), key=lambda k: levels[k].typical)
    logs = np.log([levels[k].typical for k in order])
    masks = np.array([levels[k].is_mask for k in order])
    return [sorted(group.tolist()) for group in np.split(np.array(order, int), _cuts(logs, masks))]


def _cuts(logs: np.ndarray, masks: np.ndarray) -> list[int]:
    """Where sorted values fall into separate scales: the fewest of the widest gaps that leave them all apart."""
    widest = np.argsort(-np.diff(logs), kind="stable")[:4] + 1
    found: list[int] = []
    for count in range(1, len(widest) + 1):
        cuts = sorted(widest[:count].tolist())
        groups, kinds = np.split(logs, cuts), np.split(masks, cuts)
        if all(_apart(groups[k], groups[k + 1], all(kinds[k]) and all(kinds[k + 1])) for k in range(count)):
            found = cuts
    if found or len(logs) < 2:
        return found
    # Scales with long tails touch and leave no gap. Otsu's threshold still finds the two heaps.
    below = np.arange(1, len(logs))
    cut = int(np.argmax(np.cumsum(logs - logs.mean())[:-1] ** 2 / (below * below[::-1]))) + 1
    return [cut] if _apart(logs[:cut], logs[cut:], masks=False) else []


def _apart(low: np.ndarray, high: np.ndarray, masks: bool) -> bool:
    distance, spread = np.median(high) - np.median(low), max(low.std(), high.std())
    if distance >= np.log(_LEAST_RATIO):
        return bool(distance > _SPREADS * spread)
    # As between percent and 0 to 255. One image that is a little brighter than the rest is no second scale.
    established = masks or min(len(low), len(high)) >= 5
    return bool(established and distance >= np.log(_LEAST_TIGHT_RATIO) and distance > _TIGHT_SPREADS * spread)


def mixed_scales(names: Sequence[str], levels: Sequence[Level]) -> str | None:
    """A warning, with the remedy, if the images are not all on one scale."""
    groups = scale_groups(levels)
    if len(groups) < 2:
        return None
    members = [[levels[k] for k in group] for group in groups]
    scales = [
        f"{plural(len(group), 'image')} with values up to {_top(own)} ({some([names[k] for k in group], 4)})"
        for group, own in zip(groups, members, strict=True)
    ]
    return (
        f"The images are on {'two' if len(groups) == 2 else len(groups)} scales: {'; '.join(scales)}. Such a "
        f"difference swamps the anatomy, so do not trust these results. Run again with --normalize {_remedy(members)} "
        "--force, or save all the files on one scale."
    )


def _remedy(groups: Sequence[Sequence[Level]]) -> str:
    """The normalisation that removes the scales and changes least else."""
    levels = [level for group in groups for level in group]
    # Masks and probability maps reach the top of their scale, so dividing by it restores them exactly.
    peaks = [np.array([level.peak for level in group]) for group in groups]
    at_top = sum(int((np.abs(own / np.median(own) - 1) < 0.02).sum()) for own in peaks)
    if at_top >= 0.8 * len(levels):
        return "max"
    return "mean" if min(level.balance for level in levels) > 0.5 else "zscore"


def _top(levels: Sequence[Level]) -> str:
    peak = float(np.median([level.peak for level in levels]))
    return f"about {peak:,.0f}" if 100 <= peak < 1e9 else f"about {peak:.3g}"


def unlike_fit(
    names: Sequence[str], levels: Sequence[Level], fitted: Sequence[Level], blurred: Sequence[Level] | None = None
) -> str | None:
    """A warning if new images are on another scale than those of the fit.

    If the fit's levels come from its resampled images, which are fainter than their files, `blurred` has the new
    images' levels after the same resampling.
    """
    fitted = [level for level in fitted if level.typical]
    if not fitted:
        return None
    logs = np.log([level.typical for level in fitted])
    low, high = np.exp(np.percentile(logs, [2, 98]))
    only_masks = blurred is None and all(level.is_mask for level in fitted)
    fainter, brighter = [], []
    for k, level in enumerate(levels):
        ratio = _LEAST_TIGHT_RATIO if only_masks and level.is_mask else _LEAST_RATIO
        if 0 < level.typical < low / ratio:
            fainter.append(k)
        elif (blurred or levels)[k].typical > high * ratio:
            brighter.append(k)
    scales = [
        f"{plural(len(group), 'image')} with values up to {_top([levels[k] for k in group])} "
        f"({some([names[k] for k in group], 4)})"
        for group in (fainter, brighter)
        if group
    ]
    if not scales:
        return None
    return (
        f"On another scale than the fit's images, whose values go up to {_top(fitted)}: {'; '.join(scales)}. Do not "
        "trust their predictions. Save them on the fit's scale, or fit again with --normalize (max for masks and "
        "probability maps, mean for intensities)."
    )
