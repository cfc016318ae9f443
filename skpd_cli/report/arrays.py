"""Pictures of plain arrays of any order: images without a place in MNI space, and dictionaries."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np

from skpd_cli.report.canvas import DIVERGING, PRINT_DPI, SCREEN_DPI, new_figure, png
from skpd_cli.report.maps import KINDS, LEGEND, Maps
from skpd_cli.run.records.derived import RegionRow

Plane = tuple[str, tuple[Any, ...]]  # a title and an index into the array

_FLAT = 1e-3  # a dictionary whose values differ by less than this share would be drawn in one colour
_MOST_PLANES = 8
_MOST_CHANNELS = 4  # a third axis no longer than RGBA is shown whole


def overlay(maps: Maps, regions: Sequence[RegionRow], peak: Sequence[int] | None, empty_text: str) -> bytes:
    """The probabilities or, without them, the coefficients."""
    values, name = (
        (maps.coef, "Coefficients")
        if maps.probability is None
        else (maps.signed_probability(regions), "Probability × sign")
    )
    title = f"{name}\n{LEGEND}" if peak else empty_text
    return _draw(values, maps.kinds(regions), _planes(values.shape, peak), title, maps.probability is not None)


def association(maps: Maps, regions: Sequence[RegionRow], peak: Sequence[int] | None, note: str) -> bytes | None:
    t = maps.association_shown
    return None if t is None else _draw(t, maps.kinds(regions), _planes(t.shape, peak), f"Voxel-wise map (t)\n{note}")


def overlap(maps: Maps, regions: Sequence[RegionRow], peak: Sequence[int] | None) -> bytes | None:
    if maps.overlap is None:
        return None
    counts = maps.overlap.astype(float)
    return _draw(counts, maps.kinds(regions), _planes(counts.shape, peak), "Subjects with a lesion")


def coverage(lacking: np.ndarray) -> bytes:
    peak = [int(index) for index in np.unravel_index(lacking.argmax(), lacking.shape)]
    return _draw(lacking.astype(float), None, _planes(lacking.shape, peak), "Images without a measurement")


def dictionary(b: np.ndarray, title: str) -> bytes:
    if np.ptp(b) <= _FLAT * np.abs(b).max():
        figure = new_figure(7, 0.7)
        figure.text(0.5, 0.5, f"{title}\nIt is flat: only each block's mean counts.", ha="center", va="center")
        return png(figure)
    if b.ndim == 3 and b.shape[2] > _MOST_CHANNELS:
        depths = np.unique(np.linspace(0, b.shape[2] - 1, _MOST_PLANES).round().astype(int))
        return _draw(b, None, [(f"axis 2 at {k}", (..., k)) for k in depths], title)
    return _draw(b, None, _planes(b.shape, None), title)


def _planes(shape: Sequence[int], peak: Sequence[int] | None) -> list[Plane]:
    """The two-dimensional cuts that show an array: its channels, or the planes through its peak or centre."""
    if len(shape) <= 2:
        return [("", (...,))]
    if len(shape) == 3 and shape[2] <= _MOST_CHANNELS:
        return [(f"{'channel' if shape[2] < shape[1] else 'axis 2 at'} {k}", (..., k)) for k in range(shape[2])]
    x, y, z, *rest = peak or [size // 2 for size in shape]
    indices = [np.s_[x, :, :, *rest], np.s_[:, y, :, *rest], np.s_[:, :, z, *rest]]
    cuts: list[Plane] = [(f"axis {axis} at {index[axis]}", index) for axis, index in enumerate(indices)]
    if rest:
        others = [k for k in np.unique(np.linspace(0, shape[3] - 1, 5).astype(int)) if k != rest[0]]
        cuts = [(f"{title}, volume {rest[0]}", index) for title, index in cuts]
        cuts += [(f"axis 2 at {z}, volume {k}", np.s_[:, :, z, k, *rest[1:]]) for k in others]
    return cuts


def _draw(values: np.ndarray, kinds: np.ndarray | None, cuts: list[Plane], title: str, chances: bool = False) -> bytes:
    columns = min(len(cuts), 4)
    rows = ceil(len(cuts) / columns)
    inches = (2.2 if kinds is None else 3.0) * (1.6 if len(cuts) == 1 else 1)
    figure = new_figure(inches * columns + 1.4, inches * rows + 0.7)
    dpi = SCREEN_DPI if kinds is None else PRINT_DPI
    figure.suptitle(title)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    masks = {} if kinds is None else {kind: kinds == kind.code for kind in KINDS}
    if values.ndim == 1:
        panels[0].plot(values)
        band: dict[str, Any] = {"alpha": 0.2, "transform": panels[0].get_xaxis_transform()}
        for kind, mask in masks.items():
            panels[0].fill_between(range(len(values)), 0, 1, mask, linestyle=kind.line, color=kind.colour, **band)
        return png(figure, dpi)
    limit = 1 if chances else float(np.abs(values).max()) or 1
    for axes, (name, index) in zip(panels, cuts, strict=False):
        shown = axes.imshow(values[index], interpolation="nearest", cmap=DIVERGING, vmin=-limit, vmax=limit)
        axes.set_title(name, size=10)
        axes.set_autoscale_on(False)
        for kind, mask in masks.items():
            if mask[index].any():
                fine = np.pad(np.kron(mask[index], np.ones((2, 2))), 1)  # so that the line follows the voxels' edges
                y, x = ((np.arange(size) - 1.5) / 2 for size in fine.shape)
                axes.contour(x, y, fine, [0.5], colors=kind.colour, linestyles=kind.line, linewidths=1.4)
    for axes in panels[len(cuts) :]:
        axes.set_axis_off()
    figure.colorbar(shown, ax=panels, shrink=0.8)
    return png(figure, dpi)
