"""The way from one subject's file to the analysis grid. `predict` sends new images the same way."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skpd_cli.cohort.images.scales import Level, level_of, measure
from skpd_cli.cohort.images.space import Box, Space, nonzero_box, resample, window
from skpd_cli.cohort.images.weights import apply_weights, area_weights, backwards, forwards
from skpd_cli.system.errors import InputError

NORMALIZATIONS = ("none", "max", "mean", "zscore")


@dataclass(frozen=True)
class Piece:
    """The non-empty part of one image. Arrays without a place in the world are kept whole."""

    values: np.ndarray | None
    space: Space | None
    not_finite: int
    level: Level

    def box_in(self, lattice: Space) -> Box | None:
        return None if self.space is None else self.space.box_in(self.space.box, lattice)


def cut(values: np.ndarray, affine: np.ndarray | None, lattice: Space | None) -> Piece:
    """Turn an image upright, crop it, and set NaN and infinity to zero."""
    space, unsigned = None, values.dtype.kind in "bu"
    if affine is not None and lattice is not None:
        own = Space(values.shape, affine)
        box = nonzero_box(values)
        if box is None:
            return Piece(None, None, 0, Level())
        # An image on the common grid is put exactly on it, whatever rounding its header holds.
        exact = lattice if own.upright().same_as(lattice) else own.upright()
        space = exact.crop(own.box_in(box, own.upright()))
        values = own.crop(box).turn_upright(_float32_copy(values[window(box)]))
    else:
        values = _float32_copy(values)
    low, high = 0 if unsigned else forwards(values).min(), forwards(values).max()
    if np.isfinite(low) and np.isfinite(high):
        return Piece(values, space, 0, measure(values, low, high))
    bad = ~np.isfinite(values)
    values[bad] = 0
    if space is not None:
        box = nonzero_box(values)
        if box is None:
            return Piece(None, None, int(bad.sum()), Level())
        values, space = values[window(box)], space.crop(box)
    return Piece(values, space, int(bad.sum()), level_of(values))


def _float32_copy(values: np.ndarray) -> np.ndarray:
    """It outlasts the reader's buffer, and lies in one run of memory."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32, order="K")


@dataclass(frozen=True)
class Recipe:
    source: Space
    """The grid that most of the input has, in its own orientation."""
    target: Space
    spatial: bool
    """False for `.npy` arrays, whose affines are the identity and mean nothing."""
    normalize: str
    mask: np.ndarray | None = None

    def to_json(self) -> dict[str, Any]:
        grids = {"input_grid": self.source.to_json(), "grid": self.target.to_json()}
        return grids | {"spatial": self.spatial, "normalize": self.normalize, "masked": self.mask is not None}

    @classmethod
    def from_json(cls, document: dict[str, Any], mask: np.ndarray | None) -> "Recipe":
        grids = [Space.from_json(document[name]) for name in ("input_grid", "grid")]
        return cls(grids[0], grids[1], document["spatial"], document["normalize"], mask)

    def place(self, piece: Piece) -> np.ndarray:
        """On the analysis grid, before masking and normalising."""
        if piece.values is None:
            return np.zeros(self.target.shape, np.float32)
        if piece.space is not None:
            return resample(piece.values, piece.space, self.target)
        if piece.values.shape == self.target.shape:
            return piece.values.copy()
        sizes = zip(self.target.shape, piece.values.shape, strict=True)
        return apply_weights(
            piece.values, [area_weights(new, old / new, (old / new - 1) / 2, old) for new, old in sizes]
        )

    def total(self, piece: Piece, image: np.ndarray) -> float:
        """The sum of the values times their voxels' volume, outside the mask too. `image` is `apply`'s result."""
        if self.normalize in ("mean", "zscore"):
            return float(image.sum(dtype=float) * abs(np.linalg.det(self.target.affine)))
        if piece.values is None:
            return 0.0
        volume = 1 if piece.space is None else abs(np.linalg.det(piece.space.affine))
        scale = (piece.level.peak or 1) if self.normalize == "max" else 1
        values = forwards(piece.values)
        return float(values.sum(axis=int(np.argmax(values.strides))).sum(dtype=float) * volume / scale)

    def apply(self, piece: Piece, name: str) -> np.ndarray:
        if self.normalize == "max" and piece.values is not None and piece.level.peak:
            # Before resampling, which turns a mask's edge, and all of a small lesion, into fractions.
            # The layout stays, and with it the rounding.
            piece = replace(piece, values=np.flip(forwards(piece.values) / piece.level.peak, backwards(piece.values)))
        image = self.place(piece)
        if self.mask is not None:
            image = image * self.mask
        if self.normalize in ("none", "max") or not image.any():
            return image
        inside = image != 0
        values = image[inside].astype(np.float64)
        centre, scale = (0.0, values.mean()) if self.normalize == "mean" else (values.mean(), values.std())
        if scale <= 1e-6 * np.abs(values).max():
            cause = "have no positive mean" if self.normalize == "mean" else "are all equal"
            raise InputError(
                f"{name}: its non-zero voxels {cause}, so --normalize {self.normalize} fails. Use --normalize none."
            )
        image[inside] = (values - centre) / scale
        return image
