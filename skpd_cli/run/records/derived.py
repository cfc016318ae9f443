"""What is made from a fit: the results of permutations, and what `export` and `predict` write."""

from dataclasses import dataclass, field, replace
from typing import Self

from skpd_cli.inference.p_values import monte_carlo_interval
from skpd_cli.regions.region import Region
from skpd_cli.run.records.cohort import SurfaceRecord
from skpd_cli.run.records.fit import Derived
from skpd_cli.system.fields import Count, Interval, optional
from skpd_cli.system.files import fingerprint

DEFAULT_ALPHA = 0.05


@dataclass(frozen=True)
class Series:
    """All that decides the result of permutation i."""

    fit: str
    method: str
    seed: int
    within: str | None
    groups: str | None  # a fingerprint of who is in which stratum of `within`
    sampler: str | None = optional()
    """The sampler "keyed" ties the draws to the IDs. Series on fits of formats 1 to 3 may have others."""

    @property
    def key(self) -> str:
        return fingerprint(self.fit, self.method, self.seed, self.groups, *filter(None, [self.sampler]))[:12]


@dataclass(frozen=True, kw_only=True)
class SeriesResult(Derived):
    key: str  # the series of permutations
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
    other_side: str | None = optional()  # "adds", "smaller" or "undecided" at the verdict's level, or "n/a"
    p_mirror: float | None = optional()  # in format 3, that its mirror image adds nothing
    p_sides: float | None = optional()  # in format 3, that its mirror image has as large an effect

    @classmethod
    def of(cls, region: Region, p_fwe: float, p_specific: float | None, n: int) -> Self:
        """From `n` draws."""
        return cls(
            region=region.region,
            statistic=region.statistic,
            p_fwe=p_fwe,
            p_fwe_interval=monte_carlo_interval(p_fwe, n),
            p_specific=p_specific,
            p_specific_interval=None if p_specific is None else monte_carlo_interval(p_specific, n),
        )


@dataclass(frozen=True, kw_only=True)
class FurtherTests:
    """Of `--named` and `--by`. Each list goes by one in `fit.json`: `named`, `named_sets` or `by_level`."""

    p_fwe: list[float | None]
    p_specific: list[float | None]
    p_set: list[float | None]
    p_difference: list[float | None]
    nulls: dict[str, list[float]]  # "named", "named_specific" and "difference", as far as they apply


@dataclass(frozen=True)
class VoxelwiseNull:
    """Each permutation's largest |t| over the image's "voxels" or "cells", and its largest mass of a cluster."""

    unit: str
    null_max: list[float]
    null_mass: list[float] | None = optional()


@dataclass(frozen=True, kw_only=True)
class PermutationRecord(SeriesResult):
    """`permutation.json`"""

    remedy = "Run `skpd permute --force` with the original options; it reuses the finished permutations."

    statistic: float
    p_global: float
    p_global_interval: Interval
    verdict: str | None = optional()  # one of "none", "unlocated" and "located", at the level `alpha`
    alpha: float | None = optional()
    n_halves: int | None = optional()
    regions: list[RegionTest]
    null_max: list[float]
    null_specific: list[float] | None = optional()
    association: VoxelwiseNull | None = optional()
    further: FurtherTests | None = optional()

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


@dataclass(frozen=True, kw_only=True)
class RegionRedetection:
    region: int
    redetection_rate: float | None
    redetection_rate_interval: Interval | None


@dataclass(frozen=True, kw_only=True)
class RedetectionRecord(SeriesResult):
    """`redetection.json`"""

    remedy = "Run `skpd permute --method region --force` with the original options; it reuses the finished shuffles."

    regions: list[RegionRedetection]


@dataclass(frozen=True, kw_only=True)
class RegionAnatomy:
    region: int
    label: str
    shares: dict[str, float]
    probabilities: dict[str, float] | None = optional()  # that an area holds more of it than any other does


@dataclass(frozen=True, kw_only=True)
class AnatomyRecord(Derived):
    """`anatomy.json`"""

    remedy = "Run `skpd export` with the original --atlas, or delete the file."

    atlas: str
    doubt: str | None
    regions: list[RegionAnatomy]


@dataclass(frozen=True, kw_only=True)
class RegionRow:
    """A row of `regions.tsv`. The fields are its columns, in order."""

    region: int
    x: float
    y: float
    z: float
    volume_mm3: float | None
    sign: int
    stability: float | None
    p_fwe: float | None = optional()
    redetection_rate: float | None = optional()
    label: str | None = optional()
    p_specific: float | None = optional()
    replication: float | None = optional()
    volume_low: float | None = optional()
    volume_high: float | None = optional()
    status: str | None = optional()  # either "specific" or "candidate"
    effect: float | None = optional()
    effect_low: float | None = optional()
    effect_high: float | None = optional()
    variance_added: float | None = optional()
    variance_added_low: float | None = optional()
    variance_added_high: float | None = optional()
    n_affected: int | None = optional()
    other_side: str | None = optional()
    chance: float | None = optional()
    tested_with: int | None = optional()  # the other side of a region on both sides
    higher_in: str | None = optional()  # of two classes, the one whose images have the higher values there
    hemisphere: str | None = optional()
    vertex: int | None = optional()
    area_mm2: float | None = optional()
    area_low: float | None = optional()
    area_high: float | None = optional()


@dataclass(frozen=True, kw_only=True)
class PeakRow:
    """A row of `clusters.tsv`. The fields are its columns, in order."""

    cluster: int
    sign: int
    volume_mm3: float | None
    p_cluster: float
    x: float
    y: float
    z: float
    t: float
    p_fwe: float
    label: str | None
    mass: float
    hemisphere: str | None = optional()
    vertex: int | None = optional()
    area_mm2: float | None = optional()


@dataclass(frozen=True, kw_only=True)
class AssociationSummary:
    """The corrected voxel-wise map. The shares are None if no voxel passes."""

    alpha: float
    n_voxels: int
    share_inside: float | None  # of the voxels that pass, those in the exported regions
    share_explained: float | None  # those that no longer pass with the regions as covariates
    forming_t: float | None = optional()
    n_clusters: int | None = optional()  # that pass
    cluster_size: float | None = optional()  # theirs together: in mm³, mm² or voxels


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
    maps: list[str] = field(default_factory=list)  # the further images that were written, such as "probability"
    has_areas: bool | None = optional()
    tables: list[str] | None = optional()  # the further ones, such as "named"
    figures: list[str] | None = optional()
    surface: SurfaceRecord | None = optional()
    association: AssociationSummary | None = optional()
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
class NamedReplication:
    """Its effect alone. A signal that does not vary in one of the cohorts has only its name."""

    name: str
    effect: float | None = None
    effect_interval: Interval | None = None
    p: float | None = None
    p_fwe: float | None = None  # by Holm's steps, over the named signals
    same_sign: bool | None = None


@dataclass(frozen=True, kw_only=True)
class ReplicationRecord(Derived):
    """What `predict --replication` writes. It lies wherever the user says."""

    outcome: str
    n_subjects: Count
    n_scans: int | None = optional()  # if they are paired
    n_in_fit: Count  # image files that the fit itself used
    r2: float | None
    r2_interval: Interval | None
    auc: float | None
    auc_interval: Interval | None
    auc_covariates: float | None
    correlation: float | None
    regions: list[RegionReplication]
    named: list[NamedReplication] | None = optional()
