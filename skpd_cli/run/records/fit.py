"""`fit.json`."""

from dataclasses import dataclass, fields
from math import isclose
from typing import Annotated, Any

from msgspec import Meta

from skpd_cli.model.settings import Options, Settings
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
    extent: str | None = optional()
    """What describes it, with `--extent auto`: "ellipsoids" or "blocks"."""
    volume_mm3_interval: Interval | None = optional()
    specific_step: int | None = optional()
    """When the test of specificity sets it aside, from 1, and its statistic then."""
    specific_statistic: float | None = optional()
    effect: float | None = optional()
    """The change in the outcome for one SD of its mean; for two classes, the odds ratio."""
    effect_interval: Interval | None = optional()
    variance_added: float | None = optional()
    variance_added_interval: Interval | None = optional()


@dataclass(frozen=True)
class Folds:
    """How accuracy is measured: in `count` folds, 0 being not at all; at random, or by a column's `key` of groups."""

    count: int
    repeats: int = 1
    by: str | None = None
    key: str | None = None


@dataclass(frozen=True, kw_only=True)
class FitRecord(Record):
    """`fit.json`"""

    remedy = MEND_FIT

    key: str
    """Of what was asked for."""
    fingerprint: str
    """Of that and what came out. Tests and exports name their fit by it."""
    cohort: str
    outcome: str
    classes: Annotated[list[str], Meta(min_length=2, max_length=2)] | None
    covariates: list[str]
    n_subjects: Count
    n_regions: Count
    cv_r2: float | None
    cv_auc: float | None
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
    cv_each: list[float] | None = optional()
    """`cv_r2` or `cv_auc` of each repeat, if there are several."""
    statistic: float
    regions: list[Region]
    rank: Count
    combination: str
    whole_blocks: bool
    lambda_: list[float]
    settings: Settings
    cv: Count
    cv_repeats: int | None = optional()
    cv_by: str | None = optional()
    """In the file, these three are among the settings."""
    cv_by_key: str | None = optional()
    has_scores: bool | None = optional()
    """Whether `scores.tsv` was written."""
    converged: bool
    warnings: list[str]
    command: list[str]
    versions: dict[str, str]

    def __post_init__(self) -> None:
        if [region.region for region in self.regions] != list(range(1, self.n_regions + 1)):
            raise ValueError("its regions are not numbered from 1 to n_regions")
        own = self.settings
        Options(
            preset=own.preset, block=own.block, criterion=own.criterion, activation=own.activation, family=own.family
        ).check()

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
    def elimination(self) -> list[Region]:
        """The regions in the order that the test of specificity sets them aside."""
        return sorted((own for own in self.regions if own.specific_step), key=lambda own: own.specific_step or 0)

    @property
    def tests_specificity(self) -> bool:
        return self.settings.background and len(self.elimination) == self.n_regions

    @staticmethod
    def make_key(cohort: str, settings: Settings, folds: Folds) -> str:
        """A setting at its default is left out, so that adding one changes no earlier fit's key."""
        chosen = {own.name: getattr(settings, own.name) for own in fields(settings)}
        defaults = {own.name for own in fields(settings) if chosen[own.name] == own.default}
        cv = folds.count if folds == Folds(folds.count) else plain(folds)
        return fingerprint(cohort, {name: value for name, value in chosen.items() if name not in defaults}, cv)

    def differences(self, settings: Settings, folds: Folds) -> list[str]:
        """The names of the settings that this fit has otherwise."""
        names = [
            own.name for own in fields(settings) if getattr(self.settings, own.name) != getattr(settings, own.name)
        ]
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
            and [region.region for region in self.elimination] == [region.region for region in other.elimination]
        )


@dataclass(frozen=True, kw_only=True)
class Derived(Record):
    """Made from one fit, and stale beside any other."""

    fit: str

    def suits(self, fit: FitRecord) -> bool:
        """Whether it has what it should for each of the fit's regions."""
        return True
