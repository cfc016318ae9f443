"""The voxel-wise association map of a run, and its p-values."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skpd_cli.cohort.store.scanning import read_once
from skpd_cli.inference.association import t_maps, t_maps_of_cells
from skpd_cli.inference.voxelwise import corrected_p
from skpd_cli.pipeline.voxels import strips_of
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.records.derived import AssociationSummary
from skpd_cli.run.results import Results
from skpd_cli.system.errors import DamagedError
from skpd_cli.system.parallel import single_blas_thread


@dataclass(frozen=True)
class Association:
    """All are None if the images are gone, and all but `t` before `skpd permute`."""

    t: np.ndarray | None = None
    logp: np.ndarray | None = None
    passed: np.ndarray | None = None
    summary: AssociationSummary | None = None


def association_map(
    cohort: Cohort, results: Results, labels: np.ndarray, means: np.ndarray | None, jobs: int, notes: list[str]
) -> Association:
    """`labels` and the (regions, n) `means` are those of the regions that are exported."""
    try:
        t, beside_regions = _t_maps(cohort, results, means, jobs)
    except DamagedError as error:
        notes.append(f"The voxel-wise association map is left out. {error}")
        return Association()
    test = results.permutation
    if test is None or test.association is None:
        return Association(t)
    if test.association.unit != cohort.map_unit:
        notes.append(
            f"The voxel-wise map was tested on {test.association.unit}, but the store now has {cohort.map_unit}. Run "
            "`skpd permute` again for its p-values."
        )
        return Association(t)
    p = corrected_p(t, test.association.null_max)
    passed = (p <= test.level) & (t != 0)
    inside = explained = None
    if passed.any():
        inside = float((labels[passed] > 0).mean())
    if passed.any() and means is not None:
        explained = float((corrected_p(beside_regions[passed], test.association.null_max) > test.level).mean())
    summary = AssociationSummary(
        alpha=test.level, n_voxels=int(passed.sum()), share_inside=inside, share_explained=explained
    )
    return Association(t, np.log10(1 / p), passed, summary)


def _t_maps(cohort: Cohort, results: Results, means: np.ndarray | None, jobs: int) -> np.ndarray:
    settings = results.fit.settings
    working = results.fit.working(cohort.response(settings.family), cohort.sample)
    sample = working.image_sample(lambda: cohort.cells(settings.cell).values)
    with single_blas_thread():
        if cohort.store.cells_only:
            return t_maps_of_cells(cohort.cells(settings.cell), working.y, sample, means, jobs)
        strips = strips_of(cohort, sample)
        images: Any = strips.images
        return t_maps(strips, working.y, sample, means, jobs, partial(read_once, images))
