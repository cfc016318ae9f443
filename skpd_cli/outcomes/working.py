"""Choosing the working model.

The choice looks at the outcome, the covariates and the images' variances, never at a place in the images. So
permutations need not repeat it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.outcomes.curves import choose_knots, curve_terms
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.designs.independent import BAND
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.noise import is_uneven, noise_sd
from skpd_cli.outcomes.sample import Sample
from skpd_cli.outcomes.spread import goes_with_outcome, image_variances
from skpd_cli.outcomes.transforms import ResidualShape, transformed
from skpd_cli.system.fields import optional

_TIED = 0.1  # the share of subjects with one score, from which on they are many
_CLOSER = 0.8  # ranks are taken only if they leave at most this share of the departure from normality


@dataclass(frozen=True)
class Choice:
    """What was chosen for an outcome. The defaults change nothing."""

    transform: str = "none"
    knots: tuple[int, ...] = ()  # of the spline of each covariate column, 0 being a line; empty if all are lines
    uneven_noise: bool = False
    banded: bool = False  # whether residuals are permuted only among subjects with like fitted values
    shape: ResidualShape | None = None  # of the residuals on the outcome's own scale, if that decided the transform
    ranks_tried: bool = False  # whether that shape was too far from normal to be left at that
    uneven_images: bool | None = optional()  # whether the images' variances go with the size of the residuals


@dataclass(frozen=True)
class WorkingOutcome:
    """What SKPD and the global test are run on."""

    choice: Choice
    family: str
    design: StudyDesign
    y: np.ndarray

    @classmethod
    def of(cls, family: str, sample: Sample, y: np.ndarray, choice: Choice) -> "WorkingOutcome":
        design = sample.design
        y = transformed(y, choice.transform, sample)
        if choice.knots:
            design = design.with_covariates(
                np.hstack([design.covariates, curve_terms(design.covariates, choice.knots).T])
            )
        if choice.uneven_noise:
            design = design.with_noise(noise_sd(*_noise_regression(design, sample.weights, y)))
        if choice.banded:
            design = design.with_bands(y - Sample(design, sample.weights).whiten(y))
        if choice.uneven_images:
            design = design.with_flips()
        return cls(choice, _working_family(family, design), design, y)

    def with_images(self, values: np.ndarray) -> "WorkingOutcome":
        """The same, unless the variances of the images with these (cells, n) values forbid permutations."""
        sample = Sample(self.design)
        family = family_named(self.family)
        outcome = family(family.standardised(self.y, sample)[0], sample)
        if not goes_with_outcome(image_variances(values, outcome.y, sample), outcome):
            return self
        design = self.design.with_flips()
        choice = replace(self.choice, uneven_images=True)
        return WorkingOutcome(choice, _working_family(self.family, design), design, self.y)

    def image_sample(self, values: Callable[[], np.ndarray]) -> Sample:
        """Where the images' variances are uneven, each is weighted by the inverse of its own."""
        sample = Sample(self.design)
        if not self.choice.uneven_images:
            return sample
        y = family_named(self.family).standardised(self.y, sample)[0]
        weights = 1 / image_variances(values(), y, sample)
        return Sample(self.design, weights / weights.mean())

    def residuals(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Of a continuous outcome without the images, each divided by its noise's SD."""
        residuals = Sample(self.design, weights).whiten(self.y)
        return residuals if self.design.noise_sd is None else residuals / self.design.noise_sd


def _working_family(family: str, design: StudyDesign) -> str:
    """Draws that change the residuals' signs need numbers. For two classes, least squares then makes a t test."""
    return "gaussian" if design.paired or design.flips else family_named(family).working_family or family


def choose(family: str, transform: str, adapts: bool, sample: Sample, y: np.ndarray) -> Choice:
    """The transform "auto" takes normal scores, if the residuals are far from normal and theirs are closer.

    Unless the model `adapts`, the covariates enter as lines and the noise is even.
    """
    family = _working_family(family, sample.design)

    def under(transform: str) -> Choice:
        return _for_covariates(family, sample, y, transform) if adapts else Choice(transform)

    if transform != "auto":
        return under(transform)

    def shape_under(choice: Choice) -> ResidualShape:
        if sample.design.paired:  # changes that grow with a subject's level are the very sign of a wrong scale
            choice = replace(choice, uneven_noise=False)
        return ResidualShape.of(WorkingOutcome.of(family, sample, y, choice).residuals(sample.weights)[train])

    train = sample.weights > 0
    plain = under("none")
    shape = shape_under(plain)
    if shape.is_normal(sample.n):
        return replace(plain, shape=shape)
    ranks = under("ranks")
    chosen = ranks if shape_under(ranks).departure < _CLOSER * shape.departure else plain
    return replace(chosen, shape=shape, ranks_tried=True)


def _for_covariates(name: str, sample: Sample, y: np.ndarray, transform: str) -> Choice:
    family = family_named(name)
    knots = choose_knots(family(transformed(y, transform, sample), sample), sample.design.covariates)
    choice = Choice(transform, knots if any(knots) else ())
    if not family.is_continuous:  # labels are drawn at their own odds
        return choice
    curved = WorkingOutcome.of(name, sample, y, choice)
    uneven = is_uneven(*_noise_regression(curved.design, sample.weights, curved.y))
    return replace(choice, uneven_noise=uneven, banded=_needs_bands(sample, y))


def _needs_bands(sample: Sample, y: np.ndarray) -> bool:
    """Where many scores are tied, as at a floor, the very shape of the residuals changes with the fitted value."""
    design = sample.design
    if not design.covariates.size or design.paired or design.n_units < 2 * BAND:
        return False
    return bool(np.unique(y[sample.weights > 0], return_counts=True)[1].max() >= _TIED * sample.n)


def _noise_regression(design: StudyDesign, weights: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, Sample, np.ndarray]:
    sample = Sample(design, weights)
    return sample.whiten(y), sample, design.noise_covariates(y)
