"""Three orthogonal panels of a brain, in millimetres. The subject's left is on the left, and marked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from skpd_cli.cohort.images.space import Space

_PLANES = ((1, 0, 2), (0, 1, 2), (2, 0, 1))
"""Coronal, sagittal, axial: the axis that is cut, and those that run across and up."""


class Slices:
    """`space` has its axes along x, y and z. Without a `point`, each panel shows the largest value in depth."""

    def __init__(self, figure: Figure, box: Sequence[float], space: Space, point: Sequence[float] | None) -> None:
        sizes, origin = space.affine.diagonal()[:3], space.affine[:3, 3]
        self._centres = [
            start + size * np.arange(count) for start, size, count in zip(origin, sizes, space.shape, strict=True)
        ]
        self._edges = [(own[0] - size / 2, own[-1] + size / 2) for own, size in zip(self._centres, sizes, strict=True)]
        self._at = (
            None
            if point is None
            else [int(np.abs(own - mm).argmin()) for own, mm in zip(self._centres, point, strict=True)]
        )
        left, bottom, width, height = box
        widths = np.array([np.ptp(self._edges[across]) for _, across, _ in _PLANES])
        tallest, self.panels = max(np.ptp(self._edges[up]) for _, _, up in _PLANES), []
        for (cut, across, up), share in zip(_PLANES, widths / widths.sum(), strict=True):
            axes = figure.add_axes((left, bottom, width * share * 0.97, height))
            left += width * share
            middle = float(np.mean(self._edges[up]))
            axes.set(xlim=self._edges[across], ylim=(middle - tallest / 2, middle + tallest / 2), aspect="equal")
            axes.set_autoscale_on(False)
            axes.set_axis_off()
            style: dict[str, Any] = {"transform": axes.transAxes, "size": 10}
            for x, side, letter in zip((0, 1), ("left", "right"), "LR" if across == 0 else "PA", strict=True):
                axes.text(x, 0.97, letter, ha=side, va="top", **style)
            if point is not None:
                axes.text(0, 0.01, f"{'xyz'[cut]} = {round(point[cut])}", **style)
            self.panels.append(axes)

    def image(self, values: np.ndarray, least: float = 0, **style: Any) -> None:
        """Values no larger in size than `least` are transparent."""
        for axes, (_, across, up), plane in zip(self.panels, _PLANES, self._cuts(values), strict=True):
            shown, extent = np.ma.masked_where(np.abs(plane) <= least, plane), (*self._edges[across], *self._edges[up])
            axes.imshow(shown, origin="lower", extent=extent, interpolation="nearest", **style)

    def outline(self, values: np.ndarray, level: float = 0.5, **style: Any) -> None:
        for axes, (_, across, up), plane in zip(self.panels, _PLANES, self._cuts(values), strict=True):
            if min(plane.shape) > 1 and plane.min() < level < plane.max():
                axes.contour(self._centres[across], self._centres[up], plane, [level], **style)

    def _cuts(self, values: np.ndarray) -> list[np.ndarray]:
        if self._at is not None:
            return [values[(slice(None),) * cut + (self._at[cut],)].T for cut, _, _ in _PLANES]
        extremes = [(values.min(axis=cut), values.max(axis=cut)) for cut, _, _ in _PLANES]
        return [np.where(-low > high, low, high).T for low, high in extremes]
