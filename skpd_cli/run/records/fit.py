"""`fit.json`."""

from dataclasses import asdict, dataclass, fields, replace
from math import isclose
from typing import Annotated, Any, Self

import numpy as np
from msgspec import Meta

from skpd_cli.inference.differences import Difference
from skpd_cli.inference.named import NamedSet, NamedSignal
from skpd_cli.kronecker.settings import Options, Settings
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.families.base import Family, Words
from skpd_cli.outcomes.sample import Sample
from skpd_cli.outcomes.working import Choice, WorkingOutcome
from skpd_cli.regions.region import Region
from skpd_cli.run.record import Record, plain
from skpd_cli.run.records.cohort import SurfaceRecord
from skpd_cli.system.fields import Count, Interval, optional
from skpd_cli.system.files import fingerprint

MEND_FIT = "Run `skpd fit --force` with the original options. Its tests are kept if it comes out the same."
_FOLD_KEYS = ("cv", "cv_repeats", "cv_by")


@dataclass(frozen=True)
class Folds:
    """How accuracy is measured: in `count` folds, 0 being not at all; at random, or by a column's `key` of strata."""

    count: int
    repeats: int = 1
    by: str | None = None
    key: str | None = None


@dataclass(frozen=True)
class Questions:
    """What is asked beside the regions: `--named` and `--by`, each with a fingerprint of its content."""

    named: list[str] | None = optional()
    named_key: str | None = optional()
    by: str | None = optional()
    by_key: str | None = optional()


@dataclass(frozen=True)
class FoldAccuracy:
    """In one stratum of `--cv-by`. There is none if all its subjects have the same outcome."""

    level: str
    n: Count
    accuracy: float | None


@dataclass(frozen=True)
class Accuracy:
    """A fit's held-out accuracy, in its family's measure."""

    value: float
    interval: Interval | None
    covariates: float | None  # Of the covariates alone. A measure without it counts only what lies beyond them.
    background: float | None
    both: float | None
    both_interval: Interval | None
    gain: float | None
    gain_interval: Interval | None

    @property
    def shows_gain(self) -> bool:
        """Whether the interval of what the images add, in the fullest model, lies above zero."""
        bounds = (self.both_interval or self.interval) if self.covariates is None else self.gain_interval
        return bounds is not None and bounds[0] > 0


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
    procedure: str | None = optional()  # "posterior", or "blocks" for a model without one; no name before format 4
    transform: str = "none"  # the scale on which SKPD was run
    working_model: Choice | None = optional()
    curved: list[str] | None = optional()  # the covariates that have a spline
    paired: bool | None = optional()
    lesions: bool | None = optional()
    surface: SurfaceRecord | None = optional()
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
    cv_auc_gain: float | None = optional()  # of the fullest model, over the covariates alone
    cv_auc_gain_interval: Interval | None = optional()
    cv_each: list[float] | None = optional()  # `cv_r2` or `cv_auc` of each repeat, if there are several
    cv_folds: list[FoldAccuracy] | None = optional()
    statistic: float
    regions: list[Region]
    questions: Questions | None = optional()
    named: list[NamedSignal] | None = optional()
    named_sets: list[NamedSet] | None = optional()
    by_level: list[Difference] | None = optional()  # the regions' and then the named signals'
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
    chains_agree: bool | None = optional()
    warnings: list[str]
    command: list[str]
    versions: dict[str, str]
    as_written: dict[str, Any] | None = optional()  # the file of an earlier format, which has keys that these lack

    def __post_init__(self) -> None:
        if [region.region for region in self.regions] != list(range(1, self.n_regions + 1)):
            raise ValueError("its regions are not numbered from 1 to n_regions")
        chosen = ("preset", "block", "criterion", "activation", "family", "transform")
        Options(**{name: getattr(self.settings, name) for name in chosen}).check()

    @classmethod
    def migrate(cls, document: dict[str, Any]) -> dict[str, Any]:
        settings = document.get("settings")
        return document | {name: settings.get(name) for name in _FOLD_KEYS} if isinstance(settings, dict) else document

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Self:
        record = super().from_json(document)
        return record if record.procedure else replace(record, as_written=document)

    def to_json(self) -> dict[str, Any]:
        if self.as_written is not None:
            return self.as_written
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

    @property
    def has_background(self) -> bool:
        return self.settings.solver.has_posterior and self.format_version > 1

    def working(self, y: np.ndarray, sample: Sample) -> WorkingOutcome:
        """The working model as it was chosen."""
        return WorkingOutcome.of(self.settings.family, sample, y, self.working_model or Choice())

    @property
    def flips(self) -> bool:
        """Whether its null draws change the residuals' signs and permute nothing."""
        return bool(self.working_model and self.working_model.uneven_images)

    @property
    def words(self) -> Words:
        return self.family.words(self.outcome, self.classes or ())

    @property
    def accuracy(self) -> Accuracy | None:
        endings = ("", "_interval", "_covariates", "_background", "_both", "_both_interval", "_gain", "_gain_interval")
        values: list[Any] = [getattr(self, f"cv_{self.family.measure}{ending}", None) for ending in endings]
        return None if values[0] is None else Accuracy(*values)

    @property
    def tests_specificity(self) -> bool:
        return self.has_background and all(region.specific_statistic is not None for region in self.regions)

    @staticmethod
    def make_key(cohort: str, settings: Settings, folds: Folds, questions: Questions | None = None) -> str:
        """A setting at its default is left out, so that adding one changes no earlier fit's key."""
        defaults = {field.name: field.default for field in fields(settings)}
        chosen = {name: value for name, value in asdict(settings).items() if value != defaults[name]}
        further = [plain(questions)] if questions else []
        return fingerprint(cohort, chosen, folds.count if folds == Folds(folds.count) else plain(folds), *further)

    def differences(self, settings: Settings, folds: Folds, questions: Questions | None = None) -> list[str]:
        """The names of the settings that this fit has otherwise."""
        names = [name for name, value in asdict(settings).items() if getattr(self.settings, name) != value]
        old = self.folds
        asked = self.questions or Questions()
        questions = questions or Questions()
        differ = {
            "cv": old.count != folds.count,
            "cv_repeats": old.repeats != folds.repeats,
            "cv_by": old.key != folds.key,
            "named": asked.named_key != questions.named_key,
            "by": asked.by_key != questions.by_key,
        }
        return names + [name for name in differ if differ[name]]

    def same_result(self, other: "FitRecord") -> bool:
        """But for rounding, as between two kinds of processor."""
        return (
            self.cohort == other.cohort
            and self.procedure == other.procedure
            and not self.differences(other.settings, other.folds, other.questions)
            and isclose(self.statistic, other.statistic, rel_tol=1e-5)
            and [region.voxels for region in self.regions] == [region.voxels for region in other.regions]
            and [region.chance for region in self.regions] == [region.chance for region in other.regions]
            and [signal.chance for signal in self.named or ()] == [signal.chance for signal in other.named or ()]
        )


@dataclass(frozen=True, kw_only=True)
class Derived(Record):
    """Made from one fit, and stale beside any other."""

    fit: str

    def suits(self, fit: FitRecord) -> bool:
        """Whether it lists all of the fit's regions, if it lists any."""
        return len(getattr(self, "regions", fit.regions)) == fit.n_regions
