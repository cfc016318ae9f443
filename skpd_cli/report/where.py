"""Where the regions are, in words: their areas, their other sides, and how they stand to the voxel-wise map."""

from collections.abc import Sequence

from skpd_cli.report.areas import areas_text
from skpd_cli.run.records.derived import AssociationSummary, RegionRow
from skpd_cli.run.results import Results

_OTHER_SIDE = {
    "adds": "The other side is involved as well",
    "smaller": "The other side is less involved",
    "undecided": "This cohort cannot tell whether the other side is involved",
}


def where(results: Results, row: RegionRow) -> str:
    """Empty if there is nothing to say."""
    return " ".join(filter(None, [_areas(results, row), other_side_sentence(results, row)]))


def other_side_sentence(results: Results, row: RegionRow) -> str | None:
    if row.other_side not in _OTHER_SIDE:
        return None
    if row.tested_with:
        return f"This and region {row.tested_with} are the two sides of one region, and were tested as one."
    counterpart = results.fit.regions[row.region - 1].counterpart
    named = f" (region {counterpart})" if counterpart and row.other_side == "adds" else ""
    return f"{_OTHER_SIDE[row.other_side]}{named}."


def association_sentence(summary: AssociationSummary | None, regions: Sequence[RegionRow]) -> str | None:
    if summary is None:
        return None
    level = f"at a family-wise p ≤ {summary.alpha:g}"
    if not summary.n_voxels:
        return f"In the voxel-wise map, no voxel passes {level}."
    text = f"In the voxel-wise map, {summary.n_voxels:,} {'voxel passes' if summary.n_voxels == 1 else 'voxels pass'}"
    if not regions:
        return f"{text} {level}."
    text = f"{text} {level}, and {summary.share_inside:.0%} of those lie in the regions."
    if summary.share_explained is None:
        return text
    text += f" The regions account for {summary.share_explained:.0%}: with them as covariates, those no longer pass."
    if any(row.status != "specific" for row in regions):
        text += " A candidate that only stands in for a widely spread signal would do that too."
    return text


def _areas(results: Results, row: RegionRow) -> str | None:
    if results.anatomy is None:
        return None
    chances = results.anatomy.regions[row.region - 1].probabilities
    return f"Mostly in: {areas_text(chances)}." if chances else None
