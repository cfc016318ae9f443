"""The latent score: any values that lie in the order of the recorded scores (the rank likelihood of Hoff 2007).

Times, ceilings, counts and two classes differ only in their ties. Of paired scans, the differences within subjects keep
their signs and the order of their sizes, as in Wilcoxon's signed-rank test.

The few highest and lowest scores may be outliers, which say nothing of their latent values.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import log_ndtr, ndtri, ndtri_exp

from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.transforms import tied_levels
from skpd_cli.regions.compiled import compiled

_FURTHER_OUTLIER = 0.35  # at either end, each one makes the model so many times as likely beforehand
_PASSES = 3  # over the latent values, in each sweep
_STRETCH_ROUNDS = 12


class Order:
    """What is observed of the latent values. These are one for each image or, if paired, for each contrast."""

    def __init__(self, y: np.ndarray, design: StudyDesign) -> None:
        self.signed = design.paired
        self.ranks = tied_levels(y)
        contrasts = design.contrasts()
        observed = contrasts @ y
        if self.signed:  # contrasts are turned so that they are not negative; level 0 is that of no difference
            contrasts = csr_array(contrasts * np.where(observed < 0, -1, 1)[:, None])
            levels = tied_levels(np.append(np.abs(observed), 0))[:-1]
        else:
            levels = tied_levels(observed)
        order = np.argsort(levels, kind="stable")
        self.contrasts = contrasts[order]
        """(latent values, n), by rising level."""
        self._back = csr_array(self.contrasts.T)
        self._has_zeros = bool(self.signed and levels.min() == 0)
        self._levels = levels[order]
        self._starts = np.r_[np.unique(self._levels, return_index=True)[1], len(levels)]
        is_single = np.append(np.diff(self._starts) == 1, False)
        lowest, highest = np.argmin(is_single), np.argmin(np.roll(is_single[::-1], -1))
        self._most_outliers = np.minimum(np.array([0 if self.signed else lowest, highest]), len(is_single) // 10)
        """At the low end and at the high. Scores that several subjects share are none."""
        count = len(levels)
        doubling = 2 ** np.arange(int(np.log2(count)))
        ends = np.r_[doubling, count // 2, count - 1 - doubling, count - 1]
        self._knots = np.unique(ends[ends >= (count // 8 if self.signed else 1)])
        """The ranks at which the scale may bend: closer together in the tails, where regions put their subjects."""
        self.counts = np.diff(np.r_[-int(self.signed), self._knots])
        """How many latent values each segment between the knots spreads."""

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """Normal scores, with ties broken at random."""
        count = len(self._levels)
        shares = (np.argsort(np.lexsort((rng.random(count), self._levels))) + 0.5) / count
        return np.asarray(ndtri((1 + shares) / 2 if self.signed else shares))

    def scores(self, latent: np.ndarray) -> np.ndarray:
        """From (…, latent values) to one for each image."""
        return np.asarray((self._back @ latent.T).T)

    def segments(self, latent: np.ndarray) -> np.ndarray:
        """(segments, latent values) that add up to them, but for a constant."""
        sizes = np.abs(latent) if self.signed else latent - latent.min()
        ends = np.append(0, np.sort(sizes)[self._knots])
        segments = np.minimum(np.maximum(sizes, ends[:-1, None]), ends[1:, None]) - ends[:-1, None]
        return segments * np.sign(latent) if self.signed else segments

    def redraw(
        self, latent: np.ndarray, outliers: list[int], means: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> None:
        """In place: the number of outliers at each end, and then each value within the order."""
        for end in (0, 1, 0, 1):
            if self._most_outliers[end]:
                self._move_end(end, latent, outliers, means, sd, rng)
        starts = self._starts[outliers[0] : len(self._starts) - outliers[1]]
        for free in (slice(starts[0]), slice(starts[-1], None)):
            latent[free] = rng.normal(means[free], sd[free])
        size = _PASSES, len(latent)
        _redraw(latent, means, sd, starts, self.signed, self._has_zeros, rng.exponential(size=size), rng.random(size))

    def _move_end(
        self,
        end: int,
        latent: np.ndarray,
        outliers: list[int],
        means: np.ndarray,
        sd: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """A Metropolis step to one outlier more or fewer. An outlier is any one of the subjects who are left."""
        step = 1 if rng.random() < 0.5 else -1
        beyond = min(outliers[end], outliers[end] + step)  # the outliers beyond the subject in question
        if not 0 <= beyond < self._most_outliers[end]:
            return
        direction = 1 if end else -1
        subject = len(latent) - 1 - beyond if end else beyond
        rest = latent[outliers[0] : subject] if end else -latent[subject + 1 : len(latent) - outliers[1]]
        log_in_order = log_ndtr((direction * means[subject] - rest.max()) / sd[subject])
        log_as_outlier = np.log(_FURTHER_OUTLIER / (len(rest) + 1) / (1 + self.signed))
        if -rng.exponential() < step * (log_as_outlier - log_in_order):
            outliers[end] += step
            latent[subject] = means[subject] - direction * sd[subject] * ndtri_exp(log_in_order - rng.exponential())


class Labels(Order):
    """Two conditions of paired scans, as numbers, which makes the paired t test.

    Their order says only that every difference is positive, and would be explained as well by anything that is.
    """

    def __init__(self, y: np.ndarray, design: StudyDesign) -> None:
        super().__init__(y, design)
        self._observed = self.contrasts @ y
        self.counts = self.counts.sum(keepdims=True)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(self._observed / np.sqrt(np.mean(self._observed**2)))

    def segments(self, latent: np.ndarray) -> np.ndarray:
        return latent[None]

    def redraw(
        self, latent: np.ndarray, outliers: list[int], means: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Only their scale is unknown."""


