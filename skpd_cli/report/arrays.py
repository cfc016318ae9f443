"""Pictures of plain arrays of any order: images without a place in MNI space, and dictionaries."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skpd_cli.report.canvas import DIVERGING, new_figure, png
from skpd_cli.report.maps import KINDS, LEGEND, Maps
from skpd_cli.run.records import RegionRow

Plane = tuple[str, tuple[Any, ...]]
"""A title and an index into the array."""

_MOST_PLANES = 8


def planes(shape: Sequence[int], peak: Sequence[int]) -> list[Plane]:
    """The two-dimensional cuts that show an array: its channels, or the planes through its peak."""
    everything = slice(None)
    if len(shape) <= 2:
        return [("", (...,))]
    if len(shape) == 3 and shape[2] <= 4:
        return [(f"{'channel' if shape[2] < shape[1] else 'axis 2 at'} {k}", (..., k)) for k in range(shape[2])]
    cuts: list[Plane] = [
        (
            f"axis {axis} at {peak[axis]}",
            (*(peak[k] if k == axis else everything for k in range(3)), *peak[3:]),
        )
        for axis in range(3)
    ]
    if len(shape) > 3:
        others = [k for k in np.unique(np.linspace(0, shape[3] - 1, 5).astype(int)) if k != peak[3]]
        cuts = [(f"{title}, volume {peak[3]}", index) for title, index in cuts]
        cuts += [(f"axis 2 at {peak[2]}, volume {k}", (everything, everything, peak[2], k, *peak[4:])) for k in others]
    return cuts[:_MOST_PLANES]


def overlay(maps: Maps, regions: Sequence[RegionRow], peak: Sequence[int] | None, empty_text: str) -> bytes:
    """The probabilities or, without them, the coefficients."""
    values, name = (maps.coef, "Coefficients") if maps.probability is None else (maps.probability, "Probability")
    title = f"{name}\n{LEGEND}" if peak else empty_text
    return _draw(values, maps.kinds(regions), _through(values, peak), title, maps.probability is not None)


def association(maps: Maps, regions: Sequence[RegionRow], peak: Sequence[int] | None) -> bytes | None:
    if maps.association is None:
        return None
    return _draw(maps.association, maps.kinds(regions), _through(maps.association, peak), "Voxel-wise association (t)")


def overlap(maps: Maps, regions: Sequence[RegionRow], peak: Sequence[int] | None) -> bytes | None:
    if maps.overlap is None:
        return None
    return _draw(
        maps.overlap.astype(float), maps.kinds(regions), _through(maps.overlap, peak), "Subjects with a lesion"
    )


def _through(values: np.ndarray, peak: Sequence[int] | None) -> list[Plane]:
    return planes(values.shape, peak or [size // 2 for size in values.shape])


def dictionary(b: np.ndarray, title: str) -> bytes:
    if b.ndim == 3 and b.shape[2] > 4:
        depths = np.unique(np.linspace(0, b.shape[2] - 1, _MOST_PLANES).round().astype(int))
        return _draw(b, None, [(f"axis 2 at {k}", (..., k)) for k in depths], title)
    return _draw(b, None, planes(b.shape, [size // 2 for size in b.shape]), title)


def _draw(values: np.ndarray, kinds: np.ndarray | None, cuts: list[Plane], title: str, chances: bool = False) -> bytes:
    columns = min(len(cuts), 4)
    rows, side = -(-len(cuts) // columns), (2.2 if kinds is None else 3.0) * (1.6 if len(cuts) == 1 else 1)
    figure = new_figure(side * columns + 1.4, side * rows + 0.7)
    figure.suptitle(title)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    if values.ndim == 1:
        panels[0].plot(values)
        for kind in KINDS if kinds is not None else ():
            style: dict[str, Any] = {"color": kind.colour, "alpha": 0.2, "transform": panels[0].get_xaxis_transform()}
            panels[0].fill_between(range(len(values)), 0, 1, kinds == kind.code, linestyle=kind.line, **style)
        return png(figure)
    limit = float(np.abs(values).max()) or 1
    scale: dict[str, Any] = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}
    if chances:
        scale = {"cmap": "Greys", "vmin": 0, "vmax": 1}
    for axes, (name, index) in zip(panels, cuts, strict=False):
        shown = axes.imshow(values[index], interpolation="nearest", **scale)
        axes.set_title(name, size=10)
        axes.set_autoscale_on(False)
        for kind in KINDS:
            if kinds is not None and (kinds[index] == kind.code).any():
                fine = np.pad(np.kron(kinds[index] == kind.code, np.ones((2, 2))), 1)
                y, x = ((np.arange(size) - 1.5) / 2 for size in fine.shape)
                axes.contour(x, y, fine, [0.5], colors=kind.colour, linestyles=kind.line, linewidths=1.4)
    for axes in panels[len(cuts) :]:
        axes.set_axis_off()
    figure.colorbar(shown, ax=panels, shrink=0.8)
    return png(figure)
