"""The way from one subject's file to the analysis grid. `predict` sends new images the same way."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skpd_cli.cohort.images.scales import Level, level_of
from skpd_cli.cohort.images.space import Box, Space, nonzero_box, resample, window
from skpd_cli.cohort.images.weights import apply_weights, area_weights, memory_flips
from skpd_cli.system.errors import InputError

NORMALIZATIONS = ("none", "max", "mean", "zscore")
_LEAST_SCALE = 1e-6  # of the largest magnitude; a smaller mean or standard deviation is float32's rounding


class Piece(NamedTuple):
    """The non-empty part of one image. Arrays without a place in the world are kept whole."""

    values: np.ndarray | None = None
    space: Space | None = None
    not_finite: int = 0
    level: Level = Level()

    def box_in(self, lattice: Space) -> Box | None:
        return None if self.space is None else self.space.box_in(self.space.box, lattice)


@np.errstate(over="ignore")  # what float32 cannot hold counts as infinite
def cut(values: np.ndarray, affine: np.ndarray | None, lattice: Space | None) -> Piece:
    """Turn an image upright, crop it, and set NaN and infinity to zero. The piece is a copy, in the file's order."""
    space = None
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
    if space is not None:
        box = nonzero_box(values)
        if box is None:
            return Piece(not_finite=int(bad.sum()))
        values = values[window(box)]
        space = space.crop(box)
    return Piece(values, space, int(bad.sum()), level_of(values))


@dataclass(frozen=True)
class Recipe:
    source: Space  # the space that most of the files have, in their orientation
    target: Space
    spatial: bool  # false for `.npy` arrays, whose affines are the identity and mean nothing
    normalize: str
    mask: np.ndarray | None = None

    @classmethod
    def from_json(cls, document: dict[str, Any], mask: np.ndarray | None) -> "Recipe":
        grids = document["input_grid"], document["grid"]
        source, target = (Space(tuple(grid["shape"]), np.array(grid["affine"], float)) for grid in grids)
        return cls(source, target, document["spatial"], document["normalize"], mask)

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
        """The sum of the values times their voxels' volume, outside the mask too. `image` is `apply`'s result."""
        if self.normalize in ("mean", "zscore"):
            return float(image.sum(dtype=float) * abs(np.linalg.det(self.target.affine)))
        if piece.values is None:
            return 0.0
        volume = 1 if piece.space is None else abs(np.linalg.det(piece.space.affine))
        scale = (piece.level.peak or 1) if self.normalize == "max" else 1
        values = piece.values[memory_flips(piece.values)]
        return float(values.sum(axis=int(np.argmax(values.strides))).sum(dtype=float) * volume / scale)

    def apply(self, piece: Piece, name: str) -> np.ndarray:
        """The image as it is stored. It may take over the piece's values, so a piece serves once."""
        if self.normalize == "max" and piece.values is not None and piece.level.peak:
            # Before resampling, which turns a mask's edge, and all of a small lesion, into fractions. Resampling adds
            # in memory order, which a plain division would reverse: a mask of 255 must round as the mask of 1 does.
            flips = memory_flips(piece.values)
            piece = piece._replace(values=(piece.values[flips] / piece.level.peak)[flips])
        image = self.place(piece)
        if self.mask is not None:
            image = image * self.mask
        if self.normalize in ("none", "max") or not image.any():
            return image
        inside = image != 0
        values = image[inside].astype(np.float64)
        centre = 0.0 if self.normalize == "mean" else values.mean()
        scale = values.mean() if self.normalize == "mean" else values.std()
        if scale <= _LEAST_SCALE * np.abs(values).max():
            cause = "have no positive mean" if self.normalize == "mean" else "are all equal"
            raise InputError(
                f"{name}: its non-zero voxels {cause}, so --normalize {self.normalize} fails. Use --normalize none."
            )
        image[inside] = (values - centre) / scale
        return image
