"""Simulated brains: nilearn's MNI152 template with smooth subject variation and an effect of age."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from skpd_cli.simulate.planting import with_noise

_MEAN_AGE = 63
_AGEING_STREAM = 1 << 30  # of random numbers; past any subject's index


class Person(NamedTuple):
    age: float
    sex: str
    site: str
    image: np.ndarray


class Brains:
    """Subject k depends only on the seed and k. `tissue` is the template's grey matter on the grid of `affine`."""

    def __init__(self, tissue: np.ndarray, brain: np.ndarray, affine: np.ndarray, seed: int) -> None:
        self.brain = brain
        self.affine = affine
        self.seed = seed
        self._voxel = np.linalg.norm(affine[:3, :3], axis=0)
        self._base = ((60 + 100 * tissue) * brain).astype(np.float32)
        slopes = np.gradient(gaussian_filter(self._base, 2 / self._voxel), *self._voxel)
        self._edges = [slope.astype(np.float32) for slope in slopes]
        pattern = self._field(np.random.default_rng([seed, _AGEING_STREAM]), 15)
        self._ageing = -(tissue * (1 + 0.5 * pattern)).astype(np.float32)

    def person(self, index: int) -> Person:
        rng = np.random.default_rng([self.seed, index])
        age = round(rng.uniform(45, 82), 1)
        sex = str(rng.choice(["F", "M"]))
        site = str(rng.choice(["A", "B", "C"]))
        # Fine and coarse changes of intensity, and what a residual warp of half a millimetre would do.
        change = 10 * self._field(rng, 4) + 4 * self._field(rng, 12) + 0.4 * (age - _MEAN_AGE) * self._ageing
        for edge in self._edges:
            change += 0.5 * edge * self._field(rng, 12)
        return Person(age, sex, site, np.clip((self._base + change) * self.brain, 0, 255))

    def _field(self, rng: np.random.Generator, sigma: float) -> np.ndarray:
        """Unit-variance noise smoothed by a Gaussian of `sigma` mm, drawn on knots `sigma` apart."""
        smoothers = [_smoother(size, voxel, sigma) for size, voxel in zip(self.brain.shape, self._voxel, strict=True)]
        field = rng.standard_normal([matrix.shape[1] for matrix in smoothers], np.float32)
        for matrix in smoothers:
            field = np.tensordot(field, matrix, (0, 1))
        return field


@cache
def _smoother(size: int, voxel: float, sigma: float) -> np.ndarray:
    knots = np.arange(-2 * sigma, size * voxel + 2 * sigma, sigma)
    weights = np.exp(-0.5 * (np.subtract.outer(np.arange(size) * voxel, knots) / sigma) ** 2)
    weights[weights < 1e-6] = 0
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


def ball(shape: Sequence[int], affine: np.ndarray, centre: Sequence[float], radius: float) -> np.ndarray:
    """The voxels whose centres lie within `radius` mm of a point in world space."""
    indices = np.indices(shape, sparse=True)
    offsets = [sum(affine[k, axis] * indices[axis] for axis in range(3)) + affine[k, 3] - centre[k] for k in range(3)]
    return np.asarray(sum(offset**2 for offset in offsets) <= radius**2)


def add_noise(signal: np.ndarray, r2: float, rng: np.random.Generator) -> np.ndarray:
    """A standardised outcome of which `signal` explains the share `r2`."""
    return with_noise(signal, rng.standard_normal(len(signal)), r2)


def tmt(signal: np.ndarray, age: np.ndarray, sex: np.ndarray, r2: float, rng: np.random.Generator) -> np.ndarray:
    """The score `tmt`. Of what age and sex leave, `signal` explains the share `r2`."""
    return (60 + 0.5 * (age - _MEAN_AGE) + 1.5 * (sex == "M") + 9 * add_noise(signal, r2, rng)).round(2)
