"""The model of the noise, from the latent residuals beside SKPD's candidates and the background."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.outcomes.noise import is_uneven, noise_sd
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions.chain import Chain, Joint
from skpd_cli.regions.shapes import COLUMNS, FIRST_PATTERN, KIND, MOST_REGIONS
from skpd_cli.system.random_streams import RandomStream

_FIRST_SWEEPS = 12
_DRAWS = 4
_SWEEPS_BETWEEN = 3
_ELEMENTS = 200  # whose score tests show the design effect
_UNEVEN_ELEMENTS = 0.9  # regions that arise by chance lie where the tests vary most, so a high quantile stands for all


@dataclass(frozen=True)
class Noise:
    sample: Sample  # with weights, if the noise is uneven
    design_effect: float

    @classmethod
    def of(cls, joint: Joint, seed: int) -> "Noise":
        coordinates = joint.coordinates
        shapes = np.zeros((min(len(joint.patterns), MOST_REGIONS), COLUMNS))
        shapes[:, KIND] = FIRST_PATTERN + np.arange(len(shapes))
        chain = Chain(joint, shapes, RandomStream.NOISE.generator(seed))
        chain.settled(_FIRST_SWEEPS)
        residuals = np.array([chain.settled(_SWEEPS_BETWEEN).residuals(coordinates) for _ in range(_DRAWS)])
        sample = coordinates.sample
        sizes = np.sqrt(np.square(residuals).mean(axis=0))
        covariates = sample.design.noise_covariates(joint.order.ranks, joint.total)
        if not sample.design.flips and is_uneven(sizes, sample, covariates):
            sample = Sample(sample.design, noise_sd(sizes, sample, covariates) ** -2)
        values = coordinates.domain.values
        uneven = _sandwich_ratio(values, sample, joint.order.ranks) if sample.design.flips else 1.0
        return cls(sample, uneven * _design_effect(values, coordinates.sample, residuals))


def _sandwich_ratio(values: np.ndarray, sample: Sample, ranks: np.ndarray) -> float:
    """The variance of the elements' score tests, over what it would be if the weights had made the images even."""
    squares = np.square(sample.whiten(values[:: 1 + len(values) // _ELEMENTS].astype(float)))
    sizes = np.square(sample.whiten(ranks))
    ratios = squares @ sizes / np.maximum(squares.sum(axis=1) * sizes.mean(), 1e-300)
    return max(float(np.quantile(ratios, _UNEVEN_ELEMENTS)), 1.0)


def _design_effect(values: np.ndarray, sample: Sample, residuals: np.ndarray) -> float:
    """The variance of the elements' score tests when groups are the independent units, over that when images are."""
    design = sample.design
    if design.n_units == design.n:
        return 1.0
    some = sample.whiten(values[:: 1 + len(values) // _ELEMENTS].astype(float))
    terms = (some[:, None] * residuals).reshape(-1, design.n)
    by_unit = np.array([np.bincount(design.units, row) for row in terms])
    independent = np.square(terms).sum() * design.n / sample.n  # of paired scans, only the differences count
    return max(float(np.square(by_unit).sum() / (independent or 1)), 1.0)
