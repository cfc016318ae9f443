"""The results of permutations: `permutation.json` and `redetection.json`."""

from dataclasses import dataclass, replace
from typing import Self

from skpd_cli.run.record import Count, Interval, optional
from skpd_cli.run.records.fit import Derived, FitRecord
from skpd_cli.system.files import fingerprint

DEFAULT_ALPHA = 0.05


@dataclass(frozen=True)
class Series:
    """All that decides the result of permutation i."""

    fit: str
    method: str
    seed: int
    within: str | None
    groups: str | None
    """A fingerprint of who is in which stratum of `within`."""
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
