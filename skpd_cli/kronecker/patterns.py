"""SKPD's candidates as shapes for the posterior, and the blocks' evidence for any other region."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.domain.base import Domain
from skpd_cli.kronecker.candidates import CUT, CandidateMaps
from skpd_cli.kronecker.combining import best_block
from skpd_cli.kronecker.search import Search
from skpd_cli.regions.shapes import Pattern


def patterns_of(search: Search, domain: Domain) -> list[Pattern]:
    """By falling statistic.

    A pattern was fitted to these very scores, so its prior is what the BIC charged for it. Its blocks and their place
    count twice, since the mean of several grids has chosen more of them than one grid has.
    """
    result = search.result
    procedure = search.procedure
    ranked = result.candidates
    if ranked is None:
        return []
    for_blocks = np.log(procedure.sample.n) * ranked.weights / len(result.solutions) + 2 * np.log(procedure.blocks[0].p)
    for_dictionary = result.dictionary_cost * ranked.weights / max(ranked.weights.sum(), 1)
    log_priors = -(2 * for_blocks + for_dictionary) / 2
    labels = domain.on_sites(domain.cells.as_image(ranked.maps.labels))
    patterns = []
    for k, contribution in enumerate(ranked.contributions):
        mask = np.flatnonzero(labels == k + 1)
        heights = domain.on_sites(domain.cells.as_image(_heights(ranked.maps, k + 1, procedure.settings.block)))
        signal, mean = procedure.sample.whiten(np.vstack([contribution, domain.sums([mask])]))
        sign = 1 if signal @ mean >= 0 else -1
        scale = sign * np.linalg.norm(mean) / (np.linalg.norm(signal) or 1)
        reach = np.flatnonzero(heights)
        patterns.append(Pattern(scale * contribution, float(log_priors[k]), sign, mask, reach, heights[reach]))
    return patterns


def _heights(maps: CandidateMaps, label: int, block: Sequence[int]) -> np.ndarray:
    """A candidate's weights as multiples of its cut: up to half a block beyond its mask, but in no other candidate."""
    from scipy.ndimage import find_objects, maximum_filter

    sides = zip(find_objects(maps.labels)[label - 1], block, strict=True)
    box = tuple(slice(max(side.start - width // 2, 0), side.stop + width // 2) for side, width in sides)
    inside = maps.labels[box] == label
    near = maximum_filter(inside, np.array(block) // 2 * 2 + 1) & (maps.labels[box] == 0)
    shares = maps.weights[box] / (CUT * maps.weights[box][inside].max() or 1)
    heights = np.zeros(maps.labels.shape)
    heights[box] = np.where(inside, np.maximum(shares, 1), near * np.minimum(shares, 0.99))
    return heights


def best_block_in(search: Search, inside: np.ndarray, beside: np.ndarray) -> float:
    """The z of the best single block that overlaps a true-or-false image, beside some (k, n) signals."""
    procedure = search.procedure
    outcome = procedure.outcome(search.y)
    touched = procedure.cells.pooled(inside)
    overlapping = [grid.blocks.arrange(touched).max(axis=1) for grid in procedure.grids]
    return best_block(procedure, outcome, outcome.refit(beside), overlapping)
