"""One Markov chain over the whole model:

    latent score = covariates + totals + Σₖ βₖ ⟨X, wₖ⟩ + background + noise

Each wₖ is a shape (`shapes.py`), and their number is unknown. The totals are the terms of a curve in the image's sum;
each is in the model with even odds. The background is Gaussian (`coordinates.py`), and the noise has variance 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import islice

import numpy as np

from skpd_cli.outcomes.curves import spline_terms
from skpd_cli.regions.compiled import read_only
from skpd_cli.regions.coordinates import Coordinates
from skpd_cli.regions.ellipsoids import Lattice
from skpd_cli.regions.latent import Order, draw_stretches
from skpd_cli.regions.moves import UNIFORMS, Images, Places, State, add_evidence, find_signal, prior_precision, walk
from skpd_cli.regions.shapes import COLUMNS, EFFECT, FIRST_PATTERN, KIND, MOST_REGIONS, NAMED, Pattern
from skpd_cli.regions.windows import Rest, Windows

_STEPS_A_SWEEP = 100
_TOTAL_KNOTS = 4
_pairs = cache(np.tril_indices)


@dataclass(frozen=True)
class Joint:
    """What the chains of one outcome share."""

    coordinates: Coordinates
    order: Order
    total: np.ndarray
    patterns: Sequence[Pattern]
    design_effect: float = 1.0  # how many times over the members of a group count the same evidence
    named: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (signals, n), centred

    @property
    def first_named(self) -> int:
        return FIRST_PATTERN + len(self.patterns)

    @cached_property
    def fixed_signals(self) -> np.ndarray:
        """(patterns and named signals, n)."""
        signals = [*(pattern.signal for pattern in self.patterns), *self.named]
        return np.reshape(signals, (-1, self.coordinates.sample.design.n))

    @property
    def dof(self) -> float:
        return float(self.coordinates.sample.dof)

    @cached_property
    def totals(self) -> np.ndarray:
        """(terms, coordinates), uncorrelated and each of variance 1: the total, its rank, and a spline."""
        sample = self.coordinates.sample
        total = self.total
        terms = np.vstack([total, np.searchsorted(np.sort(total), total), spline_terms(total, _TOTAL_KNOTS)])
        directions, triangle = np.linalg.qr(sample.whiten(terms).T)
        is_new = np.abs(triangle.diagonal()) > 1e-4 * np.linalg.norm(terms * sample.root, axis=1)
        return np.asarray(self.coordinates.of(directions.T[is_new] / sample.root) * np.sqrt(self.dof))

    @cached_property
    def images(self) -> Images:
        """They take a pass over the images, which a chain needs only once it has an ellipsoid."""
        coordinates = self.coordinates
        plain = read_only(coordinates.domain.values) if coordinates.n_plain else self.patterns_alone.plain
        rows, factors = coordinates.rows
        return self.patterns_alone._replace(rows=rows, factors=factors, plain=plain)

    @cached_property
    def patterns_alone(self) -> Images:
        sample = self.coordinates.sample
        design = sample.design
        nothing = np.empty((1, 0), np.int16), np.empty(0, np.float32), read_only(np.empty((1, 0), np.float32))
        sizes = np.bincount(design.units) if design.paired else np.empty(0, int)
        patterns = self.coordinates.of(self.fixed_signals)
        return Images(*nothing, design.units, sizes, sample.root, self.coordinates.unit_weights, patterns, self.dof)


class Births:
    """Where new regions are proposed: `chances` has each element's, then each pattern's and each named signal's."""

    def __init__(self, joint: Joint, windows: Windows, chances: np.ndarray) -> None:
        self.windows = windows
        self._cumulative = np.cumsum(chances / chances.sum())
        named = np.full(len(joint.named), NAMED) / len(joint.named)
        log_prior = np.r_[np.log(windows.prior), [pattern.log_prior for pattern in joint.patterns], np.log(named)]
        log_odds = log_prior - np.log(chances / chances.sum() + 1e-300)
        self.places = Places(log_prior, log_odds, windows.two_sided, joint.first_named, len(named))

    def propose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        places = np.searchsorted(self._cumulative, rng.random(count) * self._cumulative[-1])
        elements = len(self.windows.prior)
        shapes = self.windows.ellipsoids_at(places % elements, rng)
        shapes[:, KIND] = np.where(places < elements, shapes[:, KIND], FIRST_PATTERN + places - elements)
        return shapes


@dataclass(frozen=True)
class Draw:
    shapes: np.ndarray
    slopes: np.ndarray  # of the latent score on each shape's weighted sum
    strength: int
    latent: np.ndarray
    ordered: slice  # the latent values that are no outliers'
    residual: np.ndarray  # white: the background and the noise


