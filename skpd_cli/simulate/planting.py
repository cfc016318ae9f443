"""Regions that are planted in real images, and how well a result finds them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation


@dataclass(frozen=True)
class Truth:
    """`parts` are the true regions, as true-or-false images; a diffuse signal has none."""

    parts: list[np.ndarray]
    signal: np.ndarray
    widened: Callable[[np.ndarray], np.ndarray] = binary_dilation  # adds an image's neighbouring voxels

    def mask(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(np.any([np.zeros(shape, bool), *self.parts], axis=0))

    def hits(self, labels: np.ndarray) -> list[set[int]]:
        """For each part, the labels that come within a voxel of it. Any other region is false."""
        return [set(np.unique(labels[self.widened(part)]).tolist()) - {0} for part in self.parts]


def dice(found: np.ndarray, truth: np.ndarray) -> float:
    return float(2 * (found & truth).sum() / (found.sum() + truth.sum()))


def score_regions(truth: Truth, labels: np.ndarray, specific: Collection[int]) -> dict[str, Any]:
    """Only the `specific` labels count, since those are what is published."""
    published = np.where(np.isin(labels, list(specific)), labels, 0)
    hits = truth.hits(published)
    score: dict[str, Any] = {"false": bool(set(specific).difference(*hits))}
    if truth.parts:
        score["found"] = float(np.mean([bool(hit) for hit in hits]))
        score["dice"] = dice(published > 0, truth.mask(labels.shape))
    return score


def with_noise(signal: np.ndarray, noise: np.ndarray, r2: float) -> np.ndarray:
    """A standard latent score, of which `signal` explains the share `r2`. The `noise` has a variance of 1."""
    return np.asarray(np.sqrt(r2) * (signal - signal.mean()) / (signal.std() or 1) + np.sqrt(1 - r2) * noise)
