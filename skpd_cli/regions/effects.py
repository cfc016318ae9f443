"""The effects of regions and named signals in the outcome's units, draw by draw."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.regions.chain import Draw
from skpd_cli.regions.coordinates import Coordinates
from skpd_cli.regions.outlines import EVEN, Outline
from skpd_cli.regions.posterior import Posterior
from skpd_cli.regions.shapes import EFFECT

_EVERY = 2  # draws
_MOST_SUBJECTS = 4000  # who show the slope of the recorded score on the latent one


def draw_effects(
    posterior: Posterior,
    outlines: Sequence[Outline],
    named: Sequence[Outline],
    outcome: Outcome,
    sign: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """For each (draws, 2): the slope for one SD of its signal, and the share of the variance that it adds.

    The `outlines` do not share any part. The `named` signals follow them, and their shares mean nothing. What is held
    to be there is measured in the draws that have it. What is doubtful is measured in all: where a draw lacks it, it is
    added to that draw's model.
    """
    sample = outcome.sample
    centre = sample.design.centre
    order = posterior.joint.order
    every = [*outlines, *named]
    plain = centre(np.array([*posterior.domain.sums([each.mask for each in outlines]), *posterior.joint.named]))
    newcomers = _Newcomers(posterior.coordinates, plain)
    observed = sign * (order.contrasts @ outcome.y)
    effects: list[list[tuple[float, float]]] = [[] for _ in every]
    for number in range(0, len(posterior.draws), _EVERY):
        draw = posterior.draws[number]
        present = np.array([each.present[number] for each in every])
        missing = ~present & [each.chance <= EVEN for each in every]
        added = np.zeros_like(plain)
        for k in np.flatnonzero(present).tolist():
            added[k] = centre(posterior.contribution(every[k].group, number))
        modelled = added[: len(outlines)]
        score = order.scores(draw.latent)
        unexplained = sample.whiten(score - modelled.sum(axis=0))
        signs = np.array([each.sign for each in every])
        if missing.any():
            slopes = newcomers.slopes(draw, modelled[present[: len(outlines)]], rng)[missing]
            added[missing] = slopes[:, None] * plain[missing]
            signs[missing] = np.where(slopes > 0, 1, -1)
        unshared = np.r_[_unshared(sample.whiten(modelled)), np.zeros(len(named))]
        scale = _Scale(draw, observed, order.signed)
        for k in np.flatnonzero(present | missing).tolist():
            gain = scale.gain(order.contrasts @ added[k])
            slope, share = outcome.from_latent(added[k].std(ddof=1), unshared[k], gain, score, unexplained)
            effects[k].append((sign * signs[k] * slope, min(share, 1.0)))
    return [np.array(draws) for draws in effects]


def _unshared(white: np.ndarray) -> np.ndarray:
    """Each row's sum of squares beside the others."""
    gram = white @ white.T
    return np.asarray(1 / np.linalg.inv(gram + np.diag(1e-9 * gram.diagonal() + 1e-30)).diagonal())


class _Newcomers:
    """Some (k, n) signals, each of which may be added to a draw's model."""

    def __init__(self, coordinates: Coordinates, signals: np.ndarray) -> None:
        self.coordinates = coordinates
        sizes = np.linalg.norm(coordinates.sample.whiten(signals), axis=1) + 1e-6 * np.linalg.norm(signals, axis=1)
        self._prior_sd = EFFECT * np.sqrt(coordinates.sample.dof) / (sizes + 1e-300)
        self._signals = coordinates.of(signals * self._prior_sd[:, None])

    def slopes(self, draw: Draw, modelled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of each one's slope. Those of the (j, n) signals that are `modelled` are free to make room for it."""
        coordinates = self.coordinates
        weights = coordinates.weights[draw.strength]
        others = coordinates.of(modelled)
        overlaps = self._signals @ (others * weights).T
        own = self._signals - overlaps @ np.linalg.pinv((others * weights) @ others.T, hermitian=True) @ others
        precisions = 1 + np.maximum(np.square(own) @ weights, 0)
        pulls = own @ (weights * coordinates.of(draw.residual / coordinates.sample.root))
        return np.asarray(self._prior_sd * (pulls + np.sqrt(precisions) * rng.standard_normal(len(own))) / precisions)


class _Scale:
    """From one draw's latent values to the `observed` scores. If `signed`, it is the same on both sides of 0."""

    def __init__(self, draw: Draw, observed: np.ndarray, signed: bool) -> None:
        latent, observed = draw.latent[draw.ordered], observed[draw.ordered]
        if signed:
            latent, observed = np.r_[latent, -latent], np.r_[observed, -observed]
        self._knots = np.sort(latent), np.sort(observed)
        self._some = slice(draw.ordered.start, draw.ordered.stop, 1 + len(draw.latent) // _MOST_SUBJECTS)
        self._latent = draw.latent[self._some]
        self._recorded = np.interp(self._latent, *self._knots)

    def gain(self, added: np.ndarray) -> float:
        """The slope of the recorded score on a part of the latent one: from what each would score without it."""
        added = added[self._some]
        change = self._recorded - np.interp(self._latent - added, *self._knots)
        return float(change @ added / (added @ added or 1))
