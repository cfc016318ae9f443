"""The chance that each voxel belongs to one region, if that region is real."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.model.extent.ellipsoids import Geometry
from skpd_cli.model.extent.sampler import Population
from skpd_cli.model.extent.search import Found
from skpd_cli.model.outcome import expit
from skpd_cli.model.regions import RegionMaps

_MOVES_BETWEEN = 3
"""The population is read twice, so many moves apart."""
_TOP, _MIDDLE, _WIDTH = 0.92, 0.4, 0.1
"""The logistic curve from a location weight, as a share of the region's largest, to a chance."""
_CUTS = (0.6, 0.2)
"""The shares that bound the volume of a region described by blocks."""
_MOST_BLOCKS = 0.8


@dataclass(frozen=True)
class Membership:
    voxels: np.ndarray
    """Flat indices, rising."""
    chances: np.ndarray
    interval: tuple[float, float]
    """95%, for the count of voxels."""


def membership(region: Found, maps: RegionMaps, support: np.ndarray, geometry: Geometry) -> Membership:
    """Where the ellipsoids leave the edge open, the blocks get a say too, as far as their volume is plausible.

    They follow shapes that no ellipsoid has, but their size is the block's whatever the truth.
    """
    blocks = _of_blocks(region, maps, support, geometry)
    if region.by_blocks or region.population is None:
        return blocks
    own = _of_ellipsoids(region.population)
    if not own.chances.any():
        return blocks
    low, high = np.log(np.maximum(own.interval, 1))
    z = (np.log(len(region.voxels)) - (low + high) / 2) / ((high - low) / 3.92 + 1e-3)
    doubt = 1 - np.square(own.chances).sum() / own.chances.sum()
    share = min(1.5 * doubt, _MOST_BLOCKS) * np.exp(-(z**2) / 4)
    voxels = np.union1d(own.voxels, blocks.voxels)
    chances = np.zeros(len(voxels))
    chances[np.searchsorted(voxels, own.voxels)] = (1 - share) * own.chances
    chances[np.searchsorted(voxels, blocks.voxels)] += share * blocks.chances
    return Membership(voxels, chances, own.interval)


def _of_ellipsoids(population: Population) -> Membership:
    first = population.parameters.copy()
    for _ in range(_MOVES_BETWEEN):
        population.move()
    shares, sizes = population.family.voxels(np.vstack([first, population.parameters]))
    low, high = np.quantile(sizes, [0.025, 0.975])
    return Membership(np.flatnonzero(shares), shares[shares > 0], (float(low), float(high)))


def _of_blocks(region: Found, maps: RegionMaps, support: np.ndarray, geometry: Geometry) -> Membership:
    """Up to half a block beyond the cut, but never into another region."""
    from scipy.ndimage import maximum_filter

    reach = np.array(geometry.block) // 2
    low, high = np.maximum(region.voxels.min(axis=0) - reach, 0), region.voxels.max(axis=0) + reach + 1
    box = tuple(map(slice, low, high))
    inside = maps.labels[box] == region.label
    near = maximum_filter(inside, 2 * reach + 1) & (inside | (maps.labels[box] == 0)) & support[box]
    shares = (maps.weights[box] / (maps.weights[box][inside].max() or 1))[near]
    shares = np.where(inside[near], np.maximum(shares, 1 / 3), np.minimum(shares, 1 / 3))
    voxels = np.ravel_multi_index(tuple((np.argwhere(near) + low).T), support.shape)
    fewest, most = (float(np.count_nonzero(shares >= cut)) for cut in _CUTS)
    return Membership(voxels, _TOP * expit((shares - _MIDDLE) / _WIDTH), (fewest, most))
