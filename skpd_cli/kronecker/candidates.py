"""From the grids' location weights to SKPD's candidates for regions.

Candidates are cut from A, spread evenly over the blocks, and not from the coefficients: a learned dictionary
has peaks that mislead a threshold.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.domain.cells import unpool
from skpd_cli.kronecker.blocks import Blocks
from skpd_cli.kronecker.terms import Terms

_QUORUM = 0.5  # a region holds a voxel that this share of the grids chose
CUT = 1 / 3  # it reaches as far as the weights stay above this share of its peak
_NEGATIVE = -0.5  # a voxel is negative where the mean coefficient is under this share of the root mean square
_LEVELS = 0.5 * 0.8 ** np.arange(8)  # shares of a core's peak at which it is searched for hills, down to a fifth
_SMOOTH = 0.5  # the weights are smoothed by a Gaussian of this share of the step between grids


@dataclass(frozen=True)
class CandidateMaps:
    """Images in voxels: labels from 1, the location weights, and the share of grids that chose each voxel."""

    labels: np.ndarray
    weights: np.ndarray
    votes: np.ndarray
    levels: np.ndarray  # the mean coefficient of the blocks over each voxel, with its sign


def is_quorum(count: int, grids: int) -> bool:
    return count >= _QUORUM * grids


def cut_candidates(
    grids: Sequence[Blocks], grid_terms: Sequence[Terms], whole_blocks: bool, stacked: Sequence[Terms] | None = None
) -> CandidateMaps | None:
    """None is no region. `whole_blocks` keeps every non-zero coefficient, as the paper does.

    `stacked` terms sharpen the edges. Where the regions are, and their sign, is still for `grid_terms` to say.
    """
    chosen = sum(terms.rank > 0 for terms in grid_terms)
    if not (chosen if whole_blocks else is_quorum(chosen, len(grids))):
        return None
    from scipy import ndimage

    cells = grids[0].cells
    votes, weights, level, _ = _block_means(grids, grid_terms)
    agreed = (votes >= (1e-9 if whole_blocks else _QUORUM)) & cells.support
    if not agreed.any():
        return None
    if whole_blocks:
        labels = ndimage.label(votes > 0)[0] * cells.support
    else:
        labels = np.zeros(votes.shape, np.int32)
        box = ndimage.find_objects((votes > 0).astype(np.int8))[0]
        negative = level[box] < _NEGATIVE * weights[box]
        if stacked is not None:
            _, _, sharp, texture = _block_means(grids, stacked)
            weights = np.hypot(np.maximum(sharp * np.sign(level), 0), texture)  # without the overshoot at edges
        weights[box] = ndimage.gaussian_filter(weights[box], _SMOOTH * _steps(grids), mode="constant")
        labels[box] = _grow(agreed[box], negative, weights[box] * cells.support[box])
    present = np.bincount(cells.as_image(labels).ravel(), minlength=labels.max() + 1) > 0
    present[0] = False
    numbers = np.cumsum(present, dtype=np.int32) * present
    return CandidateMaps(numbers[labels], weights, votes, level) if present.any() else None


def _block_means(grids: Sequence[Blocks], grid_terms: Sequence[Terms]) -> list[np.ndarray]:
    """Means over the grids, in voxels: of being selected, and of a block's root mean square, mean and spread."""
    cells = grids[0].cells
    sums = np.zeros((*cells.rows.shape, 4))
    for blocks, terms in zip(grids, grid_terms, strict=True):
        for block, coef in zip(terms.blocks, terms.a @ terms.b.T, strict=True):
            sums[blocks.box(block)] += 1, np.sqrt(np.mean(coef**2)), coef.mean(), coef.std()
    return [unpool(sums[..., k] / len(grids), cells.cell, cells.support.shape) for k in range(4)]


def _steps(grids: Sequence[Blocks]) -> np.ndarray:
    """Voxels from one grid to the next along each axis; 0 where they are not shifted."""
    shifts = np.array([len(set(axis)) for axis in zip(*(blocks.grid.offset for blocks in grids), strict=True)])
    return (shifts > 1) * np.array(grids[0].grid.block) * grids[0].cells.cell / shifts


def _grow(agreed: np.ndarray, negative: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each agreed core sets the cut for the voxels nearest to it, so a weak region survives beside a strong."""
    from scipy import ndimage

    cores = _split_at_valleys(_label_by_sign(agreed, negative), weights)
    nearest = tuple(ndimage.distance_transform_edt(cores == 0, return_distances=False, return_indices=True))
    peaks = np.zeros(cores.max() + 1)
    np.maximum.at(peaks, cores[cores > 0], weights[cores > 0])
    parts = _label_by_sign((weights >= CUT * peaks[cores[nearest]]) & (weights > 0), negative[nearest])
    return parts * np.isin(parts, np.unique(parts[cores > 0]))


def _split_at_valleys(cores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Blocks of two nearby regions join their cores. Each hill that stands alone down to half its height is one."""
    from scipy import ndimage

    for label, box in enumerate(ndimage.find_objects(cores), 1):
        inside = cores[box] == label
        heights = np.where(inside, weights[box], 0)
        hills = np.zeros(heights.shape, cores.dtype)
        for level in heights.max() * _LEVELS:
            parts = ndimage.label(heights >= level)[0]
            for part in set(np.unique(parts[heights >= 2 * level])) - set(np.unique(parts[hills > 0])):
                hills[parts == part] = hills.max() + 1
        if hills.max() > 1:
            cores[box][inside] = np.where(hills > 0, hills + cores.max(), 0)[inside]
    return cores


def _label_by_sign(inside: np.ndarray, negative: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    first, count = ndimage.label(inside & ~negative)
    second = ndimage.label(inside & negative)[0]
    return np.where(second > 0, second + count, first)
