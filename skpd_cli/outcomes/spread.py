"""Images that are noisier in some subjects, as patients' often are.

If those subjects' outcomes are also further from the fit, as those of a small class are, chance products of image and
outcome are larger in the data than in any permutation (Behrens and Fisher's problem).
"""

import numpy as np

from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.random_streams import RandomStream

_CELLS = 2000  # so many tell an image's variance
_LEAST_BULK = 0.1  # a cell whose median deviation is under this share of its SD is mostly constant, as in lesion maps
_DRAWS = 100
_SURE = 2.5  # standard deviations of the draws
_MATERIAL = 0.03  # a smaller change in a statistic's variance hardly moves a corrected p


def image_variances(values: np.ndarray, y: np.ndarray, sample: Sample) -> np.ndarray:
    """Each image's, about its fit by the covariates and `y`, with a mean of 1. `values` are (cells, n).

    They are all 1 if most cells are mostly constant. A lesion map's variance is then its size, which is no noise.
    """
    design = sample.design
    some = values[:: 1 + len(values) // _CELLS]
    bulk = np.median(np.abs(some - np.median(some, axis=1, keepdims=True)), axis=1)
    is_graded = bulk > _LEAST_BULK * some.std(axis=1)
    if 2 * is_graded.sum() <= len(some):
        return np.ones(design.n)
    fitted = Sample(design.with_covariates(np.column_stack([design.covariates, y])))
    squares = np.square(fitted.whiten(some[is_graded]))
    squares /= np.maximum(squares.mean(axis=1, keepdims=True), 1e-300)
    variances = squares.mean(axis=0) / np.maximum(1 - np.square(fitted.basis).sum(axis=1), _LEAST_BULK)
    variances = np.maximum(design.noise_covariates(y, variances)[:, -1], _LEAST_BULK**2)
    return np.asarray(variances / variances.mean())


def goes_with_outcome(variances: np.ndarray, outcome: Outcome) -> bool:
    """Whether the images' `variances` make a test statistic vary otherwise in the data than in the null draws."""
    if not np.ptp(variances):
        return False
    sampler = outcome.null_sampler()
    rng = RandomStream.IMAGE_VARIANCES.generator(0)
    squares = np.square(outcome.sample.whiten(np.array([outcome.y, *(sampler(rng) for _ in range(_DRAWS))])))
    observed, *drawn = np.log((squares @ variances + 1e-300) / (squares.sum(axis=1) + 1e-300))
    return bool(abs(observed - np.mean(drawn)) > max(_SURE * np.std(drawn), _MATERIAL))
