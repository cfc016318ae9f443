"""Pictures of regions on a brain template."""

from collections.abc import Sequence

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from skpd_cli.cohort.images.space import Space, nonzero_box, resample, resample_nearest, union
from skpd_cli.report.canvas import DIVERGING, GREY, RED, new_figure, png
from skpd_cli.report.maps import KINDS, LEGEND, Kind, Maps, kind_of
from skpd_cli.report.slices import Slices
from skpd_cli.run.records import RegionRow

_MOST_ROWS = 4
_ROW_INCHES = 3.0
_CENTRE = (0, -18, 18)
_PIXELS = 130
"""Along the longest axis of the grid that is drawn."""
_LEAST_CHANCE, _LEAST_T = 0.05, 3.0


class BrainPictures:
    """`maps` lie on `source`; the template has a grid of its own. All is drawn on `space`, along x, y and z."""

    def __init__(
        self, maps: Maps, regions: Sequence[RegionRow], source: Space, template: np.ndarray, template_space: Space
    ) -> None:
        self.maps, self.regions, self.source = maps, regions, source
        self.space = _frame(template, template_space, maps.labels, source)
        self.template = resample(template, template_space, self.space)
        self.white = _white(self.template)
        kinds, spread = maps.kinds(regions), maps.kinds(regions, beyond_masks=True)
        self.masks = {kind: self._placed(kinds == kind.code) for kind in KINDS if (kinds == kind.code).any()}
        self.found = any(mask.any() for mask in self.masks.values())
        self.chances = {
            kind: self._placed(maps.probability * (spread == kind.code))
            for kind in self.masks
            if maps.probability is not None
        }

    def overlay(self, empty_text: str) -> bytes:
        """Three slices through the peak of each of the first regions, the specific ones before the others."""
        shown = sorted(self.regions, key=lambda row: -kind_of(row).code)[:_MOST_ROWS] if self.found else []
        rows = max(len(shown), 1)
        figure = new_figure(9, _ROW_INCHES * rows, managed=False)
        relative = self._relative() if shown and not self.chances else None
        for k in range(rows):
            top, row = 1 - k / rows, shown[k] if shown else None
            box = (0.01, top - 0.97 / rows, 0.87 if shown else 0.98, 0.84 / rows)
            slices = self._anatomy(figure, box, self.template, (row.x, row.y, row.z) if row else _CENTRE)
            self._regions(slices, relative)
            title, colour = (_title(row, len(self.regions)), kind_of(row).colour) if row else (empty_text, "black")
            figure.text(0.01, top - 0.08 / rows, title, size=11, color=colour)
            if row is not None:
                bar = (0.9, top - 0.85 / rows, 0.015, 0.65 / rows)
                if self.chances:
                    _scale(figure, bar, _colours(kind_of(row)), 0, 1, "probability")
                else:
                    _scale(figure, bar, DIVERGING, -1, 1, "coefficient / region's largest")
        return png(figure)

    def glass(self) -> bytes:
        figure = new_figure(9, _ROW_INCHES, managed=False)
        slices = Slices(figure, (0.01, 0.08, 0.98, 0.9), self.space, None)
        brain = self.template > 0.2 * self.white
        slices.image(brain.astype(np.float32), cmap="Greys", vmin=0, vmax=7)
        slices.outline(brain.astype(np.float32), colors=GREY, linewidths=0.6)
        self._regions(slices, None if self.chances else self._relative())
        figure.text(0.01, 0.02, LEGEND, size=9)
        return png(figure)

    def association(self) -> bytes | None:
        """Through the first region's peak or, without one, the largest t."""
        t = self.maps.association
        if t is None:
            return None
        point = (self.source.affine @ [*np.unravel_index(np.abs(t).argmax(), t.shape), 1])[:3]
        point = next(([row.x, row.y, row.z] for row in self.regions), point)
        figure, limit = new_figure(9, _ROW_INCHES, managed=False), max(float(np.abs(t).max()), 2 * _LEAST_T)
        slices = self._anatomy(figure, (0.01, 0.03, 0.87, 0.84), self.template, point)
        slices.image(self._placed(t), _LEAST_T, cmap="PuOr_r", vmin=-limit, vmax=limit)
        self._outlines(slices)
        figure.text(0.01, 0.92, f"Voxel-wise association, for comparison: |t| > {_LEAST_T:g}, uncorrected", size=11)
        _scale(figure, (0.9, 0.15, 0.015, 0.65), "PuOr_r", -limit, limit, "t")
        return png(figure)

    def overlap(self, least: int) -> bytes | None:
        """Two sets of slices. Voxels with fewer than `least` subjects stay grey."""
        if self.maps.overlap is None:
            return None
        counts = resample_nearest(self.maps.overlap.astype(np.float32), self.source, self.space)
        figure, most = new_figure(9, 2 * _ROW_INCHES, managed=False), max(float(counts.max()), least + 1)
        for bottom, point in ((0.5, (-34, -8, 2)), (0.01, (34, -44, 36))):
            slices = self._anatomy(figure, (0.01, bottom, 0.87, 0.44), self.template, point)
            slices.image(counts, least - 0.5, cmap="viridis", vmin=least, vmax=most)
            self._outlines(slices)
        figure.text(0.01, 0.96, "Lesion overlap", size=11)
        _scale(figure, (0.9, 0.3, 0.015, 0.4), "viridis", least, most, "subjects")
        return png(figure)

    def registration(self, mean: np.ndarray) -> bytes:
        """The cohort's mean image under the template's outlines."""
        from scipy.ndimage import gaussian_filter

        figure, placed = new_figure(9, _ROW_INCHES, managed=False), self._placed(mean)
        slices = self._anatomy(
            figure, (0.01, 0.02, 0.98, 0.96), placed if placed.any() else self.template, (-24, -18, 18)
        )
        outline = gaussian_filter(self.template / self.template.max(), 1.5 / self.space.voxel_sizes)
        slices.outline(outline, 0.4, colors=RED, linewidths=0.7)
        return png(figure)

    def _placed(self, values: np.ndarray) -> np.ndarray:
        return resample(values.astype(np.float32), self.source, self.space)

    def _anatomy(self, figure: Figure, box: Sequence[float], values: np.ndarray, point: Sequence[float]) -> Slices:
        slices, high = Slices(figure, box, self.space, point), self.white if values is self.template else _white(values)
        slices.image(values, 0.02 * abs(high), cmap="gray", vmin=min(float(values.min()), high), vmax=high)
        return slices

    def _regions(self, slices: Slices, relative: np.ndarray | None) -> None:
        for kind, chances in self.chances.items():
            slices.image(chances, _LEAST_CHANCE, cmap=_colours(kind), vmin=0, vmax=1)
        if relative is not None:
            slices.image(relative, cmap=DIVERGING, vmin=-1, vmax=1)
        self._outlines(slices)

    def _outlines(self, slices: Slices) -> None:
        for kind, mask in self.masks.items():
            slices.outline(mask, colors="white", linewidths=1.8, linestyles="solid", alpha=0.7)
            slices.outline(mask, colors=kind.colour, linewidths=1.1, linestyles=kind.line)

    def _relative(self) -> np.ndarray:
        """The coefficients inside each region, as shares of its largest."""
        labels, coef = self.maps.labels, self.maps.coef
        peaks = np.full(labels.max() + 1, 1e-300)
        np.maximum.at(peaks, labels[labels > 0], np.abs(coef[labels > 0]))
        relative = np.divide(coef, peaks[labels], out=np.zeros(coef.shape), where=labels > 0)
        relative[(labels > 0) & (np.abs(relative) < 1e-3)] = 1e-3
        return resample_nearest(relative.astype(np.float32), self.source, self.space)


