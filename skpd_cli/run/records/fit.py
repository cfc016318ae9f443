"""`fit.json`."""

from dataclasses import asdict, dataclass, fields
from math import isclose
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from skpd_cli.inference.p_values import Elimination, Mirror, Observed
from skpd_cli.model.families import family_named
from skpd_cli.model.families.base import Family, Words
from skpd_cli.model.sample import Sample
from skpd_cli.model.settings import Options, Settings
from skpd_cli.model.working.outcome import Choice, WorkingOutcome
from skpd_cli.run.record import Count, Interval, Record, optional, plain
from skpd_cli.system.files import fingerprint

MEND_FIT = "Run `skpd fit --force` with the original options. Its tests are kept if it comes out the same."
_FOLD_KEYS = ("cv", "cv_repeats", "cv_by")


@dataclass(frozen=True, kw_only=True)
class Region:
    region: int
    x: float
    y: float
    z: float
    volume_mm3: float
    sign: int
    stability: float
    statistic: float
    voxels: int
    peak_voxel: list[int]
    extent: str | None = optional()  # the name of its shape, with `--extent auto`
    volume_mm3_interval: Interval | None = optional()
    specific_step: int | None = optional()  # the round of the test of specificity that eliminates it, from 1
    specific_statistic: float | None = optional()
    effect: float | None = optional()  # the change in the outcome for one SD of its mean, or the odds ratio
    effect_interval: Interval | None = optional()
    variance_added: float | None = optional()
    variance_added_interval: Interval | None = optional()
    n_affected: int | None = optional()  # for lesions, the subjects with damage in it
    rests_on: list[str] | None = optional()  # the few subjects, or groups, without whom it is gone
    mirror_of: int | None = optional()  # the region whose mirror image would have led to it
    counterpart: int | None = optional()  # the region that lies at its mirror image
    mirror_statistic: float | None = optional()  # the z of its mirror image beside it
    sides_statistic: float | None = optional()  # the z of its effect less its mirror image's


@dataclass(frozen=True)
class Folds:
    """How accuracy is measured: in `count` folds, 0 being not at all; at random, or by a column's `key` of strata."""

    count: int
    repeats: int = 1
    by: str | None = None
    key: str | None = None


@dataclass(frozen=True)
class Accuracy:
    """A fit's held-out accuracy, in its family's measure."""

    value: float
    interval: Interval | None
    covariates: float | None  # Of the covariates alone. A measure without it counts only what lies beyond them.
    background: float | None
    both: float | None