@compiled
def _redraw(
    latent: np.ndarray,
    means: np.ndarray,
    sd: np.ndarray,
    starts: np.ndarray,
    signed: bool,
    has_zeros: bool,
    depths: np.ndarray,
    uniforms: np.ndarray,
) -> None:
    """By slice sampling (Neal 2003), level after level. `starts` has where each begins, and the last's end."""
    levels = len(starts) - 1
    for turn in range(len(depths)):
        floor = 0.0 if signed else -np.inf
        for level in range(levels):
            ceiling = np.inf
            for i in range(starts[level + 1], starts[min(level + 2, levels)]):
                ceiling = min(ceiling, latent[i])
            low = -ceiling if has_zeros and level == 0 else floor
            for i in range(starts[level], starts[level + 1]):
                width = np.sqrt((latent[i] - means[i]) ** 2 + 2 * sd[i] ** 2 * depths[turn, i])
                least = max(low, means[i] - width)
                latent[i] = least + uniforms[turn, i] * (min(ceiling, means[i] + width) - least)
                floor = max(floor, abs(latent[i]) if signed else latent[i])


def draw_stretches(precision: np.ndarray, powers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A factor c for each segment, from the density Π c^(power − 1) × exp(−c precision c / 2) (Liu and Sabatti 2000).

    Single values move only as far as their neighbours, so it takes these steps to change the scale's shape.
    """
    factors = np.full(len(powers), np.sqrt(rng.chisquare(powers.sum()) / precision.sum()))
    size = _STRETCH_ROUNDS, len(powers)
    steps = rng.standard_normal(size) * rng.uniform(0.1, 2, size) / np.sqrt(powers)
    _stretch(factors, precision, powers, steps, rng.exponential(size=size))
    return factors


@compiled
def _stretch(
    factors: np.ndarray, precision: np.ndarray, powers: np.ndarray, steps: np.ndarray, bars: np.ndarray
) -> None:
    for round_ in range(len(steps)):
        for j in range(len(factors)):
            change = factors[j] * (np.exp(steps[round_, j]) - 1)
            slope = 0.0
            for k in range(len(factors)):
                slope += precision[j, k] * factors[k]
            if change * (slope + precision[j, j] * change / 2) - powers[j] * steps[round_, j] < bars[round_, j]:
                factors[j] += change
