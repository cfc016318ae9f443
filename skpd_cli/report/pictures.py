"""The pictures of an export's maps, on a brain or on a cortex."""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from nibabel import Nifti1Image
from nibabel.affines import apply_affine

from skpd_cli.report.brain import BrainPainter
from skpd_cli.report.canvas import (
    DIVERGING,
    PAGE_INCHES,
    PRINT_DPI,
    RED,
    SCREEN_DPI,
    SIGNED,
    Layer,
    Marked,
    Painter,
    colour_bar,
    new_figure,
    png,
)
from skpd_cli.report.maps import KINDS, LEAST_PROBABILITY, LEGEND, SPECIFIC, Maps, kind_of
from skpd_cli.run.records.derived import PeakRow, RegionRow

_FOOT_INCHES = 0.4
_TITLE_INCHES = 0.2
_FAINT_WEIGHT = 0.25  # of the background's largest
_MOST_CLUSTERS = 5


class MapPictures:
    def __init__(self, painter: Painter, maps: Maps, regions: Sequence[RegionRow], peaks: Sequence[PeakRow]) -> None:
        self.painter = painter
        self.maps = maps
        self.regions = sorted(regions, key=lambda row: -kind_of(row).code)
        self.peaks = list({row.cluster: row for row in reversed(peaks)}.values())[::-1][:_MOST_CLUSTERS]
        kinds = maps.kinds(regions)
        masks = {kind: kinds == kind.code for kind in KINDS if (kinds == kind.code).any()}
        self.marked = Marked(masks, {row.region: row for row in regions})

    def overlay(self, empty_text: str) -> bytes:
        label = "" if self.maps.probability is None or not self.regions else "Probability × sign"
        layer = Layer(self.maps.signed_probability(self.regions), SIGNED, -1, 1, LEAST_PROBABILITY, label)
        return self._drawn(layer, self.marked, self.regions, self._legend if self.regions else empty_text)

    def glass(self) -> bytes | None:
        if not (self.regions and all(self.painter.heights(()))):
            return None
        layer = Layer(self.maps.signed_masks(self.regions), SIGNED, -1, 1)
        return self._drawn(layer, self.marked, None, self._legend, whole=True)

    def association(self, note: str) -> bytes | None:
        """With the regions' outlines, and the clusters' numbers."""
        t = self.maps.association_shown
        if t is None:
            return None
        limit = max(float(np.abs(t).max()), 5)
        marked = replace(self.marked, numbers={row.cluster: row for row in self.peaks})
        layer = Layer(t, SIGNED, -limit, limit, label="t")
        note += ". Numbers: clusters" * bool(self.peaks) + ". Lines: regions" * bool(self.regions)
        return self._drawn(layer, marked, self.peaks or self.regions[:_MOST_CLUSTERS], note, whole=True)

    def background(self) -> bytes | None:
        weights = self.maps.background
        if weights is None or not weights.any():
            return None
        shares = weights / np.quantile(np.abs(weights[weights != 0]), 0.995)
        layer = Layer(shares, SIGNED, -1, 1, _FAINT_WEIGHT, "Weight / the largest")
        return self._drawn(layer, Marked(), (), "The diffuse background")

    def overlap(self, least: int) -> bytes | None:
        """Through every region. Voxels with fewer than `least` subjects stay grey."""
        if self.maps.overlap is None:
            return None
        most = max(float(self.maps.overlap.max()), least + 1)
        layer = Layer(self.maps.overlap, "viridis", least, most, least - 0.5, "Subjects")
        white = {replace(kind, colour="white"): mask for kind, mask in self.marked.masks.items()}
        return self._drawn(layer, replace(self.marked, masks=white), self.regions, "Lesion overlap")

    def named(self) -> bytes | None:
        """Each signal's weights or streamlines."""
        if not self.maps.named:
            return None
        cut, whole = self.painter.heights(())
        height = (whole or cut) + _TITLE_INCHES
        figure = new_figure(PAGE_INCHES, height * len(self.maps.named), managed=False)
        share = 1 / len(self.maps.named)
        for k, (title, weights) in enumerate(self.maps.named.items()):
            layer = Layer(weights / np.quantile(np.abs(weights[weights != 0]), 0.95), DIVERGING, -1, 1)
            box = 0, 1 - (k + 1) * share, 1, share * (1 - _TITLE_INCHES / height)
            if whole:
                self.painter.whole(figure, box, layer, Marked())
            else:
                self.painter.cut(figure, box, layer, Marked(), ())
            figure.text(0.01, box[1] + box[3], title, size=8, parse_math=False)
        return png(figure)

    def coverage(self, lacking: np.ndarray, covered: np.ndarray) -> bytes | None:
        """Through the middle of the gaps. `lacking` counts the images without each voxel."""
        if not lacking.any() or not isinstance(self.painter, BrainPainter):
            return None
        voxels = np.argwhere(lacking > lacking.max() / 2)
        middle = voxels[np.square(voxels - voxels.mean(axis=0)).sum(axis=1).argmin()]
        place = SimpleNamespace(z=apply_affine(self.painter.source.affine, middle)[2])
        layer = Layer(lacking, "viridis", 0, max(int(lacking.max()), 2), 0.5, "Images")
        marked = Marked({replace(SPECIFIC, colour=RED): ~covered & (lacking > 0)})
        note = "Missing coverage. Inside a red line, the voxels are left out."
        return self._drawn(layer, marked, [place], note, dpi=SCREEN_DPI)

    def registration(self, mean: np.ndarray) -> bytes | None:
        """The cohort's mean image under the template's outline."""
        brain = self.painter
        if not isinstance(brain, BrainPainter):
            return None
        placed = np.abs(brain.placed(mean))
        anatomy = placed / np.percentile(placed[placed > 0], 99.5) if placed.any() else brain.template / brain.white
        figure = new_figure(PAGE_INCHES, 2.4, managed=False)
        cuts = (-24, -18, 18) if brain.in_mni else apply_affine(brain.space.affine, np.divide(brain.space.shape, 2))
        display = brain.anatomy(figure, (0, 0, 1, 1), anatomy, "ortho", tuple(cuts), "Greys")
        outline = Nifti1Image(brain.template / brain.white, brain.space.affine)
        display.add_contours(outline, levels=[0.45], colors=[RED], linewidths=0.6)
        return png(figure)

    @property
    def _legend(self) -> str:
        return f"Red: sign +. Blue: sign −. {LEGEND}"

    def _drawn(
        self,
        layer: Layer,
        marked: Marked,
        places: Sequence[Any] | None,
        note: str,
        whole: bool = False,
        dpi: int = PRINT_DPI,
    ) -> bytes:
        """The `whole` brain, over cuts through any `places`. A painter that lacks one kind of view has the other."""
        cut_inches, whole_inches = self.painter.heights(places or ())
        cut_inches *= places is not None
        whole_inches *= whole or not cut_inches
        total = cut_inches + whole_inches + _FOOT_INCHES
        figure = new_figure(PAGE_INCHES, total, managed=False)
        if whole_inches:
            self.painter.whole(figure, (0, 1 - whole_inches / total, 1, whole_inches / total), layer, marked)
        if cut_inches:
            self.painter.cut(figure, (0, _FOOT_INCHES / total, 1, cut_inches / total), layer, marked, places or ())
        figure.text(0.01, 0.19 / total, note, size=7.5, parse_math=False)
        if layer.label:
            colour_bar(figure, (0.77, 0.19 / total, 0.2, 0.08 / total), layer)
        return png(figure, dpi)
