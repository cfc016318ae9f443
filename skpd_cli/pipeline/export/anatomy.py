"""The regions' names in an atlas, and `areas.tsv`."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.space import Space
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.export.request import ExportRequest
from skpd_cli.report.areas import area_probabilities
from skpd_cli.report.atlas import Atlas, label_text, load_atlas, shipped_atlas
from skpd_cli.report.parcellation import load_parcellation
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.records.derived import AnatomyRecord, RegionAnatomy
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.tables import write_table


def chosen_atlas(request: ExportRequest, cohort: Cohort) -> Atlas | None:
    """That of `--atlas`, or else the one that ships for the cohort's space, if there is one."""
    cortex = cohort.recipe.cortex
    if cortex is not None:
        return load_parcellation(request.atlas, cortex)
    if request.atlas is not None:
        return load_atlas(request.atlas, request.atlas_labels and Path(request.atlas_labels))
    return shipped_atlas() if request.takes_for_mni(cohort) else None


def name_regions(fit: FitRecord, atlas: Atlas, arrays: Mapping[str, np.ndarray], space: Space) -> AnatomyRecord:
    """`arrays` are those of `model.npz`."""
    edition = edition_of(fit)
    regions = []
    for label in range(1, fit.n_regions + 1):
        mask = arrays["labels"] == label
        shares = atlas.shares(mask, space)
        chances = area_probabilities(atlas, space, mask, edition.drawn_outlines(arrays, label))
        regions.append(
            RegionAnatomy(region=label, label=label_text(shares), shares=dict(shares), probabilities=chances)
        )
    doubt = None if atlas.is_shipped else atlas.side_doubt()
    return AnatomyRecord(fit=fit.fingerprint, atlas=atlas.name, doubt=doubt, regions=regions)


def write_areas(path: Path, anatomy: AnatomyRecord, labels: Collection[int]) -> None:
    """Names that an earlier release stored have no probabilities."""
    rows = []
    for region in anatomy.regions:
        if region.region not in labels:
            continue
        chances = region.probabilities
        for area in (chances or {}) | region.shares:
            probability = None if chances is None else round(chances.get(area, 0.0), 4)
            overlap = round(region.shares.get(area, 0.0), 4)
            rows.append({"region": region.region, "area": area, "probability": probability, "overlap": overlap})
    write_table(path, ["region", "area", "probability", "overlap"], rows)
