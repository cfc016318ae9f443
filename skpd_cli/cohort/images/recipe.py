"""The way from one subject's file to the analysis grid. `predict` sends new images the same way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skpd_cli.cohort.images.conversion import Conversion
from skpd_cli.cohort.images.cuts import Cut
from skpd_cli.cohort.images.gaps import Blanks, Finding, GapFinder, Scan, can_have_gaps, coarse_shares
from skpd_cli.cohort.images.scales import Level, level_of
from skpd_cli.cohort.images.space import Box, Space, nonzero_box, resample, window
from skpd_cli.cohort.images.weights import apply_weights, area_weights, memory_flips
from skpd_cli.domain.mesh import OWN, Cortex, Mesh
from skpd_cli.domain.meshes.standard import standard_mesh
from skpd_cli.system.errors import InputError

NORMALIZATIONS = ("none", "max", "mean", "zscore")
_LEAST_SCALE = 1e-6  # of the largest magnitude; a smaller mean or standard deviation is float32's rounding
_BRAIN_MM = 190  # the length that an array without a place in the world is taken to have
_MOST_SURVEYED = 96  # voxels along an axis, where whole images are searched for gaps beside a mask
_SLIVER = 1e-3  # of a voxel: less of a gap in it is rounding


class Piece(NamedTuple):
    """The non-empty part of one image. Arrays without a place in the world are kept whole."""

    values: np.ndarray | None = None
    space: Space | None = None
    not_finite: int = 0
    level: Level = Level()
    blanks: Blanks | None = None  # in the whole file
    whole: Space | None = None  # where they lie

    def box_in(self, lattice: Space) -> Box | None:
        return None if self.space is None else self.space.box_in(self.space.box, lattice)


class Prepared(NamedTuple):
    """One image as it is stored, with its gaps as they are."""

    image: np.ndarray
    gap: np.ndarray | None = None  # on the analysis grid; it may lie wholly outside
    cut: Cut = Cut()


@np.errstate(over="ignore")  # what float32 cannot hold counts as infinite
def cut(values: np.ndarray, affine: np.ndarray | None, lattice: Space | None) -> Piece:
    """Turn an image upright, crop it, and set NaN and infinity to zero. The piece is a copy, in the file's order."""
    space = None
    in_file = None
    original = values
    unsigned = values.dtype.kind in "bu"
    if affine is None or lattice is None:
        values = values.astype(np.float32)
    else:
        box = nonzero_box(values)
        if box is None:
            return Piece()
        in_file = Space(values.shape, affine)
        upright = in_file.upright()
        # An image on the common lattice is put exactly on it, whatever rounding its header holds.
        space = (lattice if upright.same_as(lattice) else upright).crop(in_file.box_in(box, upright))
        values = in_file.turn_upright(values[window(box)].astype(np.float32))
    level = level_of(values, unsigned)
    if np.isfinite(level.peak):
        return Piece(values, space, 0, level)
    bad = ~np.isfinite(values)
    values[bad] = 0
    blanks = Blanks.of(original if in_file is None else in_file.turn_upright(original))
    whole = None if in_file is None else in_file.upright()
    if space is not None:
        box = nonzero_box(values)
        if box is None:
            return Piece(not_finite=int(bad.sum()), blanks=blanks, whole=whole)
        values = values[window(box)]
        space = space.crop(box)
    return Piece(values, space, int(bad.sum()), level_of(values), blanks, whole)