class Chain:
    def __init__(self, joint: Joint, shapes: np.ndarray, rng: np.random.Generator) -> None:
        self.joint = joint
        self.coordinates = coordinates = joint.coordinates
        self.rng = rng
        self.lattice = Lattice.of(coordinates.domain.elements, coordinates.domain.mirror)
        first = 1 + len(joint.totals)
        room = MOST_REGIONS + 1
        signals = np.zeros((first + room, coordinates.weights.shape[1]))
        self.state = State(np.zeros((room, COLUMNS)), np.zeros(room), signals, first)
        self.count = len(shapes)
        self.state.shapes[: self.count] = shapes
        images = joint.patterns_alone if (shapes[:, KIND] >= FIRST_PATTERN).all() else joint.images
        for k in range(self.count):
            self.state.slopes[k] = find_signal(self.lattice, images, self.state.shapes[k], signals[first + k])
        self.latent = joint.order.start(rng)
        self.outliers = [0, 0]
        signals[0] = coordinates.of(joint.order.scores(self.latent))
        self.has_total = np.ones(len(joint.totals), bool)
        self.strength = 0
        self._noise_sd = abs(joint.order.contrasts).power(2) @ (1 / coordinates.sample.root)
        self._draw_background()

    @property
    def shapes(self) -> np.ndarray:
        return self.state.shapes[: self.count].copy()

    @property
    def _signals(self) -> np.ndarray:
        """The latent score, and then all that explains it."""
        return self.state.signals[: self.state.first + self.count]

    @property
    def rest(self) -> Rest:
        white = self.coordinates.white(self._signals)
        return Rest(self.strength, white[1:], white[0])

    def run(self, births: Births, sweeps: int, every: int = 1) -> list[Draw]:
        """The draws of every so many sweeps."""
        newborn = births.propose(sweeps * _STEPS_A_SWEEP, self.rng).reshape(sweeps, _STEPS_A_SWEEP, COLUMNS)
        draws = (self._sweep(births, shapes) for shapes in newborn)
        return list(islice(draws, every - 1, None, every))

    def settled(self, sweeps: int) -> Rest:
        """After so many sweeps in which the regions stay as they are."""
        for _ in range(sweeps):
            self._draw_latent()
            self._draw_background()
        return self.rest

    def _sweep(self, births: Births, newborn: np.ndarray) -> Draw:
        """Many steps for the regions, and one for everything else."""
        joint = self.joint
        rng = self.rng
        self.count = walk(
            self.lattice,
            joint.images,
            births.places,
            self.state,
            self.count,
            self.coordinates.weights[self.strength],
            joint.design_effect,
            newborn,
            rng.random((_STEPS_A_SWEEP, UNIFORMS)),
            rng.standard_normal((_STEPS_A_SWEEP, COLUMNS)),
        )
        self._draw_background()
        return self._draw_latent()

    def _draw_background(self) -> None:
        """Its strength τ, together with whether one of the totals' terms is in the model."""
        totals = self.joint.totals
        signals = self._signals
        signals[1 : 1 + len(totals)] = EFFECT * totals
        choices = np.ones((2, len(signals)), bool)
        choices[:, 1 : 1 + len(totals)] = self.has_total
        choices[1, 1 : 1 + len(totals)] ^= np.arange(len(totals)) == int(self.rng.random() * len(totals))
        evidence = self.rng.gumbel(size=(2, len(self.coordinates.strengths))) + self.coordinates.log_priors
        rows, columns = _pairs(len(signals))
        products = np.empty((evidence.shape[1], len(signals), len(signals)))
        products[:, rows, columns] = self.coordinates.weights @ (signals[rows] * signals[columns]).T
        products[:, columns, rows] = products[:, rows, columns]
        add_evidence(evidence, products, choices, self.count, self.joint.dof)
        choice, self.strength = divmod(int(evidence.argmax()), evidence.shape[1])
        self.has_total = choices[choice, 1 : 1 + len(totals)]
        signals[1 : 1 + len(totals)] *= self.has_total[:, None]

    def _draw_latent(self) -> Draw:
        """The scale's shape, then the coefficients, then the noise, and given these each latent value."""
        coordinates = self.coordinates
        order = self.joint.order
        weights = coordinates.weights[self.strength]
        signals = self._signals[1:]
        segments = order.segments(self.latent)
        parts = coordinates.of(order.scores(segments))
        inverse_root = np.linalg.inv(
            np.linalg.cholesky((signals * weights) @ signals.T + _prior(len(signals), self.count))
        )
        explained = inverse_root @ ((signals * weights) @ parts.T)
        precision = (parts * weights) @ parts.T
        precision += 1e-6 * np.diag(precision.diagonal()) - explained.T @ explained
        # The covariates take their degrees of freedom from all segments alike, as in restricted likelihood.
        factors = draw_stretches(precision, order.counts * self.joint.dof / order.counts.sum(), self.rng)
        self.latent = factors @ segments

        standard = explained @ factors + np.sqrt(self.joint.design_effect) * self.rng.standard_normal(len(signals))
        coefficients = standard @ inverse_root
        residual = coordinates.white(factors @ parts - coefficients @ signals)
        slopes = coefficients[len(signals) - self.count :] * self.state.slopes[: self.count]
        ordered = slice(self.outliers[0], len(self.latent) - self.outliers[1])
        draw = Draw(
            self.shapes, slopes, self.strength, self.latent.astype(np.float32), ordered, residual.astype(np.float32)
        )

        noise = order.contrasts @ (coordinates.noise(residual, self.strength, self.rng) / coordinates.sample.root)
        order.redraw(self.latent, self.outliers, self.latent - noise, self._noise_sd, self.rng)
        self.state.signals[0] = coordinates.of(order.scores(self.latent))
        return draw


@cache
def _prior(size: int, count: int) -> np.ndarray:
    """The precision of the coefficients of the totals and then `count` shapes."""
    backward = range(size - 1, -1, -1)
    return np.array([prior_precision(i, j, count) for i in backward for j in backward]).reshape(size, size)