def _frame(template: np.ndarray, template_space: Space, labels: np.ndarray, source: Space) -> Space:
    """A grid of cubes along x, y and z. It holds the template's content, and regions as far as its grid does."""
    world = Space((1, 1, 1), np.eye(4))
    whole, box = template_space.box_in(template_space.box, world), nonzero_box(labels)
    boxes = [template_space.box_in(np.array(nonzero_box(template)), world)]
    if box is not None:
        boxes.append(np.clip(source.box_in(box, world), *whole))
    box = union(boxes) + np.array([[-3], [3]])
    return world.crop(box, np.ceil((box[1] - box[0]) * _PIXELS / (box[1] - box[0]).max()).astype(int).tolist())


def _white(values: np.ndarray) -> float:
    """The value that is drawn as white."""
    return float(np.percentile(values[values != 0], 99.5))


def _colours(kind: Kind) -> Colormap:
    return LinearSegmentedColormap.from_list(kind.name, kind.colours)


def _scale(
    figure: Figure, box: tuple[float, float, float, float], colours: Colormap | str, low: float, high: float, label: str
) -> None:
    figure.colorbar(ScalarMappable(Normalize(low, high), colours), figure.add_axes(box), label=label)


def _title(row: RegionRow, count: int) -> str:
    name = f"Region {row.region}" + f" of {count}" * (count > _MOST_ROWS)
    tested = f", p (FWE) = {row.p_fwe:.2g}" if row.p_fwe is not None else ""
    tested = f", p (specific) = {row.p_specific:.2g}" if row.p_specific is not None else tested
    sign = "+" if row.sign > 0 else "−"
    return f"{name}, {kind_of(row).name}: sign {sign}, {row.volume_mm3:,.0f} mm³{tested}"
