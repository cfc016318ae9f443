"""Pictures of regions on a brain template. The subject's left is on the left, and marked."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from nilearn import plotting

from skpd_cli.cohort.images.space import Space, nonzero_box, resample, resample_nearest
from skpd_cli.report.canvas import DIVERGING, RED, new_figure, png

_MOST_ROWS = 4
_ROW_INCHES = 3.0
_CENTRE = (0, -18, 18)


class BrainPictures:
    """`coef` and `labels` lie on `space`; the template has a grid of its own."""

    def __init__(
        self, coef: np.ndarray, labels: np.ndarray, space: Space, template: np.ndarray, template_space: Space
    ) -> None:
        upright = template_space.upright()
        self.space = upright
        self.template = template_space.turn_upright(template)
        peaks = np.full(labels.max() + 1, 1e-300)
        np.maximum.at(peaks, labels, np.abs(coef))
        relative = np.where(labels > 0, coef / peaks[labels], 0)
        relative[(labels > 0) & (np.abs(relative) < 1e-3)] = 1e-3
        self.relative = resample_nearest(relative.astype(np.float32), space, upright)
        self.found = bool(self.relative.any())

    def _image(self, values: np.ndarray) -> nib.Nifti1Image:
        return nib.Nifti1Image(values.astype(np.float32), self.space.affine)

    def _anatomy(self, values: np.ndarray, axes: Any, cuts: Sequence[float]) -> Any:
        low, high = float(values.min()), float(np.percentile(values[values != 0], 99.5))
        return plotting.plot_anat(
            self._image(values),
            cut_coords=cuts,
            axes=axes,
            black_bg=False,
            draw_cross=False,
            colorbar=False,
            threshold=1e-6 * abs(high),
            vmin=low,
            vmax=high,
            dim=0,
        )

    def overlay(self, regions: Sequence[Mapping[str, Any]], empty_text: str) -> bytes:
        """Three slices through the peak of each of the strongest regions."""
        shown = list(regions[:_MOST_ROWS]) if self.found else []
        rows = max(len(shown), 1)
        figure = new_figure(9, _ROW_INCHES * rows, managed=False)
        for row in range(rows):
            top = 1 - row / rows
            axes = figure.add_axes((0.01, top - 0.97 / rows, 0.88 if shown else 0.98, 0.86 / rows))
            display = self._anatomy(self.template, axes, [shown[row][axis] for axis in "xyz"] if shown else _CENTRE)
            if shown:
                display.add_overlay(self._image(self.relative), threshold=1e-4, cmap=DIVERGING, vmin=-1, vmax=1)
                display.add_contours(self._image(self.relative != 0), levels=[0.5], colors="black", linewidths=0.6)
            figure.text(0.02, top - 0.08 / rows, _title(shown[row], len(regions)) if shown else empty_text, size=12)
        if shown:
            bar = figure.add_axes((0.91, 1 - 0.85 / rows, 0.015, 0.7 / rows))
            figure.colorbar(
                ScalarMappable(Normalize(-1, 1), DIVERGING),
                bar,
                ticks=[-1, 0, 1],
                label="coefficient / region's largest",
            )
        return png(figure)

    def glass(self) -> bytes:
        figure = new_figure(9, 2.6, managed=False)
        plotting.plot_glass_brain(
            self._image(self.relative),
            axes=figure.add_axes((0, 0, 1, 1)),
            display_mode="lyrz",
            plot_abs=False,
            threshold=1e-4,
            cmap=DIVERGING,
            vmin=-1,
            vmax=1,
            colorbar=False,
        )
        return png(figure)

    def viewer(self, peak: Sequence[float]) -> str:
        """nilearn's interactive viewer as a whole page, at half the resolution to keep it small."""
        box = np.array(nonzero_box((self.template != 0) | (self.relative != 0)))
        coarse = self.space.crop(
            box, np.ceil((box[1] - box[0]) * np.minimum(self.space.voxel_sizes / 2, 1)).astype(int).tolist()
        )
        relative = resample_nearest(self.relative, self.space, coarse)
        view = plotting.view_img(
            nib.Nifti1Image(relative, coarse.affine),
            nib.Nifti1Image(resample(self.template, self.space, coarse), coarse.affine),
            cut_coords=peak,
            threshold=1e-4,
            cmap=DIVERGING,
            vmax=1,
            black_bg=True,
            dim=0,
            resampling_interpolation="nearest",
            width_view=860,
        )
        return re.sub(r"<link[^>]*https?://[^>]*>", "", view.get_standalone())  # its icon is fetched online

    def registration(self, mean: np.ndarray, space: Space) -> bytes:
        """The cohort's mean image under the template's outlines."""
        from scipy.ndimage import gaussian_filter

        figure = new_figure(9, _ROW_INCHES, managed=False)
        placed = resample(mean.astype(np.float32), space, self.space)
        display = self._anatomy(
            placed if placed.any() else self.template,
            figure.add_axes((0.01, 0.02, 0.98, 0.96)),
            (-24, -18, 18),
        )
        outline = gaussian_filter(self.template / self.template.max(), 1.5 / self.space.voxel_sizes)
        display.add_contours(self._image(outline), levels=[0.4], colors=RED, linewidths=0.7)
        return png(figure)


def _title(region: Mapping[str, Any], count: int) -> str:
    name = f"Region {region['region']}" + f" of {count}" * (count > _MOST_ROWS)
    peak = ", ".join(str(round(region[axis])) for axis in "xyz")
    tested = f", p = {region['p_fwe']:.2g}" if "p_fwe" in region else ""
    return f"{name}: peak ({peak}) mm, {region['volume_mm3']:,.0f} mm³{tested}"
