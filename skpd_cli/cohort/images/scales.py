"""The scale of each image's values, and images whose scale is not the others'."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skpd_cli.cohort.images.weights import memory_flips
from skpd_cli.system.errors import plural, some

# Two sets of images are two scales if their typical values differ by a ratio, and by so many standard deviations of
# the log within a set. Closer ones pass for differences between subjects, unless each set is very tight.
_LEAST_RATIO, _SPREADS = 5, 6
_LEAST_TIGHT_RATIO, _TIGHT_SPREADS = 1.9, 15
_LEAST_TIGHT_COUNT = 5  # fewer images may be tight by chance
_MOST_SCALES = 5
_FULL = 0.999  # a mask's typical value is its peak, but for rounding
_KERNEL_FULLNESS = (0.25, 0.6)  # a smoothed speck has the kernel's profile, with a fullness near 0.45
_LEAST_GRADING = 0.1  # smoothed lesions of many sizes vary by more, in fullness and in the log of the typical value
_NEAR_TOP, _SHARE_AT_TOP = 0.02, 0.8  # most masks and probability maps peak this close to their scale's top
_LEAST_BALANCE = 0.5  # below it, values of both signs cancel in the mean
_FITTED_RANGE = (2, 98)  # percentiles, so that a few odd images in the fit do not widen its scale
_LEAST_PLANES, _LEAST_VOXELS = 12, 1 << 17  # a sample of an image that gives its typical value
_SAMPLED, _FEWEST_FILLED = 20_000, 100  # voxels that give an image's percentiles
_WILD = 10  # times the 99th percentile
_LEAST_BULK = 0.05  # of that percentile is reached by a quarter of the voxels, unless most are a lesion's faint tails


class Level(NamedTuple):
    """How large one image's values are, whatever their number. All zero for an empty image."""

    typical: float = 0.0  # the magnitude where the image's mass lies: a mask's one value, however small the lesion
    peak: float = 0.0  # the largest magnitude
    balance: float = 0.0  # Σv / Σ|v|: 1 if no value is negative, near 0 for a map of both signs

    @property
    def is_mask(self) -> bool:
        return self.typical > _FULL * self.peak


