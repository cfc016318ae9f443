"""Choosing the working model, and the way back from it to the outcome's units.

The choice looks at the outcome and the covariates, never at the images. So permutations need not repeat it.
"""

from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.model.designs import StudyDesign
from skpd_cli.model.families import family_named
from skpd_cli.model.families.gaussian import Gaussian
from skpd_cli.model.problem import Problem, mean_contribution
from skpd_cli.model.procedure import Procedure, Result
from skpd_cli.model.sample import Sample
from skpd_cli.model.settings import Settings
from skpd_cli.model.working.curves import choose_knots, curve_terms
from skpd_cli.model.working.noise import is_uneven, noise_sd
from skpd_cli.model.working.transforms import ResidualShape, transformed

_CLOSER = 0.8  # ranks are taken only if they leave at most this share of the departure from normality
_LEFT_BY_BLOCKS = 0.05  # blocks miss part of a region, and so leave a departure up to that of a skewness of 0.55


@dataclass(frozen=True)
class Choice:
    """What was chosen for an outcome. The defaults change nothing."""

    transform: str = "none"
    knots: tuple[int, ...] = ()  # of the spline of each covariate column, 0 being a line; empty if all are lines
    uneven_noise: bool = False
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
            adjusted = Sample(design, sample.weights)
            design = design.with_noise(noise_sd(adjusted.whiten(y), adjusted, sample.design.covariates))
        return cls(choice, settings, design, y)

    def residuals(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Of a continuous outcome without the images, each divided by its noise's SD."""
        residuals = Sample(self.design, weights).whiten(self.y)
        return residuals if self.design.noise_sd is None else residuals / self.design.noise_sd

    def procedure(self, original: Procedure) -> Procedure:
        if self.design is original.design and self.settings == original.settings:
            return original
        return replace(original, settings=self.settings, design=self.design, shared=original)


@dataclass(frozen=True)
class Search:
    """One run of the procedure on the working model."""

    working: WorkingOutcome
    procedure: Procedure
    result: Result

    @classmethod
    def run(cls, original: Procedure, y: np.ndarray, paths: bool = True) -> "Search":
        working = WorkingOutcome.of(original.settings, original.sample, y)
        procedure = working.procedure(original)
        return cls(working, procedure, procedure.run(working.y, paths=paths))

    @property
    def y(self) -> np.ndarray:
        return self.working.y

    def for_regions(self, original: Procedure, y: np.ndarray) -> "Search":
        """The same candidates, with the working model on which their extents and specificity are judged.

        A lesion that few subjects have skews even a normal score, and normal scores would blunt just those subjects.
        So where the candidates account for the skew, the outcome goes back to its own scale.
        """
        regions = self.result.regions
        if regions is None or original.settings.transform != "auto" or self.working.choice.transform == "none":
            return self
        working = WorkingOutcome.of(replace(original.settings, transform="none"), original.sample, y)
        outcome = Gaussian(y, Sample(working.design))
        shape = ResidualShape.of(outcome.residual(outcome.refit(regions.contributions)))
        if not (shape.is_normal(original.sample.n) or shape.departure < _LEFT_BY_BLOCKS):
            return self
        working = replace(working, settings=self.working.settings)
        return Search(working, working.procedure(original), self.result)

    def in_own_units(self, original: Problem, y: np.ndarray) -> tuple[Result, float]:
        """The result for `y` itself and lines in the covariates, and the one factor on its coefficients that gives."""
        choice = self.working.choice
        result = self.result
        if choice.transform == "none" and not choice.knots and self.working.settings == original.settings:
            return result, 1.0
        outcome = original.outcome(y)
        fit = outcome.null
        factor = 1.0
        if result.maps is not None:
            fit = outcome.refit(mean_contribution(original.contributions(result.terms))[None])
            factor = float(fit.coef[0])
        gamma, eta, baseline = original.with_covariates_back(y, outcome, fit)
        terms = [terms.times(factor) for terms in result.terms]
        return replace(result, terms=terms, gamma=gamma, eta=eta, baseline=baseline), factor


def _choose(settings: Settings, sample: Sample, y: np.ndarray) -> Choice:
    """Normal scores, if the residuals are far from normal and those of the normal scores are closer."""
    if settings.transform != "auto":
        return _for_covariates(settings, sample, y, settings.transform)

    def shape_under(choice: Choice) -> ResidualShape:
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
    design = sample.design
    if not (settings.flexible_covariates and design.covariates.size):
        return Choice(transform)
    family = family_named(settings.family)
    knots = choose_knots(family(transformed(y, transform, sample), sample), design.covariates)
    choice = Choice(transform, knots if any(knots) else ())
    if not family.least_squares or design.paired:  # their draws keep each subject's noise as it is
        return choice
    curved = WorkingOutcome.of(settings, sample, y, choice)
    adjusted = Sample(curved.design, sample.weights)
    return replace(choice, uneven_noise=is_uneven(adjusted.whiten(curved.y), adjusted, design.covariates))
