"""Does a region add to the background and to the other regions?

Its statistic is the log of its posterior odds. The null distribution is that of the odds at the likeliest place, when
the background alone makes the outcome: the prior odds times the Bayes factor, summed over the windows there. For that,
the residuals of the model without regions trade places as the study design allows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logit, logsumexp

from skpd_cli.domain.base import Domain
from skpd_cli.kronecker.problem import Problem
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions.coordinates import Coordinates
from skpd_cli.regions.outlines import EVEN
from skpd_cli.regions.posterior import Posterior
from skpd_cli.regions.sampler import Sampler
from skpd_cli.regions.windows import NamedWindows, Rest, Scan, Windows

WINDOWS = 8000


def evidence(log_odds: float) -> float:
    """The statistic. Odds under even are no evidence for a region, so they all count as 0."""
    return max(log_odds, float(logit(EVEN)))


def coordinates_of(problem: Problem, domain: Domain, sample: Sample) -> Coordinates:
    """Those of the problem's own subjects are kept for the next score, unless uneven noise has given them weights."""
    if not sample.is_like(problem.sample):
        return Coordinates(domain, sample, problem.background.spectrum(sample), problem.jobs)
    return problem.memo.get("coordinates", sample, lambda: Coordinates(domain, sample, problem.spectrum, problem.jobs))


def windows_of(problem: Problem, coordinates: Coordinates, most: int) -> Windows:
    make = partial(Windows, coordinates, most)
    sample = coordinates.sample
    return problem.memo.get(("windows", most), sample, make) if sample.is_like(problem.sample) else make()


@dataclass(frozen=True)
class NullModel:
    """What the test needs of the posterior: a few draws of the model without regions, and the model of the noise."""

    rests: Sequence[Rest]
    weights: np.ndarray
    design_effect: float
    prior_odds: float  # of the last region of the whole model, beside its others
    named_odds: float  # of any one named signal

    @classmethod
    def of(cls, sampler: Sampler, posterior: Posterior, n_held: int) -> "NullModel":
        noise = posterior.coordinates.sample.weights, sampler.joint.design_effect
        return cls(sampler.without_regions(), *noise, posterior.prior_odds(n_held), posterior.named_odds)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "null_strengths": np.array([rest.strength for rest in self.rests]),
            **{f"null_signals_{k}": np.vstack([rest.score, rest.signals]) for k, rest in enumerate(self.rests)},
            "null_weights": self.weights,
            "null_design_effect": np.array(self.design_effect),
            "null_prior_odds": np.array(self.prior_odds),
            "null_named_odds": np.array(self.named_odds),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "NullModel":
        rests = []
        for k, strength in enumerate(arrays["null_strengths"].tolist()):
            signals = arrays[f"null_signals_{k}"]
            rests.append(Rest(strength, signals[1:], signals[0]))
        design_effect = float(arrays["null_design_effect"])
        prior_odds = float(arrays["null_prior_odds"])
        named_odds = float(arrays.get("null_named_odds", 0))  # needed only with named signals
        return cls(rests, arrays["null_weights"], design_effect, prior_odds, named_odds)


class SpecificityNull:
    """For regions, or for the (signals, n) values that are `named`."""

    def __init__(self, problem: Problem, domain: Domain, model: NullModel, named: np.ndarray | None = None) -> None:
        self.model = model
        self.prior_odds = model.prior_odds if named is None else model.named_odds
        self.design = problem.design.with_noise(None)  # the model's own weights have made its residuals even
        self.coordinates = coordinates = coordinates_of(problem, domain, Sample(problem.design, model.weights))
        windows = windows_of(problem, coordinates, WINDOWS) if named is None else NamedWindows(coordinates, named)
        self.scans = [Scan(windows, rest) for rest in model.rests]
        self.residuals = [rest.residuals(self.coordinates) for rest in model.rests]

    def draw(self, generators: Mapping[int, np.random.Generator], width: int) -> list[float]:
        """The statistic of a draw from each generator. Its key is its place in a batch of `width`."""
        statistics: dict[int, float] = {}
        root = self.coordinates.sample.root
        for k, (rest, scan) in enumerate(zip(self.model.rests, self.scans, strict=True)):
            places = range(k, width, len(self.scans))
            residuals = np.zeros((len(places), self.design.n))
            for row, place in enumerate(places):
                if place in generators:
                    residuals[row] = self.design.shuffle_residuals(self.residuals[k], generators[place], root)
            factors = scan.log_factors(rest.scores(self.coordinates, residuals)) / self.model.design_effect
            for place, logs in zip(places, factors, strict=True):
                statistics[place] = logsumexp(logs[scan.windows.near(int(logs.argmax()))]) - np.log(len(logs))
        return [evidence(float(np.log(self.prior_odds) + statistics[place])) for place in generators]
