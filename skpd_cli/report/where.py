"""Where the regions are, in words: their areas, their other sides, and how they stand to the voxel-wise map."""

import re
from collections import defaultdict

from skpd_cli.report.areas import areas_text, likely_areas
from skpd_cli.report.atlas import UNLABELLED
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.derived import ExportRecord, RegionRow
from skpd_cli.run.results import Results
from skpd_cli.system.errors import plural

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


def area_name(results: Results, region: int, most: int = 2) -> str:
    """As in `left putamen or left insula`. Empty without an atlas, or outside it."""
    if results.anatomy is None:
        return ""
    anatomy = results.anatomy.regions[region - 1]
    chances = anatomy.probabilities or anatomy.shares
    is_central = {"left", "right"} <= {area.split()[0] for area in likely_areas(chances)}
    if is_central:  # neither side's name would be fair
        sideless: dict[str, float] = defaultdict(float)
        for area, chance in chances.items():
            sideless[re.sub("^(left|right) ", "", area)] += chance
        chances = sideless
    areas = likely_areas(chances)
    named = [area for area in areas if area != UNLABELLED]
    shown = named[:most]
    return " or ".join(shown + ["nearby"] * (0 < len(shown) < len(areas))) + ", at the midline" * is_central


def association_sentence(export: ExportRecord, cohort: CohortRecord) -> str | None:
    summary = export.association
    if summary is None:
        return None
    one, several = ("vertex", "vertices") if cohort.surface else ("voxel", "voxels")
    count = summary.n_voxels
    passing = f"{count:,} {several} pass" if count > 1 else f"{count or 'no'} {one} passes"
    sentences = [f"In the {one}-wise map, {passing} at a family-wise p ≤ {summary.alpha:g}."]
    if count and export.regions:
        sentences.append(f"Of those, {summary.share_inside:.0%} lie inside the regions.")
    if count and export.regions and summary.share_explained is not None:
        still = 1 - summary.share_explained
        left = "none passes any more" if not still else f"{max(still, 0.01):.0%} still pass"
        sentences.append(f"With the regions' means as covariates, {left}.")
        if still < 1 - (summary.share_inside or 0):
            sentences.append("So those that drop out may pass only because they vary together with the regions.")
        if any(row.status != "specific" for row in export.regions):
            sentences.append("A candidate that only stands in for a widely spread signal would do that too.")
    if summary.n_clusters is not None:
        unit = "mm²" if cohort.surface else "mm³" if cohort.spatial else "voxels"
        clusters = f"{plural(summary.n_clusters, 'cluster')}, of {summary.cluster_size:,.0f} {unit} in all,"
        verb = "pass" if summary.n_clusters > 1 else "passes"
        sentences.append(f"By cluster mass, {clusters if summary.n_clusters else 'no cluster'} {verb}.")
    return " ".join(sentences)


def _areas(results: Results, row: RegionRow) -> str | None:
    if results.anatomy is None:
        return None
    chances = results.anatomy.regions[row.region - 1].probabilities
    return f"Mostly in: {areas_text(chances)}." if chances else None
