"""The JSON files of a run folder, a class for each. `record.py` says how they are read and extended."""

from dataclasses import dataclass, field, fields, replace
from math import isclose
from typing import Annotated, Any, Self

from msgspec import Meta

from skpd_cli.cohort.store import MEND_COHORT
from skpd_cli.cohort.tables.values import Rules
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.model.settings import Options, Settings
from skpd_cli.run.record import Record, optional, plain
from skpd_cli.system.files import fingerprint

MEND_FIT = "Run `skpd fit --force` with the original options. Its tests are kept if it comes out the same."
DEFAULT_ALPHA = 0.05
_FOLD_KEYS = ("cv", "cv_repeats", "cv_by")
Interval = Annotated[list[float], Meta(min_length=2, max_length=2)]
Count = Annotated[int, Meta(ge=0)]


@dataclass(frozen=True)
class Grid:
    shape: Annotated[list[Count], Meta(min_length=1)]
    affine: Annotated[list[Annotated[list[float], Meta(min_length=4, max_length=4)]], Meta(min_length=4, max_length=4)]


@dataclass(frozen=True)
class StoreLink:
    """The run folder that holds the images, from this one and from the root; and its `store_key`."""

    relative: str
    absolute: str
    key: str


@dataclass(frozen=True)
class Score:
    """One of several outcomes, with its run folder inside this one."""

    outcome: str
    folder: Annotated[str, Meta(pattern=r"^[^./][^/]*$")]
    variables_key: str


@dataclass(frozen=True, kw_only=True)
class CohortRecord(Record):
    """`cohort/cohort.json`"""

    remedy = MEND_COHORT

    fingerprint: str
    """Of the stored images, the grid and the variables: content alone."""
    images_key: str
    """The image files' stamp."""
    variables_key: str
    n_subjects: Count
    n_excluded: Count
    table: str
    resampled: bool
    adjust: str | None
    rules: Rules
    outcome: Variable
    covariates: list[Variable]
    input_grid: Grid
    grid: Grid
    spatial: bool
    normalize: str
    masked: bool
    images_digest: str
    """Of the images as stored."""
    flags: dict[str, list[str]]
    notes: list[str]
    sources_digest: str | None = optional()
    """Of the image files' bytes."""
    store: StoreLink | None = optional()
    scores: list[Score] | None = optional()
    """With these, the folder has no outcome of its own."""
    where: list[str] | None = optional()
    groups: str | None = optional()
    n_groups: int | None = optional()
    adjust_total: bool | None = optional()
    """If so, the total is the last of the covariates."""
    min_overlap: int | None = optional()
    lesions: bool | None = optional()

    @property
    def store_key(self) -> str:
        return fingerprint(self.images_digest, plain(self.grid), self.sources_digest)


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


@dataclass(frozen=True)
class Series:
    """All that decides the result of permutation i."""

    fit: str
    method: str
    seed: int
    within: str | None
    groups: str | None
    """A fingerprint of who is in which group."""
    sampler: str | None = optional()
    """Usually "keyed": tied to the IDs. On a fit of format 1, None, or "exact" for labels that are not swapped."""

    @property
    def key(self) -> str:
        return fingerprint(self.fit, self.method, self.seed, self.groups, *filter(None, [self.sampler]))[:12]


@dataclass(frozen=True, kw_only=True)
class SeriesResult(Derived):
    key: str
    """The series of permutations."""
    method: str
    seed: int
    within: str | None
    sampler: str | None = optional()
    n_permutations: Count
    n_unconverged: Count


@dataclass(frozen=True, kw_only=True)
class RegionTest:
    region: int
    statistic: float
    p_fwe: float
    p_fwe_interval: Interval
    p_specific: float | None = optional()
    p_specific_interval: Interval | None = optional()
    replication: float | None = optional()


@dataclass(frozen=True, kw_only=True)
class PermutationRecord(SeriesResult):
    """`permutation.json`"""

    remedy = "Run `skpd permute --force` with the original options; it reuses the finished permutations."

    statistic: float
    p_global: float
    p_global_interval: Interval
    verdict: str | None = optional()
    """One of "none", "unlocated" and "located", at the level `alpha`."""
    alpha: float | None = optional()
    n_halves: int | None = optional()
    regions: list[RegionTest]
    null_max: list[float]

    @property
    def level(self) -> float:
        return self.alpha or DEFAULT_ALPHA

    def is_specific(self, region: RegionTest) -> bool:
        return region.p_specific is not None and region.p_specific <= self.level

    def judged(self, alpha: float) -> Self:
        """With its verdict at that level."""
        at = replace(self, alpha=alpha)
        located = any(map(at.is_specific, self.regions))
        return replace(at, verdict="located" if located else "unlocated" if self.p_global <= alpha else "none")

    def suits(self, fit: FitRecord) -> bool:
        return len(self.regions) == fit.n_regions


@dataclass(frozen=True, kw_only=True)
class RegionRedetection:
    region: int
    redetection_rate: float
    redetection_rate_interval: Interval


@dataclass(frozen=True, kw_only=True)
class RedetectionRecord(SeriesResult):
    """`redetection.json`"""

    remedy = "Run `skpd permute --method region --force` with the original options; it reuses the finished shuffles."

    regions: list[RegionRedetection]

    def suits(self, fit: FitRecord) -> bool:
        return len(self.regions) == fit.n_regions


@dataclass(frozen=True, kw_only=True)
class RegionAnatomy:
    region: int
    label: str
    shares: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class AnatomyRecord(Derived):
    """`anatomy.json`"""

    remedy = "Run `skpd export` with the original --atlas, or delete the file."

    atlas: str
    doubt: str | None
    regions: list[RegionAnatomy]

    def suits(self, fit: FitRecord) -> bool:
        return len(self.regions) == fit.n_regions


@dataclass(frozen=True, kw_only=True)
class RegionRow:
    """A row of `regions.tsv`. The fields are its columns, in order."""

    region: int
    x: float
    y: float
    z: float
    volume_mm3: float
    sign: int
    stability: float
    p_fwe: float | None = optional()
    redetection_rate: float | None = optional()
    label: str | None = optional()
    p_specific: float | None = optional()
    replication: float | None = optional()
    volume_low: float | None = optional()
    volume_high: float | None = optional()
    status: str | None = optional()
    """Either "specific" or "candidate"."""
    effect: float | None = optional()
    effect_low: float | None = optional()
    effect_high: float | None = optional()
    variance_added: float | None = optional()
    variance_added_low: float | None = optional()
    variance_added_high: float | None = optional()


@dataclass(frozen=True, kw_only=True)
class ExportRecord(Derived):
    """`export/export.json`"""

    remedy = "Run `skpd export` again."

    space: str
    template: str | None
    atlas: str | None
    alpha: float | None
    specific: bool = False
    terms: list[int]
    maps: list[str] = field(default_factory=list)
    """Which of "probability", "association" and "overlap" were written."""
    n_regions: Count
    n_dropped: Count
    columns: list[str]
    regions: list[RegionRow]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class RegionReplication:
    region: int
    effect: float
    effect_interval: Interval
    p: float
    same_sign: bool


@dataclass(frozen=True, kw_only=True)
class ReplicationRecord(Derived):
    """What `predict --replication` writes. It lies wherever the user says."""

    outcome: str
    n_subjects: Count
    n_in_fit: Count
    """Image files that the fit itself used."""
    r2: float | None
    r2_interval: Interval | None
    auc: float | None
    auc_interval: Interval | None
    auc_covariates: float | None
    correlation: float | None
    regions: list[RegionReplication]
