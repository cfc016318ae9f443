"""What `export` and `predict` make of a fit."""

from dataclasses import dataclass, field

from skpd_cli.run.record import Count, Interval, optional
from skpd_cli.run.records.fit import Derived, FitRecord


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

    @property
    def labels(self) -> list[int]:
        return [row.region for row in self.regions]

    @property
    def none_kept(self) -> str:
        return f"No {'specific' if self.specific else 'significant'} region"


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