@dataclass(frozen=True)
class Recipe:
    source: Space  # the space that most of the files have, in their orientation
    target: Space
    spatial: bool  # false for surfaces and `.npy` arrays, whose affines are the identity and mean nothing
    normalize: str
    mask: np.ndarray | None = None
    finder: GapFinder | None = None
    moments: np.ndarray | None = None  # for mean and zscore: a usual image's count, sum and sum of squares, by cells
    mean: np.ndarray | None = None  # what fills the gaps of new images
    covered: np.ndarray | None = None  # if the fit had gaps, the voxels that it did not leave out
    conversion: Conversion = field(default_factory=Conversion)
    cortex: Cortex | None = None

    @classmethod
    def from_json(cls, document: dict[str, Any], summary: Mapping[str, np.ndarray]) -> "Recipe":
        grids = document["input_grid"], document["grid"]
        source, target = (Space(tuple(grid["shape"]), np.array(grid["affine"], float)) for grid in grids)
        conversion = Conversion(document.get("binarize"), document.get("normalize_by"))
        cortex = None
        if surface := document.get("surface"):
            mesh = Mesh.from_arrays(summary) if surface["mesh"] == OWN else standard_mesh(surface["mesh"])
            cortex = Cortex(mesh, surface["sides"], surface["format"], surface["has_voxels"])
        plain = source, target, document["spatial"], document["normalize"], summary.get("mask")
        return cls(*plain, conversion=conversion, cortex=cortex)

    @classmethod
    def from_store(cls, document: dict[str, Any], summary: Mapping[str, np.ndarray]) -> "Recipe":
        """With what new images need to have their gaps found and filled."""
        recipe = cls.from_json(document, summary)
        return replace(
            recipe,
            conversion=recipe.conversion.with_arrays(summary),
            finder=GapFinder.from_arrays(summary),
            moments=summary.get("moments"),
            mean=summary["mean"],
            covered=summary.get("covered"),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: values for name in ("mask", "moments") if (values := getattr(self, name)) is not None}
        arrays |= self.conversion.to_arrays() | ({} if self.cortex is None else self.cortex.mesh.to_arrays())
        return arrays if self.finder is None else arrays | self.finder.to_arrays()

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.target.affine)))

    @cached_property
    def survey(self) -> "Recipe":
        """To the grid on which gaps are sought. A mask's box may hold too little of a brain to tell a cut by."""
        if self.mask is None or not self.spatial:
            return Recipe(self.source, self.target, self.spatial, "none")
        lattice = self.source.upright()
        shrink = min(1, _MOST_SURVEYED / max(lattice.shape))
        shape = [max(1, round(size * shrink)) for size in lattice.shape]
        return Recipe(self.source, lattice.crop(lattice.box, shape), True, "none")

    @property
    def seeks_gaps(self) -> bool:
        return can_have_gaps(self.source.shape) and can_have_gaps(self.survey.target.shape)

    def scan(self, piece: Piece, placed: np.ndarray | None = None) -> Scan:
        """On the survey's grid. `placed` is what `place` gave, if that is at hand."""
        survey = self.survey
        values = placed if placed is not None and survey.target is self.target else survey.place(piece)
        blanks = piece.blanks
        if blanks is not None:
            blanks = blanks._replace(share=survey.place(Piece(blanks.share.astype(np.float32), piece.whole)))
        return Scan(values, blanks)

    def taught(self, sample: Sequence[Scan]) -> "Recipe":
        """Able to find gaps in the cohort of these images."""
        space = self.survey.target
        finder = GapFinder.learn(sample, space.voxel_sizes.mean() if self.spatial else _BRAIN_MM / max(space.shape))
        if self.normalize not in ("mean", "zscore"):
            return replace(self, finder=finder)
        sums = []
        shares = []
        for scan in sample:
            gap = finder.find(scan).gap
            covered = np.ones(self.target.shape, bool) if gap is None else ~self.from_survey(gap)
            image = self._from_survey(scan.values) * (covered if self.mask is None else covered & self.mask)
            inside = image != 0
            centre, scale = self._centre_and_scale(image[inside]) if inside.any() else (0, 0)
            if scale > 0:
                image = inside * (image - centre) / scale
                sums.append([coarse_shares(power) for power in (inside, image, image**2)])
                shares.append(coarse_shares(covered))
        moments = np.sum(sums, axis=0) / np.maximum(np.sum(shares, axis=0), _SLIVER) if sums else None
        return replace(self, finder=finder, moments=moments)

    def from_survey(self, voxels: np.ndarray) -> np.ndarray:
        """The voxels of the analysis grid that these touch."""
        return voxels if self.survey.target is self.target else self._from_survey(voxels) > _SLIVER

    def _from_survey(self, values: np.ndarray) -> np.ndarray:
        return values if self.survey.target is self.target else resample(values, self.survey.target, self.target)

    def place(self, piece: Piece) -> np.ndarray:
        """On the analysis grid, before masking and normalising. An array that is on it already is not copied."""
        if piece.values is None:
            return np.zeros(self.target.shape, np.float32)
        if piece.space is not None:
            return resample(piece.values, piece.space, self.target)
        if piece.values.shape == self.target.shape:
            return np.ascontiguousarray(piece.values)
        sizes = zip(self.target.shape, piece.values.shape, strict=True)
        weights = [area_weights(new, old / new, (old / new - 1) / 2, old) for new, old in sizes]
        return apply_weights(piece.values, weights)

    def total(self, piece: Piece, image: np.ndarray) -> float:
        """The sum of the values times their voxels' volume, outside the mask too. `image` is as it is analysed."""
        if self.normalize in ("mean", "zscore") or self.covered is not None:
            return float(image.sum(dtype=float) * self.voxel_volume)
        added = 0.0
        if self.finder is not None and self.mean is not None:
            added = float((image - self.prepare(piece, "").image).sum(dtype=float))
            added *= self.voxel_volume if self.spatial else np.prod(self.source.shape) / image.size
        if piece.values is None:
            return added
        volume = 1 if piece.space is None else abs(np.linalg.det(piece.space.affine))
        scale = (piece.level.peak or 1) if self.normalize == "max" else 1
        values = piece.values[memory_flips(piece.values)]
        return added + float(values.sum(axis=int(np.argmax(values.strides))).sum(dtype=float) * volume / scale)

    def filled(self, prepared: Prepared) -> np.ndarray:
        """A new image as the model reads it."""
        image, gap, _ = prepared
        if gap is not None and self.mean is not None:
            image = np.where(gap, self.mean.astype(np.float32), image)
        return image if self.covered is None else image * self.covered

    def has_gap(self, prepared: Prepared) -> bool:
        """Where the fit's images hold anything."""
        return prepared.gap is not None and self.mean is not None and bool((prepared.gap & (self.mean != 0)).any())

    def prepare(self, piece: Piece, name: str) -> Prepared:
        """With mean and zscore it may overwrite the piece's values."""
        if self.normalize == "max" and piece.values is not None and piece.level.peak:
            # Before resampling, which turns a mask's edge, and all of a small lesion, into fractions. Resampling adds
            # in memory order, which a plain division would reverse: a mask of 255 must round as the mask of 1 does.
            flips = memory_flips(piece.values)
            piece = piece._replace(values=(piece.values[flips] / piece.level.peak)[flips])
        image = self.place(piece)
        finding = Finding() if self.finder is None else self.finder.find(self.scan(piece, image))
        gap = None if finding.gap is None else self.from_survey(finding.gap)
        if self.mask is not None:
            image = image * self.mask
        if self.normalize in ("mean", "zscore") and image.any():
            self._normalise(image, gap, name)
        return Prepared(image, gap, finding.cut)

    def _centre_and_scale(self, values: np.ndarray) -> tuple[float, float]:
        values = values.astype(np.float64)
        return (0.0, values.mean()) if self.normalize == "mean" else (values.mean(), values.std())

    def _normalise(self, image: np.ndarray, gap: np.ndarray | None, name: str) -> None:
        """In place. With a gap, so that the image would be normalised if the gap held the usual values."""
        inside = image != 0
        measured = inside if gap is None or not (inside & ~gap).any() else inside & ~gap
        values = image[measured]
        centre, scale = self._centre_and_scale(values)
        if scale <= _LEAST_SCALE * np.abs(values).max():
            cause = "have no positive mean" if self.normalize == "mean" else "are all equal"
            raise InputError(
                f"{name}: its non-zero voxels {cause}, so --normalize {self.normalize} fails. Use --normalize none."
            )
        if gap is not None and self.moments is not None and measured is not inside:
            # What the gap's usual count, sum and sum of squares are, for each voxel that was measured.
            in_gap = (self.moments * coarse_shares(gap)).reshape(len(self.moments), -1).sum(axis=1)
            count, total, squares = in_gap / coarse_shares(measured).sum()
            if self.normalize == "mean":
                scale /= max(1 + count - total, _SLIVER)
            else:
                scale /= np.sqrt(max(1 + count - squares - total**2, _SLIVER))
                centre += total * scale
        image[inside] = (image[inside].astype(np.float64) - centre) / scale
