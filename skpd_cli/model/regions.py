"""From the grids' location weights to connected regions.

Regions are cut from A, spread evenly over the blocks, and not from the coefficients: a learned dictionary
has peaks that mislead a threshold.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.model.blocks import Blocks
from skpd_cli.model.cells import unpool
from skpd_cli.model.terms import Terms

_QUORUM = 0.5
"""A region holds a voxel that this share of the grids chose."""
_CUT = 1 / 3
"""It reaches as far as the weights stay above this share of its own peak."""
_SMOOTH = 0.5
"""The weights are smoothed by a Gaussian of this share of the step between grids."""


@dataclass(frozen=True)
class RegionMaps:
    """Images in voxels: labels from 1, the location weights, and the share of grids that chose each voxel."""

    labels: np.ndarray
    weights: np.ndarray
    votes: np.ndarray


def cut_regions(grids: Sequence[Blocks], terms: Sequence[Terms], whole_blocks: bool) -> RegionMaps | None:
    """None is no region. `whole_blocks` keeps every non-zero coefficient, as the paper does."""
    if sum(own.rank > 0 for own in terms) < (1 if whole_blocks else _QUORUM * len(grids)):
        return None
    from scipy import ndimage

    cells = grids[0].cells
    sums = np.zeros((*grids[0].grid.shape, 3))
    for blocks, own in zip(grids, terms, strict=True):
        for block, coef in zip(own.blocks, own.a @ own.b.T, strict=True):
            sums[blocks.window(block)] += 1, np.sqrt(np.mean(coef**2)), coef.mean()
    votes, weights, level = (unpool(sums[..., k] / len(grids), cells.cell, cells.support.shape) for k in range(3))
    agreed = (votes >= (1e-9 if whole_blocks else _QUORUM)) & cells.support
    if not agreed.any():
        return None
    if whole_blocks:
        labels = ndimage.label(votes > 0)[0] * cells.support
    else:
        labels = np.zeros(votes.shape, np.int32)
        box = ndimage.find_objects((votes > 0).astype(np.int8))[0]
        negative = level[box] < -0.5 * weights[box]
        weights[box] = ndimage.gaussian_filter(weights[box], _SMOOTH * _steps(grids), mode="constant")
        labels[box] = _grow(agreed[box], negative, weights[box] * cells.support[box])
    present = np.bincount(labels.ravel()) > 0
    present[0] = False
    return RegionMaps(np.cumsum(present, dtype=np.int32)[labels], weights, votes) if present.any() else None


def _steps(grids: Sequence[Blocks]) -> np.ndarray:
    """Voxels from one grid to the next along each axis; 0 where they are not shifted."""
    shifts = np.array([len(set(axis)) for axis in zip(*(blocks.grid.offset for blocks in grids), strict=True)])
    return (shifts > 1) * np.array(grids[0].grid.block) * grids[0].cells.cell / shifts


def _grow(agreed: np.ndarray, negative: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each agreed core sets the cut for the voxels nearest to it, so a weak region survives beside a strong."""
    from scipy import ndimage

    cores = _label_by_sign(agreed, negative)
    nearest = tuple(ndimage.distance_transform_edt(~agreed, return_distances=False, return_indices=True))
    peaks = np.zeros(cores.max() + 1)
    np.maximum.at(peaks, cores[agreed], weights[agreed])
    parts = _label_by_sign((weights >= _CUT * peaks[cores[nearest]]) & (weights > 0), negative[nearest])
    return parts * np.isin(parts, np.unique(parts[agreed]))


def _label_by_sign(inside: np.ndarray, negative: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    first, count = ndimage.label(inside & ~negative)
    second = ndimage.label(inside & negative)[0]
    return np.where(second > 0, second + count, first)
