"""Every use of random numbers. Each has a stream to itself, so that a new use changes no other."""

from enum import Enum

import numpy as np


class RandomStream(Enum):
    """A number follows the seed of a fit, and a tuple the index of a permutation. Released results rest on both."""

    HELD_OUT_FOLDS = 0
    TUNING_FOLDS = 1
    NONLINEAR_FIT = 2
    STACKING_FOLDS = 3
    BOOTSTRAP = 5
    BACKGROUND_GAIN = 7
    CHAINS = 8
    WINDOWS = 9
    DOUBTFUL_EFFECTS = 10
    NOISE = 11
    BASIS = 12
    IMAGE_VARIANCES = 13
    POWER_SUBSETS = 14
    PLANTING = 15
    TIES = 16
    PERMUTATIONS = ()
    SPECIFICITY = (1,)
    HALVES = (2,)
    MIRRORS = (3,)
    DIFFERENCES = (4,)

    def generator(self, seed: int, index: int = 0) -> np.random.Generator:
        """`index` counts permutations or repeats. The numbers depend on it and the seed alone."""
        if isinstance(self.value, tuple):
            return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index, *self.value)))
        return np.random.default_rng([seed, self.value, index] if index else [seed, self.value])
