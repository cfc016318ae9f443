"""What `fit.json` said before format 4 and says no longer."""

from dataclasses import dataclass

import msgspec

from skpd_cli.kronecker.settings import Settings
from skpd_cli.kronecker.solvers.base import Solver
from skpd_cli.kronecker.solvers.path import PathSolver, PlainPathSolver
from skpd_cli.legacy.p_values import Elimination, Mirror, Observed
from skpd_cli.outcomes.working import Choice
from skpd_cli.run.records.fit import FitRecord


class UnscaledPathSolver(PathSolver):
    standardises = False


@dataclass(frozen=True)
class ReleasedSettings(Settings):
    background: bool = False  # whether it was fitted, and the regions tested against it; not in format 1
    flexible_covariates: bool = False  # whether curves in them and uneven noise were allowed for; from format 3
    further_regions: bool = False  # whether windows and mirror images could add regions; from format 3

    @property
    def solver(self) -> Solver:
        solver = super().solver
        if not solver.has_posterior:
            return solver
        return UnscaledPathSolver(self) if self.background else PlainPathSolver(self)


@dataclass(frozen=True)
class ReleasedRegion:
    specific_step: int | None = None  # the round of the test of specificity that eliminates it, from 1
    mirror_statistic: float | None = None  # the z of its mirror image beside it
    sides_statistic: float | None = None  # the z of its effect less its mirror image's


@dataclass(frozen=True)
class ReleasedFit:
    settings: ReleasedSettings
    regions: list[ReleasedRegion]
    working_model_for_regions: Choice | None = None  # if the regions came from another than the global test did
    lambda_relaxed: float | None = None  # the λ of the regions, if the tuned one kept none

    @classmethod
    def of(cls, fit: FitRecord) -> "ReleasedFit":
        return msgspec.convert(fit.to_json(), cls)

    def observed(self, fit: FitRecord) -> Observed:
        rounds = sorted((region.specific_step, k) for k, region in enumerate(self.regions) if region.specific_step)
        eliminations = [Elimination(k, fit.regions[k].specific_statistic or 0.0) for _, k in rounds]
        mirrors = [
            Mirror(k, region.counterpart - 1 if region.counterpart else None, adds, old.sides_statistic or 0.0)
            for k, (region, old) in enumerate(zip(fit.regions, self.regions, strict=True))
            if (adds := old.mirror_statistic) is not None
        ]
        return Observed([region.statistic for region in fit.regions], eliminations, mirrors)
