"""Three orthogonal panels of a brain, in millimetres. The subject's left is on the left, and marked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from skpd_cli.cohort.images.space import Space

_PLANES = ((1, 0, 2), (0, 1, 2), (2, 0, 1))  # coronal, sagittal, axial: the axes that are cut, across and up


class Slices:
    """`space` has its axes along x, y and z. Without a `point`, each panel shows the largest value in depth."""

    def __init__(self, figure: Figure, box: Sequence[float], space: Space, point: Sequence[float] | None) -> None:
        self._centres = []
        self._edges = []
        for count, size, start in zip(space.shape, space.affine.diagonal()[:3], space.affine[:3, 3], strict=True):
            self._centres.append(start + size * np.arange(count))
            self._edges.append((start - size / 2, self._centres[-1][-1] + size / 2))
        self._point = point
        self._panels = []
        left, bottom, width, height = box
        widths = np.array([np.ptp(self._edges[across]) for _, across, _ in _PLANES])
        tallest = max(np.ptp(self._edges[up]) for _, _, up in _PLANES)
        for (cut, across, up), share in zip(_PLANES, widths / widths.sum(), strict=True):
            axes = figure.add_axes((left, bottom, width * share * 0.97, height))
            left += width * share
            middle = float(np.mean(self._edges[up]))
            axes.set(xlim=self._edges[across], ylim=(middle - tallest / 2, middle + tallest / 2), aspect="equal")
            axes.set_axis_off()
            style: dict[str, Any] = {"transform": axes.transAxes, "size": 10}
            for x, side, letter in zip((0, 1), ("left", "right"), "LR" if across == 0 else "PA", strict=True):
                axes.text(x, 0.97, letter, ha=side, va="top", **style)
            if point is not None:
                axes.text(0, 0.01, f"{'xyz'[cut]} = {round(point[cut])}", **style)
            self._panels.append(axes)

    def image(self, values: np.ndarray, least: float = 0, **style: Any) -> AxesImage:
        """Values no larger in size than `least` are transparent. The result serves for a colour bar."""
        for axes, (cut, across, up) in zip(self._panels, _PLANES, strict=True):
            plane = self._plane(values, cut)
            shown = np.ma.masked_where(np.abs(plane) <= least, plane)
            extent = (*self._edges[across], *self._edges[up])
            drawn = axes.imshow(shown, origin="lower", extent=extent, interpolation="nearest", **style)
        return drawn

    def anatomy(self, values: np.ndarray, white: float) -> None:
        self.image(values, 0.02 * abs(white), cmap="gray", vmin=min(float(values.min()), white), vmax=white)

    def outline(self, values: np.ndarray, level: float = 0.5, **style: Any) -> None:
        for axes, (cut, across, up) in zip(self._panels, _PLANES, strict=True):
            plane = self._plane(values, cut)
            if min(plane.shape) > 1 and plane.min() < level < plane.max():
                axes.contour(self._centres[across], self._centres[up], plane, [level], **style)

    def _plane(self, values: np.ndarray, cut: int) -> np.ndarray:
        if self._point is not None:
            return np.moveaxis(values, cut, 0)[np.abs(self._centres[cut] - self._point[cut]).argmin()].T
        low, high = values.min(axis=cut), values.max(axis=cut)
        return np.where(-low > high, low, high).T
