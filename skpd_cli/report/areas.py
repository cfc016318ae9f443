"""Which area of an atlas a region lies in, and how sure that is."""

from collections.abc import Mapping

import numpy as np

from skpd_cli.cohort.images.space import Space
from skpd_cli.report.atlas import UNLABELLED, Atlas

_LISTED = 0.9  # areas are named until their probabilities reach this
_LEAST_PROBABILITY = 0.005
_SHARPNESS = 4.0
"""An outline only resembles the region, so it does not give its vote to the area that holds most of it, but shares it
by this power of the areas' overlaps."""
_SHARPNESS_OF_A_MASK = 2.0  # less, since a mask alone shows nothing of the doubt about the place


def area_probabilities(
    atlas: Atlas, space: Space, mask: np.ndarray, outlines: np.ndarray | None = None
) -> dict[str, float]:
    """For each area, likeliest first, the chance that it holds more of the region than any other does.

    `outlines` are the region's draws from the posterior, as `RegionMaps` has them.
    """
    numbers, flat = (np.zeros(np.count_nonzero(mask), int), np.flatnonzero(mask)) if outlines is None else outlines
    reach, places = np.unique(flat, return_inverse=True)
    members = np.zeros((len(reach), numbers.max() + 1), np.float32)
    members[places, numbers] = 1
    voxels = np.column_stack(np.unravel_index(reach, mask.shape))
    names, weighting = atlas.weighting(voxels, space)
    overlaps = (weighting @ members) * np.not_equal(names, UNLABELLED)[:, None]
    votes = overlaps.astype(float) ** (_SHARPNESS_OF_A_MASK if outlines is None else _SHARPNESS)
    votes[names.index(UNLABELLED)] = ~votes.any(axis=0)
    chances = (votes / votes.sum(axis=0)).mean(axis=1)
    return {
        names[k]: float(chances[k]) for k in np.argsort(-chances, kind="stable") if chances[k] >= _LEAST_PROBABILITY
    }


def likely_areas(probabilities: Mapping[str, float]) -> list[str]:
    """The fewest whose probabilities add up to 90%."""
    falling = sorted(probabilities, key=lambda name: -probabilities[name])
    return falling[: 1 + np.searchsorted(np.cumsum([probabilities[name] for name in falling]), _LISTED)]


def areas_text(probabilities: Mapping[str, float]) -> str:
    """As in `left putamen (0.71) or left insula (0.22)`."""
    *first, last = (f"{name} ({probabilities[name]:.2f})" for name in likely_areas(probabilities))
    return f"{', '.join(first)} or {last}" if first else last
