"""Windows: a fixed sample from the prior of ellipsoids. Their mean Bayes factor is that of one more region."""

from dataclasses import dataclass
from itertools import repeat

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.special import log_softmax

from skpd_cli.outcomes.least_squares import orthonormal
from skpd_cli.regions.compiled import read_only
from skpd_cli.regions.coordinates import Coordinates
from skpd_cli.regions.ellipsoids import Lattice, sum_members
from skpd_cli.regions.moves import prior_slope
from skpd_cli.regions.shapes import (
    ALIKE,
    BOTH_SIDES,
    EFFECT,
    KIND,
    RADIUS,
    RADIUS_SD,
    SCALE,
    SIZE,
    TWO_SIDED,
    centre_prior,
    random_ellipsoids,
)
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.random_streams import RandomStream

_WINDOWS_AN_ELEMENT = 2
_WINDOWS_AT_ONCE = 250
_IMPLAUSIBLE = 12.0  # a τ whose log posterior is so far under the best is left out of a scan
_MOST_STRENGTHS = 6  # of the others, evenly spaced


class Windows:
    """They depend on the images and the covariates, and not on the outcome."""

    def __init__(self, coordinates: Coordinates, most: int) -> None:
        domain = coordinates.domain
        self.coordinates = coordinates
        self.prior = centre_prior(coordinates.variances)
        self.positions = domain.elements.positions
        self.two_sided = 0.0 if domain.mirror is None else TWO_SIDED
        rng = RandomStream.WINDOWS.generator(0)
        count = min(most, _WINDOWS_AN_ELEMENT * len(self.prior))
        evenly = np.searchsorted(np.cumsum(self.prior), (np.arange(count) + 0.5) / count)
        self._shapes = shapes = self.ellipsoids_at(evenly, rng)
        values = read_only(domain.values)
        rotated = len(coordinates.unit_weights) - coordinates.n_plain

        def weigh(start: int) -> tuple[csr_array, np.ndarray, np.ndarray]:
            lattice = Lattice.of(domain.elements, domain.mirror)
            some = shapes[start : start + _WINDOWS_AT_ONCE]
            members, weights = zip(*map(lattice.weighted, some), strict=True)
            sums = np.empty((len(some), values.shape[1]), np.float32)
            for k, total in enumerate(sums):
                sum_members(members[k], weights[k], len(members[k]), values, total)
            signals = coordinates.of(sums)
            kept = np.square(signals) @ coordinates.unit_weights
            whole = np.square(sums, dtype=float) @ coordinates.sample.weights
            slopes = np.array(
                list(map(prior_slope, some[:, SCALE], kept, whole, repeat(float(coordinates.sample.dof))))
            )
            signals *= slopes[:, None]
            counts = list(map(len, members))
            entries = np.concatenate(weights) * np.repeat(slopes.astype(np.float32), counts)
            parts = entries, np.concatenate(members), np.cumsum([0, *counts], dtype=np.int32)
            weighting = csr_array(parts, shape=(len(some), len(self.prior)))
            return weighting, signals[:, :rotated].astype(np.float32), coordinates.weights @ np.square(signals).T

        weightings, rows, squares = zip(
            *thread_map(weigh, range(0, count, _WINDOWS_AT_ONCE), coordinates.jobs), strict=True
        )
        self.weighting = vstack(weightings, format="csr")
        """(windows, elements), scaled so that each one's coefficient is standard normal beforehand."""
        self.masses = np.maximum(self.weighting.sum(axis=1), 1e-30)
        self._rows = np.concatenate(rows)
        self.squares = np.hstack(squares)
        """(τ, windows): the product of each one's signal with itself under V⁻¹."""

    def ellipsoids_at(self, elements: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws from the prior, each centred anywhere in its element."""
        points = self.coordinates.domain.elements
        room = points.step * np.greater(points.index.shape, 1)
        centres = self.positions[elements] + room * rng.uniform(-0.499, 0.499, (len(elements), 3))
        return random_ellipsoids(centres, self.two_sided, rng)

    def near(self, window: int) -> np.ndarray:
        """Which windows would overlap that one, on either of their sides, if all were round."""
        shapes = self._shapes
        radii = RADIUS * np.exp(RADIUS_SD * shapes[:, SIZE])
        centres = shapes[:, :SIZE]
        near = np.linalg.norm(centres - centres[window], axis=1) < radii + radii[window]
        mirror = self.coordinates.domain.mirror
        if mirror is None:
            return near
        across = np.linalg.norm(centres - (mirror @ [*centres[window], 1]), axis=1) < radii + radii[window]
        return np.asarray(near | (across & (np.maximum(shapes[:, KIND], shapes[window, KIND]) == BOTH_SIDES)))

    def products(self, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(τ, k, windows): of their signals with (k, coordinates) vectors, under V⁻¹ with each row of `weights`."""
        coordinates = self.coordinates
        rotated = self._rows.shape[1]
        weighted = (weights[:, None, :rotated] * vectors[:, :rotated]).astype(np.float32)
        products = (weighted.reshape(-1, rotated) @ self._rows.T).reshape(len(weighted), len(vectors), len(self._rows))
        if coordinates.n_plain:
            plain = coordinates.sample.design.centre(vectors[:, rotated:] * coordinates.sample.root)
            products += (self.weighting @ (coordinates.domain.values @ plain.T.astype(np.float32))).T
        return np.asarray(products)


class NamedWindows:
    """The same for (signals, n) values that were named in advance."""

    def __init__(self, coordinates: Coordinates, values: np.ndarray) -> None:
        self.coordinates = coordinates
        signals = coordinates.of(values)
        self._unit_signals = signals / np.sqrt(np.square(signals) @ coordinates.unit_weights)[:, None]
        self._signals = EFFECT * np.sqrt(coordinates.sample.dof) * self._unit_signals
        self.squares = coordinates.weights @ np.square(self._signals).T

    def near(self, window: int) -> np.ndarray:
        return np.asarray(self._unit_signals @ (self._unit_signals[window] * self.coordinates.unit_weights) >= ALIKE)

    def products(self, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.asarray((weights[:, None] * vectors) @ self._signals.T)


@dataclass(frozen=True)
class Rest:
    """One draw's model, to which a window would be added. All of it is white."""

    strength: int  # the place of τ among `Coordinates.strengths`
    signals: np.ndarray  # (k, n): the totals and the regions
    score: np.ndarray  # the latent score

    def residuals(self, coordinates: Coordinates) -> np.ndarray:
        """Times V^(−1/2), which makes them exchangeable. The symmetric root keeps the subjects apart (Abney 2015)."""
        factors = coordinates.inflations[self.strength] ** -0.5
        fitted = orthonormal(coordinates.scaled(self.signals, factors))
        score = coordinates.scaled(self.score, factors)
        return np.asarray(score - (fitted @ score) @ fitted)

    def scores(self, coordinates: Coordinates, residuals: np.ndarray) -> np.ndarray:
        """The way back: the latent scores of (k, n) other residuals, without the signals' part."""
        return coordinates.scaled(residuals, coordinates.inflations[self.strength] ** 0.5)


class Scan:
    """The Bayes factor of each window beside one draw's signals. As in a chain, τ is unknown."""

    def __init__(self, windows: Windows | NamedWindows, rest: Rest) -> None:
        self.windows = windows
        coordinates = windows.coordinates
        signals = coordinates.of(rest.signals / coordinates.sample.root)
        self._weights = coordinates.weights
        weighted = self._weights[:, None] * signals
        roots = np.linalg.cholesky(weighted @ signals.T + np.eye(len(signals)))
        inverse_roots = np.linalg.inv(roots)
        self._fitted = inverse_roots @ weighted
        self._log_priors = coordinates.log_priors - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

        *_, strengths = self._without_windows(rest.score[None])
        plausible = np.flatnonzero(strengths[:, 0] > strengths.max() - _IMPLAUSIBLE)
        kept = plausible[:: -(-len(plausible) // _MOST_STRENGTHS)]
        self._weights, self._fitted, self._log_priors = self._weights[kept], self._fitted[kept], self._log_priors[kept]
        self._loadings = inverse_roots[kept].astype(np.float32) @ windows.products(signals, self._weights)
        left = np.maximum(windows.squares[kept] - np.square(self._loadings).sum(axis=1), 0)
        self._precisions = (1 + left[:, None]).astype(np.float32)

    def _without_windows(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The scores' coordinates; and for each τ their fit by the signals, their losses, and its log posterior."""
        coordinates = self.windows.coordinates
        vectors = coordinates.of(scores / coordinates.sample.root)
        fitted = vectors @ self._fitted.swapaxes(1, 2)
        losses = np.maximum(self._weights @ np.square(vectors).T - np.square(fitted).sum(axis=2), 1e-30)
        logs = self._log_priors[:, None] - coordinates.sample.dof / 2 * np.log(losses)
        return vectors, fitted, losses, log_softmax(logs, axis=0)

    def log_factors(self, scores: np.ndarray) -> np.ndarray:
        """(k, windows), for (k, n) white latent scores with a background like the draw's own."""
        dof = self.windows.coordinates.sample.dof
        vectors, fitted, losses, strengths = self._without_windows(scores)
        products = self.windows.products(vectors, self._weights) - fitted.astype(np.float32) @ self._loadings
        explained = np.square(products) / (self._precisions * losses[:, :, None].astype(np.float32))
        logs = -dof / 2 * np.log1p(-explained.clip(max=0.999)) - np.log(self._precisions) / 2
        logs += strengths[:, :, None].astype(np.float32)
        highest = logs.max(axis=0)
        return np.asarray(highest + np.log(np.exp(logs - highest).sum(axis=0)), float)
