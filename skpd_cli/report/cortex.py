"""Maps of a surface, drawn by nilearn: each inflated hemisphere from the side and from the middle."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from nilearn.plotting import plot_surf

from skpd_cli.domain.mesh import SIDES, Cortex
from skpd_cli.domain.meshes.standard import from_nilearn, standard_mesh
from skpd_cli.report.canvas import NUMBERS, Box, Layer, Marked

_ROW_INCHES = 1.5
_NAMES = dict(zip(SIDES, ("left", "right"), strict=True))
_GREYS = 0.2, 0.38  # of gyri and sulci
_EDGE_ON = 0.1  # a face that looks away by more than this cosine is hidden
_SHADOW = 0.2  # what a face that is seen edge on adds to that
_ZOOM = 1.85


class CortexPainter:
    """A standard mesh's maps are shown on fsaverage5, which has as many faces as the picture can show."""

    def __init__(self, cortex: Cortex) -> None:
        mesh = self.mesh = cortex.mesh
        self.sides = cortex.sides
        self.shown = mesh
        self.points = mesh.anatomy
        self.greys = np.full(mesh.n_vertices, _GREYS[0])
        self.sources = np.arange(mesh.n_vertices)
        if mesh.has_sides:
            self.shown = standard_mesh("fsaverage5")
            self.points, depths = (
                np.concatenate([from_nilearn(name, k)[0] for k in (0, 1)]) for name in ("infl", "sulc")
            )
            self.greys = np.where(depths > 0, _GREYS[1], _GREYS[0])
            self.sources = self.shown.nearest_in(mesh, self.sources)

    def heights(self, places: Sequence[Any]) -> tuple[float, float]:
        return 0, _ROW_INCHES

    def cut(self, figure: Figure, box: Box, layer: Layer, marked: Marked, places: Sequence[Any]) -> None:
        self.whole(figure, box, layer, marked)

    def whole(self, figure: Figure, box: Box, layer: Layer, marked: Marked) -> None:
        left, bottom, width, height = box
        views = list(product(self.sides, ("lateral", "medial")))
        width /= 2 * len(SIDES)
        for k, (side, view) in enumerate(views):
            start = left + width * (k + 2 - len(self.sides))
            axes = figure.add_axes((start, bottom, width, height), projection="3d", computed_zorder=False)
            self._draw(axes, side, view, layer, marked)
            figure.text(start + width / 2, bottom, f"{_NAMES[side].title()}, {view}", ha="center", size=7)

    def _draw(self, axes: Any, side: str, view: str, layer: Layer, marked: Marked) -> None:
        own = self.shown.side(side)
        points = self.points[own] - self.points[own].mean(axis=0)
        faces = self.shown.faces_of(side)
        a, b, c = points[faces.T]
        normals = np.cross(b - a, c - a)
        normals *= (np.sign(np.vdot(normals, a)) or 1) / np.maximum(
            np.linalg.norm(normals, axis=1, keepdims=True), 1e-12
        )
        facing = normals[:, 0] * (-1 if (side == SIDES[0]) == (view == "lateral") else 1)
        shades = self.greys[own].copy()
        shades[faces] += _SHADOW * (1 - np.abs(facing))[:, None]
        faces = faces[facing > -_EDGE_ON] if self.mesh.has_sides else faces
        values = np.where(np.abs(layer.values) > layer.least, layer.values, np.nan)[self.sources[own]]
        colours = {"cmap": layer.colours, "vmin": layer.low, "vmax": layer.high, "colorbar": False, "alpha": 1.0}
        where = {"hemi": _NAMES[side], "view": view, "axes": axes}
        plot_surf(
            (points.copy(), faces), values, bg_map=shades, avg_method=_mean_of_most, threshold=1e-12, **where, **colours
        )
        axes.set_proj_type("ortho")
        axes.set_box_aspect((1, 1, 1), zoom=_ZOOM)
        axes.set_zlim(*axes.get_ylim())
        axes.patch.set_visible(False)
        axes.collections[0].set_clip_on(False)
        for kind, mask in marked.masks.items():
            lines = _outline(points, faces, mask[self.sources[own]])
            dashes = lines if kind.line == "solid" else lines[(lines.mean(axis=1)[:, 1:] // 4).sum(axis=1) % 2 == 0]
            if len(dashes):
                axes.add_collection(
                    Line3DCollection(dashes, colors=kind.colour, linewidths=0.6, zorder=3, clip_on=False)
                )
        seen = np.unique(faces)
        for number, place in marked.numbers.items():
            if place.hemisphere == side:
                peak = self.mesh.unfolded[self.mesh.side(side)][place.vertex]
                vertex = np.linalg.norm(self.mesh.unfolded[self.sources[own]] - peak, axis=1).argmin()
                if vertex in seen:
                    axes.text(*(points[vertex] + [0, 0, 8]), str(number), ha="center", zorder=4, **NUMBERS)


def _mean_of_most(corners: np.ndarray) -> float:
    """A face is transparent unless two of its corners have a value."""
    known = [value for value in corners.tolist() if value == value]
    return sum(known) / len(known) if len(known) > 1 else 0.0


def _outline(points: np.ndarray, faces: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """(lines, 2, 3): across each face that the edge of a mask passes through."""
    crossed = faces[np.ptp(1 * inside[faces], axis=1) > 0]
    following = np.roll(crossed, -1, axis=1)
    return np.asarray((points[crossed] + points[following])[inside[crossed] != inside[following]].reshape(-1, 2, 3) / 2)
