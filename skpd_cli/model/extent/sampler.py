"""Sequential Monte Carlo over outlines (Del Moral, Doucet and Jasra 2006): a posterior, and its evidence."""

from collections.abc import Callable

import numpy as np

Likelihood = Callable[[np.ndarray], np.ndarray]  # (outlines, n) sums -> log likelihood ratios against no region

PARTICLES = 128
_KEPT = 0.5  # each stage goes as far as leaves this share of the particles effective
_MOVES = 3
_MOST_STAGES = 60
_FIRST_STRIDE = 0.6
_ACCEPTANCE = 0.25  # the random walk's stride is steered toward taking this share of its proposals


class Population:
    """Equally weighted outlines of `size` parameters each, at first from their standard normal prior.

    `sums_of` gives each subject's sum over each outline.
    """

    def __init__(self, size: int, sums_of: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator) -> None:
        self.sums_of = sums_of
        self.rng = rng
        self.parameters = rng.standard_normal((PARTICLES, size))
        self.sums = sums_of(self.parameters)
        self.log_evidence = 0.0
        self._likelihood: Likelihood = lambda sums: np.zeros(len(sums))
        self._values = np.zeros(PARTICLES)  # the particles' log likelihoods
        self._stride = _FIRST_STRIDE
        self._turn = 0

    def follow(self, new: Likelihood) -> None:
        """Go over to the posterior under another likelihood, through mixtures of the two."""
        old = self._likelihood
        reached = 0.0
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
        here = self.parameters
        centre = here.mean(axis=0)
        covariance = np.cov(here.T)
        root = np.linalg.cholesky(covariance + np.diag(1e-3 * covariance.diagonal() + 1e-10))
        noise = self.rng.standard_normal(here.shape)
        self._turn += 1
        fresh = self._turn % 2
        if fresh:
            proposed = centre + noise @ root.T
            standardised = np.linalg.solve(root, (here - centre).T)
            proposal_ratio = (np.square(noise).sum(axis=1) - np.square(standardised).sum(axis=0)) / 2
        else:
            proposed = here + self._stride * noise @ root.T
            proposal_ratio = 0
        sums = self.sums_of(proposed)
        values = self._likelihood(sums)
        prior_ratio = (np.square(here) - np.square(proposed)).sum(axis=1) / 2
        taken = np.log(self.rng.random(len(here))) < proposal_ratio + values - self._values + prior_ratio
        here[taken] = proposed[taken]
        self.sums[taken] = sums[taken]
        self._values[taken] = values[taken]
        if not fresh:
            self._stride *= np.exp(2 * (taken.mean() - _ACCEPTANCE))

    def _resample(self, log_weights: np.ndarray) -> None:
        weights = np.exp(log_weights - log_weights.max())
        self.log_evidence += float(log_weights.max() + np.log(weights.mean()))
        marks = (self.rng.random() + np.arange(len(weights))) / len(weights)
        chosen = np.searchsorted(np.cumsum(weights / weights.sum())[:-1], marks)
        self.parameters = self.parameters[chosen]
        self.sums = self.sums[chosen]
        self._values = self._values[chosen]


def _mixture(old: Likelihood, new: Likelihood, share: float) -> Likelihood:
    return lambda sums: (1 - share) * old(sums) + share * new(sums)


def _longest_step(gains: np.ndarray, most: float) -> float:
    steps = most * 0.8 ** np.arange(80)
    weights = np.exp(np.outer(steps, gains - gains.max()))
    effective = weights.sum(axis=1) ** 2 / np.square(weights).sum(axis=1)
    return float(steps[np.argmax(np.r_[effective[:-1] >= _KEPT * len(gains), True])])