@dataclass(frozen=True, kw_only=True)
class FitRecord(Record):
    """`fit.json`"""

    remedy = MEND_FIT

    key: str  # of what was asked for
    fingerprint: str  # Of that and what came out. Tests and exports name their fit by it.
    cohort: str
    outcome: str
    classes: Annotated[list[str], Meta(min_length=2, max_length=2)] | None
    covariates: list[str]
    n_subjects: Count
    n_regions: Count
    transform: str = "none"  # the scale on which regions were sought
    working_model: Choice | None = optional()
    working_model_for_regions: Choice | None = optional()  # if the regions come from another
    lambda_relaxed: float | None = optional()  # the λ of the regions, if the tuned one kept none
    curved: list[str] | None = optional()  # the covariates that have a spline
    paired: bool | None = optional()
    lesions: bool | None = optional()
    design_advice: str | None = optional()  # a warning that `skpd permute` repeats
    cv_r2: float | None = None
    cv_auc: float | None = None
    cv_r2_total: float | None = optional()
    cv_auc_covariates: float | None = optional()
    cv_r2_background: float | None = None
    cv_r2_both: float | None = None
    cv_auc_background: float | None = None
    cv_auc_both: float | None = None
    cv_r2_interval: Interval | None = optional()
    cv_r2_background_interval: Interval | None = optional()
    cv_r2_both_interval: Interval | None = optional()
    cv_auc_interval: Interval | None = optional()
    cv_auc_background_interval: Interval | None = optional()
    cv_auc_both_interval: Interval | None = optional()
    cv_each: list[float] | None = optional()  # `cv_r2` or `cv_auc` of each repeat, if there are several
    statistic: float
    regions: list[Region]
    rank: Count
    combination: str
    whole_blocks: bool
    lambda_: list[float]
    settings: Settings
    cv: Count
    cv_repeats: int | None = optional()
    cv_by: str | None = optional()  # in the file, these three are among the settings
    cv_by_key: str | None = optional()
    has_scores: bool | None = optional()  # whether `scores.tsv` was written
    converged: bool
    warnings: list[str]
    command: list[str]
    versions: dict[str, str]

    def __post_init__(self) -> None:
        if [region.region for region in self.regions] != list(range(1, self.n_regions + 1)):
            raise ValueError("its regions are not numbered from 1 to n_regions")
        chosen = ("preset", "block", "criterion", "activation", "family", "transform")
        Options(**{name: getattr(self.settings, name) for name in chosen}).check()

    @classmethod
    def migrate(cls, document: dict[str, Any]) -> dict[str, Any]:
        settings = document.get("settings")
        return document | {name: settings.get(name) for name in _FOLD_KEYS} if isinstance(settings, dict) else document

    def to_json(self) -> dict[str, Any]:
        document = plain(self)
        document["settings"] |= {name: document.pop(name) for name in _FOLD_KEYS if name in document}
        return document

    @property
    def folds(self) -> Folds:
        return Folds(self.cv, self.cv_repeats or 1, self.cv_by, self.cv_by_key)

    @property
    def has_effects(self) -> bool:
        return self.has_scores is not None

    @property
    def has_probability(self) -> bool:
        return self.settings.extent == "auto"

    @property
    def family(self) -> Family:
        return family_named(self.settings.family)

    def working(self, y: np.ndarray, sample: Sample, for_regions: bool = False) -> WorkingOutcome:
        """The working model as it was chosen. Before format 3 it is the outcome itself."""
        choice = self.working_model_for_regions if for_regions else None
        return WorkingOutcome.of(self.settings, sample, y, choice or self.working_model or Choice())

    @property
    def words(self) -> Words:
        return self.family.words(self.outcome, self.classes or ())

    @property
    def accuracy(self) -> Accuracy | None:
        endings = ("", "_interval", "_covariates", "_background", "_both")
        values: list[Any] = [getattr(self, f"cv_{self.family.measure}{ending}", None) for ending in endings]
        return None if values[0] is None else Accuracy(*values)

    @property
    def observed(self) -> Observed:
        rounds = sorted((region.specific_step, k) for k, region in enumerate(self.regions) if region.specific_step)
        eliminations = [Elimination(k, self.regions[k].specific_statistic or 0.0) for _, k in rounds]
        mirrors = [
            Mirror(k, region.counterpart - 1 if region.counterpart else None, adds, region.sides_statistic or 0.0)
            for k, region in enumerate(self.regions)
            if (adds := region.mirror_statistic) is not None
        ]
        return Observed(self.statistic, [region.statistic for region in self.regions], eliminations, mirrors=mirrors)

    @property
    def tests_specificity(self) -> bool:
        return self.settings.background and all(region.specific_step for region in self.regions)

    @staticmethod
    def make_key(cohort: str, settings: Settings, folds: Folds) -> str:
        """A setting at its default is left out, so that adding one changes no earlier fit's key."""
        defaults = {field.name: field.default for field in fields(settings)}
        chosen = {name: value for name, value in asdict(settings).items() if value != defaults[name]}
        return fingerprint(cohort, chosen, folds.count if folds == Folds(folds.count) else plain(folds))

    def differences(self, settings: Settings, folds: Folds) -> list[str]:
        """The names of the settings that this fit has otherwise."""
        names = [name for name, value in asdict(settings).items() if getattr(self.settings, name) != value]
        old = self.folds
        differ = old.count != folds.count, old.repeats != folds.repeats, old.key != folds.key
        return names + [name for name, changed in zip(_FOLD_KEYS, differ, strict=True) if changed]

    def same_result(self, other: "FitRecord") -> bool:
        """But for rounding, as between two kinds of processor."""
        return (
            self.cohort == other.cohort
            and not self.differences(other.settings, other.folds)
            and isclose(self.statistic, other.statistic, rel_tol=1e-5)
            and [region.voxels for region in self.regions] == [region.voxels for region in other.regions]
            and [region.specific_step for region in self.regions] == [region.specific_step for region in other.regions]
        )


@dataclass(frozen=True, kw_only=True)
class Derived(Record):
    """Made from one fit, and stale beside any other."""

    fit: str

    def suits(self, fit: FitRecord) -> bool:
        """Whether it lists all of the fit's regions, if it lists any."""
        return len(getattr(self, "regions", fit.regions)) == fit.n_regions
