"""A volume's maps, drawn by nilearn on a template's slices and in a glass brain. The subject's left is on the left."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from nibabel import Nifti1Image
from nilearn.plotting import plot_glass_brain, plot_img

from skpd_cli.cohort.images.space import Space, nonzero_box, resample, resample_nearest, union
from skpd_cli.report.canvas import NUMBERS, PAGE_INCHES, Box, Layer, Marked

_PIXELS = 130  # along the longest axis of the grid that is drawn
_IN_A_ROW = 5
_MOST_ROWS = 3
_SAME_CUT_MM = 3
_BRAIN = 0.2  # of white
_GREYS = LinearSegmentedColormap.from_list("anatomy", [(0, "white"), (0.25, "0.25"), (1, "white")])
"""The air is white, and so the brain's edge is as smooth as the rest."""
_ROW_INCHES = 1.25 * PAGE_INCHES / _IN_A_ROW
_GLASS_INCHES = 1.95
_GLASS_VIEWS = {"l": "yz", "y": "xz", "r": "yz", "z": "xy"}


class BrainPainter:
    """Layers lie on `source`. Only the glass brain has to be `in_mni`."""

    def __init__(
        self, source: Space, template: np.ndarray, template_space: Space, in_mni: bool, reach: np.ndarray
    ) -> None:
        """The slices hold the template, and as much of the image `reach` as the template's grid does."""
        self.source = source
        self.in_mni = in_mni
        self.space = _frame_of(template, template_space, reach, source)
        self.template = resample(template, template_space, self.space)
        self.white = float(np.percentile(self.template[self.template != 0], 99.5))

    def heights(self, places: Sequence[Any]) -> tuple[float, float]:
        return _ROW_INCHES * len(self._rows(places)), _GLASS_INCHES * self.in_mni

    def cut(self, figure: Figure, box: Box, layer: Layer, marked: Marked, places: Sequence[Any]) -> None:
        rows = self._rows(places)
        left, bottom, width, height = box
        for k, cuts in enumerate(rows):
            own = left, bottom + height * (1 - (k + 1) / len(rows)), width, height / len(rows)
            display = self.anatomy(figure, own, self.template / self.white, "z", cuts)
            if (image := self._image(layer.values * (np.abs(layer.values) > layer.least))) is not None:
                display.add_overlay(image, threshold=None, cmap=layer.colours, vmin=layer.low, vmax=layer.high)
                for panel in display.axes.values():
                    _clear_zeros(panel.ax.images[1:])
            self._outline(display, marked)
            for number, place in marked.numbers.items():
                nearest = min(np.concatenate(rows), key=lambda cut: abs(cut - place.z))
                if nearest in cuts and abs(nearest - place.z) <= _SAME_CUT_MM:
                    _number(list(display.axes.values())[cuts.index(nearest)].ax, number, place.x, place.y)

    def whole(self, figure: Figure, box: Box, layer: Layer, marked: Marked) -> None:
        display = plot_glass_brain(
            None, display_mode="lyrz", figure=figure, axes=box, annotate=False, alpha=0.45, plot_abs=False
        )
        if (image := self._image(layer.values * (np.abs(layer.values) > layer.least))) is not None:
            display.add_overlay(image, threshold=None, cmap=layer.colours, vmin=layer.low, vmax=layer.high)
        self._outline(display, marked)
        display.annotate(size=7)
        for view, panel in display.axes.items():
            _clear_zeros(panel.ax.images)
            for number, place in marked.numbers.items():
                if view not in "lr" or (view == "l") == (place.x < 0):
                    _number(panel.ax, number, *(getattr(place, axis) for axis in _GLASS_VIEWS[view]))

    def anatomy(
        self, figure: Figure, box: Box, values: np.ndarray, mode: str, cuts: Sequence[float], colours: Any = _GREYS
    ) -> Any:
        """`values` lie on `space`, and run from 0 to 1."""
        style = {"cmap": colours, "vmin": 0, "vmax": 1.1, "interpolation": "bilinear", "threshold": None}
        where = {"display_mode": mode, "cut_coords": cuts, "figure": figure, "axes": box}
        image = Nifti1Image(values.astype(np.float32), self.space.affine)
        display = plot_img(image, **style, **where, annotate=False, draw_cross=False, colorbar=False)
        display.annotate(size=7, decimals=False)
        return display

    def placed(self, values: np.ndarray) -> np.ndarray:
        return resample(values.astype(np.float32), self.source, self.space)

    def _outline(self, display: Any, marked: Marked) -> None:
        for kind, mask in marked.masks.items():
            if (image := self._image(mask, smooth=True)) is not None:
                display.add_contours(image, levels=[0.5], colors=[kind.colour], linewidths=0.7, linestyles=kind.line)

    def _image(self, values: np.ndarray, smooth: bool = False) -> Nifti1Image | None:
        """On all of `space`, since nilearn wraps round where a cut lies below an image. None if it is empty there."""
        placed = self.placed(values) if smooth else resample_nearest(values.astype(np.float32), self.source, self.space)
        return Nifti1Image(placed, self.space.affine) if placed.any() else None

    def _rows(self, places: Sequence[Any]) -> list[list[float]]:
        """The z of a slice through each place, and of others where the gaps are widest, to fill the last row."""
        low, high = self._ends
        cuts: list[float] = []
        for z in (float(np.rint(place.z)) for place in places):
            is_new = all(abs(z - other) > _SAME_CUT_MM for other in cuts)
            cuts += [z] * (is_new and self._holds(z) and len(cuts) < _IN_A_ROW * _MOST_ROWS)
        while not cuts or len(cuts) % _IN_A_ROW:
            bounds = np.sort([low, high, *cuts])
            widest = np.diff(bounds).argmax()
            cuts.append(float(bounds[widest : widest + 2].mean().round(0 if high - low > 50 else 2)))
        return np.reshape(sorted(cuts), (-1, _IN_A_ROW)).tolist()

    def _holds(self, z: float) -> bool:
        return bool(0 <= (z - self.space.affine[2, 3]) / self.space.affine[2, 2] <= self.space.shape[2] - 1)

    @cached_property
    def _ends(self) -> np.ndarray:
        areas = (self.template > _BRAIN * self.white).sum(axis=(0, 1))
        planes = np.flatnonzero(areas >= areas.max() / 4)[[0, -1]]
        return np.asarray(self.space.affine[2, 3] + self.space.affine[2, 2] * planes)


def _clear_zeros(images: Sequence[Any]) -> None:
    """nilearn's own threshold would cost a pass over the whole volume."""
    for image in images:
        image.set_data(np.ma.masked_equal(image.get_array(), 0))


def _number(axes: Any, number: int, across: float, up: float) -> None:
    axes.annotate(
        str(number), (across, up), (5, 5), textcoords="offset points", zorder=1e4, annotation_clip=False, **NUMBERS
    )


def _frame_of(template: np.ndarray, template_space: Space, reach: np.ndarray, source: Space) -> Space:
    """A grid of cubes along x, y and z."""
    world = Space((1, 1, 1), np.eye(4))
    boxes = [template_space.box_in(np.array(nonzero_box(template)), world)]
    box = nonzero_box(reach)
    if box is not None:
        boxes.append(np.clip(source.box_in(box, world), *template_space.box_in(template_space.box, world)))
    box = union(boxes) + np.array([[-3], [3]])
    return world.crop(box, np.ceil((box[1] - box[0]) * _PIXELS / (box[1] - box[0]).max()).astype(int).tolist())