def level_of(values: np.ndarray, unsigned: bool = False) -> Level:
    """If a value is not finite, neither is the peak. `unsigned` saves the search for negative values.

    Each plane gives Σv² / Σ|v|, which ignores a faint background. The typical value is their median weighted by
    mass, which ignores a hot voxel too.
    """
    values = values[memory_flips(values)]
    low = 0 if unsigned else values.min()
    peak = float(max(values.max(), -low))
    if not 0 < peak < np.inf:
        return Level(peak=peak or 0.0)
    planes = values.transpose(np.argsort([-stride for stride in values.strides]))
    # A few planes of a large image will do, unless they miss its bright part.
    step = min(len(planes) // _LEAST_PLANES, planes.size // _LEAST_VOXELS)
    if step > 1 and planes[::step].max() > peak / 4:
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
    top = _top_of_bulk(planes)
    if _WILD * top * unit < peak and typical * unit < _FULL * peak:  # wild voxels, and no mask on a faint background
        typical = min(typical, top)
    return Level(float(typical) * unit, peak, float(sums.sum() / running[-1]))


def _top_of_bulk(values: np.ndarray) -> float:
    """The 99th percentile of the magnitudes that are not zero. It is infinite if they have no bulk."""
    sizes = np.abs(values.ravel()[:: values.size // _SAMPLED | 1])
    sizes = np.sort(sizes[sizes > 0])
    if len(sizes) < _FEWEST_FILLED:
        return np.inf
    top = float(sizes[len(sizes) * 99 // 100 - 1])
    return top if sizes[len(sizes) * 3 // 4] > _LEAST_BULK * top else np.inf


def wildest(image: np.ndarray) -> float:
    """The largest magnitude, if it lies far beyond the rest of the image; otherwise 0."""
    peak = float(max(image.max(), -image.min()))
    return peak if peak > _WILD * _top_of_bulk(image) else 0.0


def wild_voxels(names: Sequence[str], peaks: Sequence[float]) -> str | None:
    """A warning, if any of the images' `wildest` values is one."""
    who = [name for name, peak in zip(names, peaks, strict=True) if peak]
    if not who:
        return None
    return (
        f"A few extreme voxels, of a size up to {max(peaks):.3g} and over {_WILD} times the rest of the image, are in "
        f"{plural(len(who), 'image')}: {some(who, 4)}. A failed fit or a division at the brain's edge leaves such "
        "values, and they can swamp the anatomy. Leave them out with --mask, or mend the files."
    )


def split_by_scale(levels: Sequence[Level]) -> list[list[int]]:
    """The images of each scale, lowest scale first. Empty images have none."""
    order = sorted((k for k, level in enumerate(levels) if level.typical), key=lambda k: levels[k].typical)
    typical, peak = np.array([levels[k][:2] for k in order]).reshape(-1, 2).T
    logs = np.log(typical)
    if order and all(levels[k].is_mask for k in order):  # each has one value, so any other is another scale
        cuts = (np.flatnonzero(np.diff(logs) > _NEAR_TOP) + 1).tolist()
        return [sorted(members.tolist()) for members in np.split(np.array(order), cuts)]
    for cuts in _candidate_cuts(logs):
        scales = map(_Scale, np.split(logs, cuts), np.split(typical / peak, cuts))
        if all(_apart(low, high) for low, high in pairwise(scales)):
            return [sorted(members.tolist()) for members in np.split(np.array(order), cuts)]
    return [sorted(order)]


class _Scale(NamedTuple):
    logs: np.ndarray  # of each image's typical value
    fullness: np.ndarray  # its typical value over its peak, which no change of scale alters


def _candidate_cuts(logs: np.ndarray) -> Iterator[list[int]]:
    """Ways to split sorted values: at the widest gaps, then at fewer."""
    if len(logs) < 2:
        return
    widest = np.argsort(-np.diff(logs), kind="stable")[: _MOST_SCALES - 1] + 1
    for count in range(len(widest), 0, -1):
        yield sorted(widest[:count].tolist())
    # Scales with long tails touch and leave no gap. Otsu's threshold still finds the two heaps.
    below = np.arange(1, len(logs))
    yield [int(np.argmax(np.cumsum(logs - logs.mean())[:-1] ** 2 / (below * below[::-1]))) + 1]


def _apart(low: _Scale, high: _Scale) -> bool:
    if _smoothed_specks(low, high):
        return False
    distance = np.median(high.logs) - np.median(low.logs)
    spread = max(low.logs.std(), high.logs.std())
    if distance >= np.log(_LEAST_RATIO):
        return bool(distance > _SPREADS * spread)
    # As between percent and 0 to 255. One image that is a little brighter than the rest is no second scale.
    established = min(*low.fullness, *high.fullness) > _FULL or min(len(low.logs), len(high.logs)) >= _LEAST_TIGHT_COUNT
    return bool(established and distance >= np.log(_LEAST_TIGHT_RATIO) and distance > _TIGHT_SPREADS * spread)


def _smoothed_specks(low: _Scale, high: _Scale) -> bool:
    """Smoothing leaves the smallest lesions faint and without a plateau. They are under a quarter of a cohort."""
    like_the_kernel = _KERNEL_FULLNESS[0] < np.median(low.fullness) < _KERNEL_FULLNESS[1]
    others_fuller = np.percentile(high.fullness, 75) > low.fullness.max()
    others_graded = high.logs.std() > _LEAST_GRADING and np.ptp(high.fullness) > _LEAST_GRADING
    return bool(like_the_kernel and others_fuller and others_graded and 3 * len(low.logs) < len(high.logs))


def mixed_scales(names: Sequence[str], levels: Sequence[Level]) -> str | None:
    """A warning, with the remedy, if the images are not all on one scale."""
    scales = split_by_scale(levels)
    if len(scales) < 2:
        return None
    return (
        f"The images are on {'two' if len(scales) == 2 else len(scales)} scales: {_describe(scales, names, levels)}. "
        "Such a difference swamps the anatomy, so do not trust these results. Run again with --normalize "
        f"{_remedy(scales, levels)} --force, or save all the files on one scale."
    )


def _remedy(scales: Sequence[list[int]], levels: Sequence[Level]) -> str:
    """The normalisation that removes the scales and changes least else."""
    # Masks and probability maps reach the top of their scale, so dividing by it restores them exactly.
    peaks = np.array([level.peak for level in levels])
    relative = np.concatenate([peaks[members] / np.median(peaks[members]) for members in scales])
    if (np.abs(relative - 1) < _NEAR_TOP).sum() >= _SHARE_AT_TOP * len(relative):
        return "max"
    return "mean" if min(levels[k].balance for members in scales for k in members) > _LEAST_BALANCE else "zscore"


def _describe(scales: Sequence[list[int]], names: Sequence[str], levels: Sequence[Level]) -> str:
    more = "; and more" if len(scales) > _MOST_SCALES else ""
    return (
        "; ".join(
            f"{plural(len(members), 'image')} with values up to {_top([levels[k] for k in members])} "
            f"({some([names[k] for k in members], 4)})"
            for members in scales[:_MOST_SCALES]
        )
        + more
    )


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
    low, high = np.exp(np.percentile(logs, _FITTED_RANGE))
    only_masks = blurred is None and all(level.is_mask for level in fitted)
    fainter, brighter = [], []
    for k, level in enumerate(levels):
        ratio = _LEAST_TIGHT_RATIO if only_masks and level.is_mask else _LEAST_RATIO
        if 0 < level.typical < low / ratio:
            fainter.append(k)
        elif (blurred or levels)[k].typical > high * ratio:
            brighter.append(k)
    scales = [members for members in (fainter, brighter) if members]
    if not scales:
        return None
    return (
        f"On another scale than the fit's images, whose values go up to {_top(fitted)}: "
        f"{_describe(scales, names, levels)}. Do not trust their predictions. Save them on the fit's scale, or fit "
        "again with --normalize (max for masks and probability maps, mean for intensities)."
    )
