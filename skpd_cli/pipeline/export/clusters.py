"""The clusters of the voxel-wise map: their p-values, and the rows of `clusters.tsv`."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from skpd_cli.domain.cells import Sizes, pool, unpool
from skpd_cli.domain.neighbours import OnLattice
from skpd_cli.inference.clusters import Clusters, peaks
from skpd_cli.inference.voxelwise import corrected_p
from skpd_cli.report.atlas import Atlas
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.record import plain
from skpd_cli.run.records.derived import PeakRow
from skpd_cli.run.tables import write_table

_MOST_PEAKS = 100  # of a cluster
_APART_MM = 16
_APART_VOXELS = 8  # in an array


@dataclass(frozen=True)
class TestedClusters:
    labels: np.ndarray
    masses: np.ndarray
    p: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, cell: Sizes, t: np.ndarray, threshold: float, null: list[float]) -> "TestedClusters":
        """They are formed of what the null's were: voxels, or cells."""
        support = cohort.summary["support"]
        by_cell = cohort.store.cells_only
        found = Clusters.of(
            pool(t, cell) / np.maximum(pool(1 * support, cell), 1) if by_cell else t, threshold, cohort.neighbours(cell)
        )
        labels = unpool(found.labels, cell, t.shape) * support if by_cell else found.labels
        return cls(labels, found.masses, corrected_p(found.masses, null))

    @property
    def p_map(self) -> np.ndarray:
        return np.asarray(np.r_[1, self.p][self.labels])


def size_of(cohort: Cohort, places: np.ndarray) -> float:
    """Of some flat places: in mm³, mm² or voxels."""
    mesh = cohort.mesh
    return round(len(places) * cohort.recipe.voxel_volume if mesh is None else float(mesh.areas[places].sum()), 2)


def peak_rows(
    cohort: Cohort, clusters: TestedClusters, t: np.ndarray, p: np.ndarray, level: float, atlas: Atlas | None
) -> list[PeakRow]:
    """Of each cluster that passes, or holds a voxel that does: the highest peak in each area. `p` is each voxel's."""
    mesh = cohort.mesh
    neighbours = OnLattice(t.shape) if mesh is None else cohort.neighbours(())
    apart = _APART_VOXELS if cohort.record.is_array else _APART_MM
    rows = []
    for label in np.unique(clusters.labels[(np.minimum(p, clusters.p_map) <= level) & (clusters.labels > 0)]).tolist():
        members = np.flatnonzero(clusters.labels == label)
        voxels = np.column_stack(np.unravel_index(members, t.shape))
        in_three = np.pad(voxels, [(0, 0), (0, 2)])[:, :3]
        positions = apply_affine(cohort.recipe.target.affine, in_three) if mesh is None else mesh.anatomy[members]
        size = size_of(cohort, members)
        tops = peaks(t, members, positions, neighbours, apart)
        areas = {k: atlas.name_at(voxels[k], cohort.recipe.target) if atlas else None for k in tops}
        highest = {areas[k] or k: k for k in reversed(tops)}.values()
        for k in [k for k in tops if k in highest][:_MOST_PEAKS]:
            x, y, z = (positions[k].round(2) + 0.0).tolist()
            height = float(t.flat[members[k]])
            extent: dict[str, Any] = {"volume_mm3": size}
            if mesh is not None:
                hemisphere, vertex = mesh.place(int(members[k]))
                extent = {"volume_mm3": None, "area_mm2": size, "hemisphere": hemisphere, "vertex": vertex}
            rows.append(
                PeakRow(
                    cluster=label,
                    sign=int(np.sign(height)),
                    p_cluster=float(clusters.p[label - 1]),
                    x=x,
                    y=y,
                    z=z,
                    t=height,
                    p_fwe=float(p.flat[members[k]]),
                    label=areas[k],
                    mass=float(clusters.masses[label - 1]),
                    **extent,
                )
            )
    return rows


def write_peaks(path: Path, rows: list[PeakRow], on_surface: bool) -> None:
    columns = [column.name for column in fields(PeakRow) if on_surface or not column.metadata.get("optional")]
    write_table(path, columns, plain(rows))
