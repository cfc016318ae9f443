"""Sequential Monte Carlo over ellipsoids (Del Moral, Doucet and Jasra 2006): a posterior, and its evidence."""

from collections.abc import Callable

import numpy as np

from skpd_cli.model.extent.ellipsoids import Ellipsoids

Likelihood = Callable[[np.ndarray], np.ndarray]
"""(ellipsoids, n) sums -> the log likelihood ratio of each against having no such region."""

PARTICLES = 128
_KEPT = 0.5
"""Each stage goes as far as leaves this share of the particles effective."""
_MOVES = 3
_MOST_STAGES = 60


class Population:
    """Equally weighted draws, at first from the prior."""

    def __init__(self, family: Ellipsoids, rng: np.random.Generator) -> None:
        self.family = family
        self.rng = rng
        self.parameters = rng.standard_normal((PARTICLES, family.size))
        self.sums = family.sums(self.parameters)
        self.log_evidence = 0.0
        self._likelihood: Likelihood = lambda sums: np.zeros(len(sums))
        self._values = np.zeros(PARTICLES)
        """The particles' log likelihoods."""
        self._stride = 0.6
        self._turn = 0

    def follow(self, new: Likelihood) -> None:
        """Go over to the posterior under another likelihood, through mixtures of the two."""
        old, reached = self._likelihood, 0.0
        for left in reversed(range(_MOST_STAGES)):
            before, after = old(self.sums), new(self.sums)
            step = _longest_step(after - before, 1 - reached) if left else 1 - reached
            reached = 1.0 if step == 1 - reached else reached + step
            self._values = before + reached * (after - before)
            self._likelihood = new if reached == 1 else _mixture(old, new, reached)
            self._resample(step * (after - before))
            for _ in range(_MOVES):
                self.move()
            if reached == 1:
                return

    def move(self) -> None:
        """A Metropolis–Hastings step for each particle: in turn a fresh draw from their spread, and a random walk."""
        rng, here = self.rng, self.parameters
        centre = here.mean(axis=0)
        covariance = np.cov(here.T)
        root = np.linalg.cholesky(covariance + np.diag(1e-3 * covariance.diagonal() + 1e-10))
        noise = rng.standard_normal(here.shape)
        self._turn += 1
        if fresh := self._turn % 2:
            there = centre + noise @ root.T
            odds = (np.square(noise).sum(axis=1) - np.square(np.linalg.solve(root, (here - centre).T)).sum(axis=0)) / 2
        else:
            there, odds = here + self._stride * noise @ root.T, 0
        sums = self.family.sums(there)
        values = self._likelihood(sums)
        odds = odds + values - self._values + (np.square(here) - np.square(there)).sum(axis=1) / 2
        taken = np.log(rng.random(len(here))) < odds
        here[taken], self.sums[taken], self._values[taken] = there[taken], sums[taken], values[taken]
        if not fresh:
            self._stride *= np.exp(2 * (taken.mean() - 0.25))

    def _resample(self, log_weights: np.ndarray) -> None:
        weights = np.exp(log_weights - log_weights.max())
        self.log_evidence += float(log_weights.max() + np.log(weights.mean()))
        marks = (self.rng.random() + np.arange(len(weights))) / len(weights)
        chosen = np.searchsorted(np.cumsum(weights / weights.sum())[:-1], marks)
        self.parameters, self.sums, self._values = self.parameters[chosen], self.sums[chosen], self._values[chosen]


def _mixture(old: Likelihood, new: Likelihood, share: float) -> Likelihood:
    return lambda sums: (1 - share) * old(sums) + share * new(sums)


def _longest_step(gains: np.ndarray, most: float) -> float:
    steps = most * 0.8 ** np.arange(80)
    weights = np.exp(np.outer(steps, gains - gains.max()))
    effective = weights.sum(axis=1) ** 2 / np.square(weights).sum(axis=1)
    return float(steps[np.argmax(np.r_[effective[:-1] >= _KEPT * len(gains), True])])
