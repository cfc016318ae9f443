"""A region, from the posterior to `fit.json` and the table."""

from dataclasses import dataclass

from skpd_cli.system.fields import Interval, optional


@dataclass(frozen=True, kw_only=True)
class Region:
    """Regions are numbered from 1. Intervals are 95%. None stands for what does not apply to this one."""

    region: int
    x: float
    y: float
    z: float
    volume_mm3: float | None  # none on a surface
    sign: int
    stability: float | None  # the share of SKPD's grids that chose it, if it is one of SKPD's candidates
    statistic: float  # of `p_fwe`
    voxels: int
    peak_voxel: list[int]
    hemisphere: str | None = optional()  # on a surface, "L" or "R"
    vertex: int | None = optional()  # the peak's number in that hemisphere, from 0
    area_mm2: float | None = optional()
    area_mm2_interval: Interval | None = optional()
    chance: float | None = optional()  # that a true region of its sign overlaps its mask
    extent: str | None = optional()  # the shape that most of its draws have: "ellipsoid" or "blocks"
    volume_mm3_interval: Interval | None = optional()
    specific_statistic: float | None = optional()  # of `p_specific`
    effect: float | None = optional()  # the change in the outcome for one SD of its mean, or the odds ratio
    effect_interval: Interval | None = optional()
    variance_added: float | None = optional()
    variance_added_interval: Interval | None = optional()
    n_affected: int | None = optional()  # for lesions, the subjects with damage in it
    rests_on: list[str] | None = optional()  # the few subjects, or groups, without whom it is gone
    has_other_side: bool | None = optional()  # whether it lies off the midline, in a space that has one
    counterpart: int | None = optional()  # the region of its sign that lies at its mirror image
    two_sided: bool | None = optional()  # whether that and this are the two sides of one region, and tested as one
    chance_smaller: float | None = optional()  # that its mirror image has a smaller effect, or none

    @property
    def is_candidate(self) -> bool:
        """Whether SKPD found it."""
        return self.stability is not None
