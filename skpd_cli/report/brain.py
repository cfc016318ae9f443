"""Pictures of regions on a brain template."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from skpd_cli.cohort.images.space import Space, nonzero_box, resample, resample_nearest, union
from skpd_cli.report.canvas import DIVERGING, GREY, RED, new_figure, png
from skpd_cli.report.maps import KINDS, LEGEND, Maps, RegionStyle, kind_of
from skpd_cli.report.slices import Slices
from skpd_cli.run.records.derived import RegionRow

_MOST_ROWS = 4
_ROW_INCHES = 3.0
_CENTRE = (0, -18, 18)  # of the brain, in mm
_PIXELS = 130  # along the longest axis of the grid that is drawn
_LEAST_PROBABILITY = 0.05  # lower ones would tint the whole brain; the viewer's page has the same
_LEAST_T = 3.0  # about p = 0.001 on one side, the customary uncorrected threshold
_FAINTEST = 1e-3  # a coefficient inside a region is never drawn as 0, which is transparent


class BrainPictures:
    """`maps` lie on `source`, the template on `template_space`. All is drawn on `space`, along x, y and z."""

    def __init__(
        self, maps: Maps, regions: Sequence[RegionRow], source: Space, template: np.ndarray, template_space: Space
    ) -> None:
        self.maps = maps
        self.regions = regions
        self.source = source
        self.space = frame_of(template, template_space, maps.labels, source)
        self.template = resample(template, template_space, self.space)
        self.white = _white(self.template)
        kinds = maps.kinds(regions)
        self.masks = {kind: self._placed(kinds == kind.code) for kind in KINDS if (kinds == kind.code).any()}
        self.found = any(mask.any() for mask in self.masks.values())
        self.probabilities = {}
        if maps.probability is not None:
            reach = maps.kinds(regions, beyond_masks=True)
            self.probabilities = {kind: self._placed(maps.probability * (reach == kind.code)) for kind in self.masks}

    def overlay(self, empty_text: str) -> bytes:
        """Three slices through the peak of each of the first regions, the specific ones before the others."""
        if not self.found:
            figure = new_figure(9, _ROW_INCHES, managed=False)
            self._regions(self._on_template(figure, (0.01, 0.03, 0.98, 0.84), _CENTRE))
            figure.text(0.01, 0.92, empty_text, size=11)
            return png(figure)
        shown = self._specific_first[:_MOST_ROWS]
        rows = len(shown)
        figure = new_figure(9, _ROW_INCHES * rows, managed=False)
        for k, row in enumerate(shown):
            top = 1 - k / rows
            box = (0.01, top - 0.97 / rows, 0.87, 0.84 / rows)
            drawn = self._regions(self._on_template(figure, box, (row.x, row.y, row.z)))
            figure.text(0.01, top - 0.08 / rows, _title(row, len(self.regions)), size=11, color=kind_of(row).colour)
            bar = figure.add_axes((0.9, top - 0.85 / rows, 0.015, 0.65 / rows))
            label = "coefficient / region's largest" if self.maps.probability is None else "probability"
            figure.colorbar(drawn[kind_of(row)], bar, label=label)
        return png(figure)

    def two_maps(self) -> bytes | None:
        """The regions beside the voxel-wise map: sliced at the first peak, and projected through the brain."""
        t = self.maps.association
        if t is None:
            return None
        passed = self.maps.association_passed
        title = f"|t| > {_LEAST_T:g}, uncorrected" if passed is None else "corrected for all voxels"
        shown = resample_nearest(t * (np.abs(t) > _LEAST_T if passed is None else passed), self.source, self.space)
        limit = max(float(np.abs(t).max()), 2 * _LEAST_T)
        largest = (self.source.affine @ [*np.unravel_index(np.abs(t).argmax(), t.shape), 1])[:3]
        point = next(([row.x, row.y, row.z] for row in self._specific_first), largest)
        figure = new_figure(12, 4.6, managed=False)
        for slices in self._sliced_and_projected(figure, 0.005, point):
            self._regions(slices)
        for slices in self._sliced_and_projected(figure, 0.515, point):
            drawn = slices.image(shown, cmap="PuOr_r", vmin=-limit, vmax=limit)
            self._outlines(slices)
        figure.text(0.005, 0.95, "Regions" if self.found else "No region", size=13)
        figure.text(0.005, 0.04, LEGEND if self.found else "", size=11)
        figure.text(0.515, 0.95, f"Voxel-wise map, {title}{'' if shown.any() else ': no voxel passes'}", size=13)
        figure.colorbar(drawn, figure.add_axes((0.63, 0.06, 0.25, 0.02)), orientation="horizontal")
        figure.text(0.615, 0.055, "t", size=11)
        return png(figure)

    def named(self, footprints: Mapping[str, np.ndarray]) -> bytes:
        """Each signal's weights or streamlines, projected through the brain."""
        rows = -(-len(footprints) // 2)
        figure = new_figure(12, 2.3 * rows, managed=False)
        for k, (title, weights) in enumerate(footprints.items()):
            left, top = 0.005 + 0.51 * (k % 2), 1 - k // 2 / rows
            slices = self._projected(figure, (left, top - 0.98 / rows, 0.485, 0.84 / rows))
            shown = self._placed(weights / np.quantile(np.abs(weights[weights != 0]), 0.95))
            slices.image(shown, _FAINTEST, cmap=DIVERGING, vmin=-1, vmax=1)
            figure.text(left, top - 0.1 / rows, title, size=11, parse_math=False)
        return png(figure)

    def overlap(self, least: int) -> bytes | None:
        """Two sets of slices. Voxels with fewer than `least` subjects stay grey."""
        if self.maps.overlap is None:
            return None
        counts = resample_nearest(self.maps.overlap.astype(np.float32), self.source, self.space)
        most = max(float(counts.max()), least + 1)
        figure = new_figure(9, 2 * _ROW_INCHES, managed=False)
        for bottom, point in ((0.5, (-34, -8, 2)), (0.01, (34, -44, 36))):
            slices = self._on_template(figure, (0.01, bottom, 0.87, 0.44), point)
            drawn = slices.image(counts, least - 0.5, cmap="viridis", vmin=least, vmax=most)
            self._outlines(slices)
        figure.text(0.01, 0.96, "Lesion overlap", size=11)
        figure.colorbar(drawn, figure.add_axes((0.9, 0.3, 0.015, 0.4)), label="subjects")
        return png(figure)

    def coverage(self, lacking: np.ndarray, covered: np.ndarray) -> bytes | None:
        """Through the middle of the gaps. `lacking` counts the images without each voxel."""
        if not lacking.any():
            return None
        voxels = np.argwhere(lacking > lacking.max() / 2)
        middle = voxels[np.square(voxels - voxels.mean(axis=0)).sum(axis=1).argmin()]
        figure = new_figure(9, _ROW_INCHES, managed=False)
        slices = self._on_template(figure, (0.01, 0.03, 0.87, 0.84), (self.source.affine @ [*middle, 1])[:3].tolist())
        counts = resample_nearest(lacking.astype(np.float32), self.source, self.space)
        drawn = slices.image(counts, 0.5, cmap="viridis", vmin=0, vmax=max(int(lacking.max()), 2))
        slices.outline(self._placed(~covered & (lacking > 0)), colors=RED, linewidths=1.1)
        figure.text(0.01, 0.92, "Missing coverage. Inside a red line, the voxels are left out.", size=11)
        figure.colorbar(drawn, figure.add_axes((0.9, 0.15, 0.015, 0.65)), label="images")
        return png(figure)

    def registration(self, mean: np.ndarray) -> bytes:
        """The cohort's mean image under the template's outlines."""
        from scipy.ndimage import gaussian_filter

        placed = self._placed(mean)
        anatomy = placed if placed.any() else self.template
        figure = new_figure(9, _ROW_INCHES, managed=False)
        slices = Slices(figure, (0.01, 0.02, 0.98, 0.96), self.space, (-24, -18, 18))
        slices.anatomy(anatomy, _white(anatomy))
        outline = gaussian_filter(self.template / self.template.max(), 1.5 / self.space.voxel_sizes)
        slices.outline(outline, 0.4, colors=RED, linewidths=0.7)
        return png(figure)

    @property
    def _specific_first(self) -> list[RegionRow]:
        return sorted(self.regions, key=lambda row: -kind_of(row).code)

    def _sliced_and_projected(self, figure: Figure, left: float, point: Sequence[float]) -> tuple[Slices, Slices]:
        projected = self._projected(figure, (left, 0.1, 0.485, 0.41))
        return self._on_template(figure, (left, 0.52, 0.485, 0.41), point), projected

    def _projected(self, figure: Figure, box: Sequence[float]) -> Slices:
        projected = Slices(figure, box, self.space, None)
        brain = (self.template > 0.2 * self.white).astype(np.float32)
        projected.image(brain, cmap="Greys", vmin=0, vmax=7)
        projected.outline(brain, colors=GREY, linewidths=0.6)
        return projected

    def _placed(self, values: np.ndarray) -> np.ndarray:
        return resample(values.astype(np.float32), self.source, self.space)

    def _on_template(self, figure: Figure, box: Sequence[float], point: Sequence[float]) -> Slices:
        slices = Slices(figure, box, self.space, point)
        slices.anatomy(self.template, self.white)
        return slices

    def _regions(self, slices: Slices) -> dict[RegionStyle, AxesImage]:
        """The probabilities or, without them, the coefficients. Returns the image that shows each kind."""
        drawn = {}
        for kind, probability in self.probabilities.items():
            # Matplotlib 3.8.0 takes a tuple of two for one colour and its opacity.
            colours = LinearSegmentedColormap.from_list(kind.name, list(kind.gradient))
            drawn[kind] = slices.image(probability, _LEAST_PROBABILITY, cmap=colours, vmin=0, vmax=1)
        if self.found and not drawn:
            drawn = dict.fromkeys(KINDS, slices.image(self._relative, cmap=DIVERGING, vmin=-1, vmax=1))
        self._outlines(slices)
        return drawn

    def _outlines(self, slices: Slices) -> None:
        for kind, mask in self.masks.items():
            slices.outline(mask, colors="white", linewidths=1.8, linestyles="solid", alpha=0.7)
            slices.outline(mask, colors=kind.colour, linewidths=1.1, linestyles=kind.line)

    @cached_property
    def _relative(self) -> np.ndarray:
        """The coefficients inside each region, as shares of its largest."""
        inside = self.maps.labels > 0
        labels = self.maps.labels[inside]
        peaks = np.full(labels.max() + 1, 1e-300)
        np.maximum.at(peaks, labels, np.abs(self.maps.coef[inside]))
        shares = self.maps.coef[inside] / peaks[labels]
        relative = np.zeros(inside.shape, np.float32)
        relative[inside] = np.where(np.abs(shares) < _FAINTEST, _FAINTEST, shares)
        return resample_nearest(relative, self.source, self.space)


def frame_of(template: np.ndarray, template_space: Space, labels: np.ndarray, source: Space) -> Space:
    """A grid of cubes along x, y and z. It holds the template's content, and regions as far as its grid does."""
    world = Space((1, 1, 1), np.eye(4))
    boxes = [template_space.box_in(np.array(nonzero_box(template)), world)]
    box = nonzero_box(labels)
    if box is not None:
        boxes.append(np.clip(source.box_in(box, world), *template_space.box_in(template_space.box, world)))
    box = union(boxes) + np.array([[-3], [3]])
    return world.crop(box, np.ceil((box[1] - box[0]) * _PIXELS / (box[1] - box[0]).max()).astype(int).tolist())


def _white(values: np.ndarray) -> float:
    """The value that is drawn as white."""
    return float(np.percentile(values[values != 0], 99.5))


def _title(row: RegionRow, count: int) -> str:
    name = f"Region {row.region} of {count}" if count > _MOST_ROWS else f"Region {row.region}"
    title = f"{name}, {kind_of(row).name}: sign {'+' if row.sign > 0 else '−'}, {row.volume_mm3:,.0f} mm³"
    if row.p_specific is not None:
        return f"{title}, p (specific) = {row.p_specific:.2g}"
    return title if row.p_fwe is None else f"{title}, p (FWE) = {row.p_fwe:.2g}"
