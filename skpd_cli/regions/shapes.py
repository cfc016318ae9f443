"""The prior over regions: ellipsoids, on one side or on both, SKPD's own patterns, and signals named in advance.

A shape is a row of numbers. Lengths are in widths of a block, which is about 15 mm by default.
"""

from dataclasses import dataclass

import numpy as np

RATIO = 0.6  # each further region makes the model so many times as likely beforehand: their number is geometric
MOST_REGIONS = 12
NAMED = 0.25  # the named signals, all together, are so many times as likely beforehand as the ellipsoids
ALIKE = 0.5  # named signals that correlate so much, given the covariates, may stand in for each other
TWO_SIDED = 0.3  # the chance that an ellipsoid's mirror image belongs to it
RADIUS = 0.66  # the median of a log-normal radius
RADIUS_SD = 0.45
STRETCH_SD = 0.17  # the median SD of the log of each axis, against the radius
ELONGATION_SD = 0.6  # of the log of that SD: many regions are round, and some are long
EFFECT = 0.5  # the median of an effect's log-normal prior SD, for one SD of the region's signal, in SDs of the noise
EFFECT_SD = 0.6
LIKENESS = 0.5  # the prior correlation between two regions' effects: they often have one sign, as damage and atrophy do
BALANCE_SD = 0.4  # of the log of one side's weight against the other's

# The columns of a shape. The first three are its centre, and those up to KIND are standard normal beforehand.
SIZE = 3
STRETCH = 4  # five columns: a symmetric matrix without a trace
ELONGATION = 9
SCALE = 10
BALANCE = 11
KIND = 12
COLUMNS = 13

ONE_SIDE = 0
BOTH_SIDES = 1
FIRST_PATTERN = 2  # pattern k is of the kind FIRST_PATTERN + k, and the named signals follow the patterns


@dataclass(frozen=True)
class Pattern:
    """One of SKPD's candidates as a shape. It follows any outline or texture, at the price that SKPD's BIC charges."""

    signal: np.ndarray  # each subject's value, with the direction and the SD of their sum over the mask
    log_prior: float
    sign: int
    mask: np.ndarray
    reach: np.ndarray  # the sites to which it may extend
    heights: np.ndarray  # of SKPD's weights there, as multiples of the level at which the mask is cut

    def outline(self, shape: np.ndarray) -> np.ndarray:
        """The level of its edge is as uncertain as an ellipsoid's radius."""
        return self.reach[self.heights >= min(np.exp(-RADIUS_SD * shape[SIZE]), self.heights.max())]


def centre_prior(variances: np.ndarray) -> np.ndarray:
    """The chance of each element. A centre is as likely as the images vary there, up to the upper quartile."""
    spreads = np.sqrt(variances)
    chances = np.minimum(spreads, np.quantile(spreads[spreads > 0], 0.75)) + 1e-6 * spreads.max()
    return np.asarray(chances / chances.sum())


def random_ellipsoids(centres: np.ndarray, two_sided: float, rng: np.random.Generator) -> np.ndarray:
    """Draws from the prior at those (count, 3) centres."""
    shapes = rng.standard_normal((len(centres), COLUMNS))
    shapes[:, :SIZE] = centres
    shapes[:, KIND] = np.where(rng.random(len(centres)) < two_sided, BOTH_SIDES, ONE_SIDE)
    return shapes
