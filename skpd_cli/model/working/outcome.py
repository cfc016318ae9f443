"""Choosing the working model.

The choice looks at the outcome and the covariates, never at the images. So permutations need not repeat it.
"""

from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.model.designs import StudyDesign
from skpd_cli.model.designs.independent import BAND
from skpd_cli.model.families import family_named
from skpd_cli.model.procedure import Procedure
from skpd_cli.model.sample import Sample
from skpd_cli.model.settings import Settings
from skpd_cli.model.working.curves import choose_knots, curve_terms
from skpd_cli.model.working.noise import is_uneven, noise_sd
from skpd_cli.model.working.transforms import ResidualShape, transformed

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


@dataclass(frozen=True)
class WorkingOutcome:
    """What regions are sought and tested on."""

    choice: Choice
    settings: Settings
    design: StudyDesign
    y: np.ndarray

    @classmethod
    def of(cls, settings: Settings, sample: Sample, y: np.ndarray, choice: Choice | None = None) -> "WorkingOutcome":
        """Without a `choice`, it is made here."""
        design = sample.design
        if design.paired:  # two classes become differences too, and least squares then makes the paired t test
            settings = replace(settings, family="gaussian")
        choice = choice or _choose(settings, sample, y)
        y = transformed(y, choice.transform, sample)
        if choice.knots:
            design = design.with_covariates(
                np.hstack([design.covariates, curve_terms(design.covariates, choice.knots).T])
            )
        if choice.uneven_noise:
            design = design.with_noise(noise_sd(*_noise_regression(design, sample.weights, y)))
        if choice.banded:
            design = design.with_bands(y - Sample(design, sample.weights).whiten(y))
        return cls(choice, settings, design, y)

    def residuals(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Of a continuous outcome without the images, each divided by its noise's SD."""
        residuals = Sample(self.design, weights).whiten(self.y)
        return residuals if self.design.noise_sd is None else residuals / self.design.noise_sd

    def procedure(self, original: Procedure) -> Procedure:
        if self.design is original.design and self.settings == original.settings:
            return original
        return replace(original, settings=self.settings, design=self.design, shared=original)


def _choose(settings: Settings, sample: Sample, y: np.ndarray) -> Choice:
    """Normal scores, if the residuals are far from normal and those of the normal scores are closer."""
    if settings.transform != "auto":
        return _for_covariates(settings, sample, y, settings.transform)

    def shape_under(choice: Choice) -> ResidualShape:
        if sample.design.paired:  # changes that grow with a subject's level are the very sign of a wrong scale
            choice = replace(choice, uneven_noise=False)
        return ResidualShape.of(WorkingOutcome.of(settings, sample, y, choice).residuals(sample.weights)[train])

    train = sample.weights > 0
    plain = _for_covariates(settings, sample, y, "none")
    shape = shape_under(plain)
    if shape.is_normal(sample.n):
        return replace(plain, shape=shape)
    ranks = _for_covariates(settings, sample, y, "ranks")
    chosen = ranks if shape_under(ranks).departure < _CLOSER * shape.departure else plain
    return replace(chosen, shape=shape, ranks_tried=True)


def _for_covariates(settings: Settings, sample: Sample, y: np.ndarray, transform: str) -> Choice:
    if not settings.flexible_covariates:
        return Choice(transform)
    family = family_named(settings.family)
    knots = choose_knots(family(transformed(y, transform, sample), sample), sample.design.covariates)
    choice = Choice(transform, knots if any(knots) else ())
    if not family.least_squares:  # labels are drawn at their own odds
        return choice
    curved = WorkingOutcome.of(settings, sample, y, choice)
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
