"""The voxel-wise association map of a run, and its p-values."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skpd_cli.cohort.store.scanning import read_once
from skpd_cli.inference.association import t_maps, t_maps_of_cells
from skpd_cli.inference.clusters import forming_t
from skpd_cli.inference.voxelwise import corrected_p
from skpd_cli.pipeline.export.clusters import TestedClusters, peak_rows, size_of
from skpd_cli.pipeline.voxels import strips_of
from skpd_cli.report.atlas import Atlas
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.records.derived import AssociationSummary, PeakRow
from skpd_cli.run.results import Results
from skpd_cli.system.errors import DamagedError
from skpd_cli.system.parallel import single_blas_thread


@dataclass(frozen=True)
class Association:
    """The maps are None if the images are gone, and all but the first two before `skpd permute`."""

    t: np.ndarray | None = None
    shown: np.ndarray | None = None  # as `Maps` has it
    logp: np.ndarray | None = None
    summary: AssociationSummary | None = None
    cluster_logp: np.ndarray | None = None
    peaks: list[PeakRow] | None = None
    notes: tuple[str, ...] = ()  # on what is missing


def association_map(
    cohort: Cohort,
    results: Results,
    labels: np.ndarray,
    means: np.ndarray | None,
    atlas: Atlas | None,
    jobs: int,
) -> Association:
    """`labels` and the (regions, n) `means` are those of the regions that are exported."""
    try:
        (t, beside_regions), dof = _t_maps(cohort, results, means, jobs)
    except DamagedError as error:
        return Association(notes=(f"The voxel-wise association map is left out. {error}",))
    threshold = forming_t(dof)
    untested = Association(t, t * (np.abs(t) > threshold))
    test = results.permutation
    if test is None or test.association is None:
        return untested
    null = test.association
    if null.unit != cohort.map_unit:
        note = (
            f"The voxel-wise map was tested on {null.unit}, but the store now has {cohort.map_unit}. Run "
            "`skpd permute` again for its p-values."
        )
        return replace(untested, notes=(note,))
    p = corrected_p(t, null.null_max)
    passed = (p <= test.level) & (t != 0)
    inside = explained = None
    if passed.any():
        inside = float((labels[passed] > 0).mean())
    if passed.any() and means is not None:
        explained = float((corrected_p(beside_regions[passed], null.null_max) > test.level).mean())
    summary = AssociationSummary(
        alpha=test.level, n_voxels=int(passed.sum()), share_inside=inside, share_explained=explained
    )
    if null.null_mass is None:
        return Association(t, t * passed, np.log10(1 / p), summary)
    clusters = TestedClusters.of(cohort, results.fit.settings.cell, t, threshold, null.null_mass)
    in_cluster = (clusters.p_map <= test.level) & (clusters.labels > 0)
    count = int(np.count_nonzero(clusters.p <= test.level))
    size = size_of(cohort, np.flatnonzero(in_cluster))
    summary = replace(summary, forming_t=threshold, n_clusters=count, cluster_size=size)
    peaks = peak_rows(cohort, clusters, t, p, test.level, atlas)
    return Association(t, t * (passed | in_cluster), np.log10(1 / p), summary, np.log10(1 / clusters.p_map), peaks)


def _t_maps(cohort: Cohort, results: Results, means: np.ndarray | None, jobs: int) -> tuple[np.ndarray, int]:
    """And the degrees of freedom that the covariates leave."""
    settings = results.fit.settings
    working = results.fit.working(cohort.response(settings.family), cohort.sample)
    sample = working.image_sample(lambda: cohort.cells(settings.cell).values)
    with single_blas_thread():
        if cohort.store.cells_only:
            return t_maps_of_cells(cohort.cells(settings.cell), working.y, sample, means, jobs), sample.dof
        strips = strips_of(cohort, sample)
        images: Any = strips.images
        return t_maps(strips, working.y, sample, means, jobs, partial(read_once, images)), sample.dof
