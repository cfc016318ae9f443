"""The plain study design, from which the others differ: each image is an independent subject."""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np
from scipy.sparse import csr_array, identity
from scipy.special import gammaln

from skpd_cli.outcomes.designs.labels import ConditionalLabels

BAND = 100  # subjects; narrower bands would hold on to too much of each fitted residual
_DIGITS = 9  # of their range; fitted values that agree so far are tied

Codes = np.ndarray | None  # a whole number for each image, where the design has that kind
Sampler = Callable[[np.random.Generator], np.ndarray]  # draws an outcome under a null hypothesis


class StudyDesign:
    """`covariates` is (n, columns). Subjects trade places inside their `strata`, and `keys` name them across scores."""

    paired = False  # if so, `centre` takes each subject's own level out of everything
    noise_sd: np.ndarray | None = None  # each image's, up to a factor, where they differ
    banded: "StudyDesign | None" = None  # the design in which residuals trade places, if its strata are narrower
    has_rare_groups = False  # that too few others match in size to trade places with
    flips = False  # if so, residuals stay with their images, and only change sign

    def __init__(self, covariates: np.ndarray, strata: Codes = None, keys: Codes = None) -> None:
        self.covariates = covariates
        self.measured_covariates = covariates  # these stay as they are when terms for curves join `covariates`
        self.n = len(covariates)
        self.strata = np.zeros(self.n, int) if strata is None else np.unique(strata, return_inverse=True)[1]
        self.keys = keys
        self.units = np.arange(self.n)  # for each image, the independent unit that it belongs to, counted from 0
        self.n_units = self.n

    def with_covariates(self, covariates: np.ndarray) -> Self:
        design = copy(self)
        design.covariates = covariates
        return design

    def without_covariates(self) -> Self:
        return self.with_covariates(self.covariates[:, :0])

    def with_noise(self, noise_sd: np.ndarray | None) -> Self:
        design = copy(self)
        design.noise_sd = noise_sd
        return design

    def with_flips(self) -> Self:
        design = copy(self)
        design.flips = True
        return design

    def with_bands(self, fitted: np.ndarray) -> Self:
        """Residuals then trade places only among about a hundred subjects of a stratum with like `fitted` values."""
        levels = np.round((fitted - fitted.min()) / (np.ptp(fitted) or 1), _DIGITS)
        bands = np.zeros(self.n, int)
        for stratum in range(self.strata.max() + 1):
            members = self.strata == stratum
            ranks = np.searchsorted(np.sort(levels[members]), levels[members])
            bands[members] = stratum * self.n + ranks * (len(ranks) // BAND) // len(ranks)
        design = copy(self)
        design.banded = StudyDesign(self.covariates, bands, self.keys)
        return design

    def noise_covariates(self, y: np.ndarray, *further: np.ndarray) -> np.ndarray:
        """(n, columns): what the noise's SD may depend on."""
        return np.column_stack([self.measured_covariates, *further])

    def centre(self, values: np.ndarray) -> np.ndarray:
        """Take each subject's own level out of (…, n) values, if the design is paired."""
        return values

    def contrasts(self) -> csr_array:
        """(observations, n): orthonormal rows that span all that `centre` leaves."""
        return csr_array(identity(self.n))

    @property
    def centred_covariates(self) -> np.ndarray:
        return self.covariates

    def once_centred(self) -> "StudyDesign":
        """The design for values that `centre` has been applied to."""
        return self

    def observations(self, members: np.ndarray) -> int:
        """The number of observations that the images of a true-or-false `members` amount to."""
        return int(np.count_nonzero(members))

    def folds(self, members: np.ndarray, classes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """A fold for each subject whom `members` lists, and -1 for the others. Each class is dealt out evenly."""
        order = rng.permutation(members)
        order = order[np.argsort(classes[order], kind="stable")]
        folds = np.full(self.n, -1)
        folds[order] = np.arange(len(order)) % count
        return folds

    def set_aside(self, members: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
        """That share of `members`, at random."""
        return rng.permutation(members)[: max(2, round(share * len(members)))]

    def half(self, classes: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
        """Half of each stratum and class; the other `side` is the rest."""
        order = np.lexsort((rng.random(self.n), classes, self.strata))
        return np.isin(np.arange(self.n), order[side::2])

    def permutation(self, rng: np.random.Generator) -> np.ndarray:
        """Uniform, inside the strata. With keys, most subjects keep their partner when others are added or taken away,
        so scores with different gaps get null statistics that are as correlated as the scores are.

        The subjects are lined up by one hash of their keys, and the line is cut into cycles wherever a second hash
        reaches a new low. By Foata's correspondence, every permutation is equally likely.
        """
        line = np.lexsort((self.uniforms(rng), self.strata))
        order = np.empty(self.n, int)
        if self.keys is None:
            order[np.argsort(self.strata, kind="stable")] = line
            return order
        heights = self.uniforms(rng)[line] - self.strata[line]
        starts = np.flatnonzero(heights == np.minimum.accumulate(heights))
        following = np.arange(1, self.n + 1)
        following[np.r_[starts[1:], self.n] - 1] = starts
        order[line] = line[following]
        return order

    def uniforms(self, rng: np.random.Generator) -> np.ndarray:
        """A number in [0, 1) for each subject. With keys it is a hash of the draw and the key: SplitMix64's."""
        if self.keys is None:
            return rng.random(self.n)
        bits = self.keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + rng.integers(1 << 64, dtype=np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / float(1 << 53)

    def unit_uniforms(self, rng: np.random.Generator) -> np.ndarray:
        """As `uniforms`, for each independent unit."""
        return self.uniforms(rng)

    def shuffle_residuals(
        self, residuals: np.ndarray, rng: np.random.Generator, root: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """They have been multiplied by the `root` of the images' weights."""
        if self.flips:
            return self._mirrored(residuals, self.unit_uniforms(rng) < 0.5, root)
        if self.noise_sd is None:
            return self._exchange(residuals, rng)
        return self.noise_sd * self._exchange(residuals / self.noise_sd, rng)

    def _exchange(self, residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return residuals[(self.banded or self).permutation(rng)]

    def _mirrored(self, residuals: np.ndarray, units: np.ndarray, root: np.ndarray | float = 1.0) -> np.ndarray:
        """Those of the true-or-false `units`, about their stratum's mean."""
        weights = np.ones(self.n) * root**2
        centres = root * (np.bincount(self.strata, root * residuals) / np.bincount(self.strata, weights))[self.strata]
        return np.where(units[self.units], 2 * centres - residuals, residuals)

    def label_sampler(self, y: np.ndarray, log_odds: np.ndarray, fitted: bool) -> Sampler:
        """Draws of two classes that keep their tie to `log_odds`. `fitted` says that those were fitted to `y`."""
        return ConditionalLabels(y, log_odds, self.strata).draw

    def log_arrangements(self, of_residuals: bool) -> float:
        """The log of the number of different draws."""
        if self.flips:
            return float(self.n * np.log(2))
        return float(gammaln(np.bincount(self.strata) + 1).sum())
