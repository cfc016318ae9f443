"""Each region's effect in the outcome's units, draw by draw."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.regions.outlines import EVEN, Outline
from skpd_cli.regions.posterior import Posterior
from skpd_cli.regions.shapes import EFFECT

_EVERY = 2  # draws


def draw_effects(
    posterior: Posterior, outlines: Sequence[Outline], outcome: Outcome, sign: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each region (draws, 2): the slope for one SD of its signal, and the share of the variance that it adds.

    A region that is held to be there is measured in the draws that have it. A doubtful one is measured in all: where a
    draw lacks it, its mask is added to that draw's model.
    """
    sample = outcome.sample
    centre = sample.design.centre
    order = posterior.joint.order
    coordinates = posterior.coordinates
    masks = posterior.domain.sums([outline.mask for outline in outlines])
    white = coordinates.sample.whiten(masks)
    units = (
        EFFECT * np.sqrt(sample.dof) / (np.linalg.norm(white, axis=1) + 1e-6 * np.linalg.norm(masks, axis=1) + 1e-300)
    )
    precisions = 1 + np.square(coordinates.of(masks * units[:, None])) @ coordinates.weights.T
    observed = sign * (order.contrasts @ outcome.y)
    effects: list[list[tuple[float, float]]] = [[] for _ in outlines]
    for number in range(0, len(posterior.draws), _EVERY):
        draw = posterior.draws[number]
        added = np.array([centre(posterior.contribution(outline.group, number)) for outline in outlines])
        kept = draw.ordered
        score = order.scores(draw.latent)
        unexplained = sample.whiten(score - added.sum(axis=0))
        signs = [outline.sign for outline in outlines]
        measured = [outline.present[number] or outline.chance <= EVEN for outline in outlines]
        missing = [k for k, outline in enumerate(outlines) if measured[k] and not outline.present[number]]
        if missing:
            pulls = white @ coordinates.scaled(draw.residual, 1 / coordinates.inflations[draw.strength]) * units
            precision = precisions[:, draw.strength]
            slopes = (pulls + np.sqrt(precision) * rng.standard_normal(len(pulls))) / precision
            for k in missing:
                added[k] = slopes[k] * units[k] * centre(masks[k])
                signs[k] = 1 if slopes[k] > 0 else -1
        whitened = sample.whiten(added)
        gram = whitened @ whitened.T
        unshared = 1 / np.linalg.inv(gram + np.diag(1e-9 * gram.diagonal() + 1e-30)).diagonal()
        for k in np.flatnonzero(measured).tolist():
            gain = _gain(draw.latent[kept], (order.contrasts @ added[k])[kept], observed[kept], order.signed)
            slope, share = outcome.from_latent(added[k].std(ddof=1), unshared[k], gain, score, unexplained)
            effects[k].append((sign * signs[k] * slope, min(share, 1.0)))
    return [np.array(draws) for draws in effects]


def _gain(latent: np.ndarray, added: np.ndarray, observed: np.ndarray, signed: bool) -> float:
    """The slope of the recorded score on a part of the latent one: from what each subject would score without it."""
    if signed:
        latent = np.r_[latent, -latent]
        added = np.r_[added, -added]
        observed = np.r_[observed, -observed]
    scale = np.sort(latent), np.sort(observed)
    change = np.interp(latent, *scale) - np.interp(latent - added, *scale)
    return float(change @ added / (added @ added or 1))
