"""The scale of each image's values, and images whose scale is not the others'."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skpd_cli.cohort.images.weights import forwards
from skpd_cli.system.errors import plural, some

_LEAST_RATIO = 5
"""Scales closer than this pass for differences between subjects, unless each is very tight."""
_LEAST_TIGHT_RATIO = 1.9
_SPREADS = 6
"""Standard deviations, of the log of the typical value, that lie between two scales."""
_TIGHT_SPREADS = 15
_FULL = 0.999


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
        return self.typical > _FULL * self.peak


def measure(values: np.ndarray, low: float, high: float) -> Level:
    """Of finite values that range from `low` to `high`.

    Each plane gives Σv² / Σ|v|, which ignores a faint background. The typical value is their median weighted by
    mass, which ignores a hot voxel too.
    """
    peak = float(max(high, -low))
    if not peak:
        return Level()
    planes = forwards(values).transpose(np.argsort([-abs(stride) for stride in values.strides]))
    # A few planes of a large image will do, unless they miss its bright part.
    if (step := min(len(planes) // 12, planes.size >> 17)) > 1 and planes[::step].max() > peak / 4:
        planes = planes[::step]
    planes = np.ascontiguousarray(planes).reshape(len(planes), -1)
    unit = 1.0 if 1e-12 < peak < 1e12 else peak  # beyond these, squares leave the range of float32
    if unit != 1:
        planes = planes / unit
    ones = np.ones(planes.shape[1], planes.dtype)
    sums = planes @ ones
    mass = np.abs(planes) @ ones if low < 0 else sums
    filled = mass > 0
    squares = (planes[:, None, :] @ planes[:, :, None]).ravel()
    sizes = squares[filled] / mass[filled]
    order = np.argsort(sizes)
    running = np.cumsum(mass[filled][order], dtype=np.float64)
    typical = sizes[order][np.searchsorted(running, running[-1] / 2)]
    return Level(float(typical) * unit, peak, float(sums.sum() / running[-1]))


def level_of(values: np.ndarray) -> Level:
    return measure(values, values.min(), values.max())


def scale_groups(levels: Sequence[Level]) -> list[list[int]]:
    """The images of each scale, lowest scale first. Empty images have none."""
    order = sorted((k for k, level in enumerate(levels) if level.typical), key=lambda k: levels[k].typical)
    typical, peak = np.array([levels[k][:2] for k in order]).reshape(-1, 2).T
    logs, fullness = np.log(typical), typical / peak
    for cuts in _candidate_cuts(logs):
        groups = [_Group(*parts) for parts in zip(np.split(logs, cuts), np.split(fullness, cuts), strict=True)]
        if all(_apart(low, high) for low, high in pairwise(groups)):
            return [sorted(group.tolist()) for group in np.split(np.array(order), cuts)]
    return [sorted(order)]


class _Group(NamedTuple):
    logs: np.ndarray
    """Of each image's typical value."""
    fullness: np.ndarray
    """Its typical value over its peak, which no change of scale alters."""


def _candidate_cuts(logs: np.ndarray) -> Iterator[list[int]]:
    """Ways to split sorted values: at the four widest gaps, then at fewer."""
    if len(logs) < 2:
        return
    widest = np.argsort(-np.diff(logs), kind="stable")[:4] + 1
    for count in range(len(widest), 0, -1):
        yield sorted(widest[:count].tolist())
    # Scales with long tails touch and leave no gap. Otsu's threshold still finds the two heaps.
    below = np.arange(1, len(logs))
    yield [int(np.argmax(np.cumsum(logs - logs.mean())[:-1] ** 2 / (below * below[::-1]))) + 1]


def _apart(low: _Group, high: _Group) -> bool:
    distance, spread = np.median(high.logs) - np.median(low.logs), max(low.logs.std(), high.logs.std())
    if _smoothed_specks(low, high):
        return False
    if distance >= np.log(_LEAST_RATIO):
        return bool(distance > _SPREADS * spread)
    # As between percent and 0 to 255. One image that is a little brighter than the rest is no second scale.
    established = min(*low.fullness, *high.fullness) > _FULL or min(len(low.logs), len(high.logs)) >= 5
    return bool(established and distance >= np.log(_LEAST_TIGHT_RATIO) and distance > _TIGHT_SPREADS * spread)


def _smoothed_specks(low: _Group, high: _Group) -> bool:
    """Smoothing leaves the smallest lesions faint, with the kernel's profile (fullness near 0.45) and no plateau."""
    like_the_kernel = 0.25 < np.median(low.fullness) < 0.6 and np.percentile(high.fullness, 75) > low.fullness.max()
    graded = high.logs.std() > 0.1 and np.ptp(high.fullness) > 0.1
    return bool(like_the_kernel and graded and 3 * len(low.logs) < len(high.logs))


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
