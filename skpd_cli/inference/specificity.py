"""Does a region add to the background and to the other regions?

A region's statistic is the likelihood ratio of its best window in the mixed model, the other regions being fixed
effects. The weakest region is set aside and the rest are weighed again, until none is left: one that only chance
put there must not prop up the others. Each step has its own null distribution, that of the best window anywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.inference.exchange import Exchange
from skpd_cli.inference.permutation import BATCH, p_value
from skpd_cli.inference.shuffles import generator
from skpd_cli.inference.windows import Windows
from skpd_cli.model.background.mixed import Candidates, MixedModel, Response, Scores
from skpd_cli.model.outcome import Binomial, expit
from skpd_cli.model.problem import Problem
from skpd_cli.system.parallel import thread_map

_CONTENDERS = 24
"""In a draw, the likelihood ratio is worked out for this many windows, those with the largest score tests."""
_WEIGHED = 8
_STREAM = 1
_MOST_HELD, _WINDOWS_AT_ONCE = 1 << 26, 512
"""Past so many values, the windows' sums are worked out from the cells whenever they are needed."""


@dataclass(frozen=True)
class Step:
    """The weakest of the regions that were left, counted from 0, and its statistic."""

    region: int
    statistic: float


def eliminate(problem: Problem, y: np.ndarray, labels: np.ndarray, scores: np.ndarray) -> list[Step]:
    """`scores` is (regions, n): each subject's value in each region of `labels`."""
    windows, left = Windows(problem.cells, problem.settings.block), list(range(len(scores)))
    steps: list[Step] = []
    own = [Scores.of(windows.within(labels == k + 1), problem.sample, problem.spectrum) for k in left]

    def weigh(region: int) -> Step:
        model = _Null(problem, y, scores[[other for other in left if other != region]]).model
        return Step(region, _statistic(model, model.prepare(own[region]), model.observed))

    while left:
        # Among many regions, only those that were weakest a step ago are weighed again.
        count = _WEIGHED if steps else len(left)
        trials = sorted(map(weigh, left[:count]), key=lambda step: step.statistic)
        steps.append(trials[0])
        left = [step.region for step in trials[1:]] + left[count:]
    return steps


def p_values(steps: Sequence[Step], null: Sequence[Sequence[float]]) -> dict[int, float]:
    """For each region, the least level at which it is still there when the weakest one left is significant."""
    own = [p_value(step.statistic, [draw[k] for draw in null]) for k, step in enumerate(steps)]
    return {step.region: min(own[: k + 1]) for k, step in enumerate(steps)}


class _Null:
    """The hypothesis of one step: covariates, the background, the image's total and some regions, and nothing else."""

    def __init__(self, problem: Problem, y: np.ndarray, others: np.ndarray) -> None:
        total = problem.background.total
        # The total's rank takes in an effect that levels off, as that of a lesion's volume does.
        fixed = np.vstack([total, np.searchsorted(np.sort(total), total), others])
        self.y, self.eta = y, None
        if problem.settings.family == "binomial":
            # The classes are fitted as numbers; the logistic fit's probability lends the straight line its curve.
            self.eta = Binomial(y, problem.sample).refit(fixed).eta
            fixed = np.vstack([fixed, expit(self.eta)])
        self.model = model = MixedModel(problem.spectrum, problem.sample, fixed, y)
        self._white = model.power(model.residual(model.observed), 0.5)

    def draw(self, exchange: Exchange, rng: np.random.Generator) -> np.ndarray:
        """Residuals are whitened, permuted and coloured again (Abney 2015); classes get a new background's odds."""
        model = self.model
        if self.eta is None:
            return model.power(exchange.residuals(self._white, rng), 0.5)
        spread = np.sqrt(model.ratio * model.spectrum.values * np.square(self._white).sum() / model.dof)
        background = model.spectrum.vectors @ (spread * rng.standard_normal(len(spread))).astype(np.float32)
        slope = max(float(np.mean(expit(self.eta) * expit(-self.eta))), 0.02 * self.y.var())
        return exchange.labels(self.y, self.eta + background / slope)(rng)


def all_windows(problem: Problem) -> Scores:
    """The costly part of the null distributions, which no outcome affects."""
    sums, n = Windows(problem.cells, problem.settings.block).everywhere(problem.jobs), len(problem.sample.weights)
    sample, spectrum = problem.sample, problem.spectrum
    if len(sums) * n <= _MOST_HELD:
        return Scores.of(sums[:], sample, spectrum)
    rotated, squares = np.empty((len(sums), len(spectrum.values)), np.float32), np.empty(len(sums))

    def some(start: int) -> None:
        own = Scores.of(sums[rows := slice(start, start + _WINDOWS_AT_ONCE)], sample, spectrum)
        rotated[rows], squares[rows] = own.rotated, own.squares

    list(thread_map(some, range(0, len(sums), _WINDOWS_AT_ONCE), problem.jobs))
    return Scores(sums, rotated, squares)


class NullScan:
    """The null distribution of one step, in which the regions of `others` are still there."""

    def __init__(self, problem: Problem, windows: Scores, y: np.ndarray, others: np.ndarray) -> None:
        self._null, self._jobs = _Null(problem, y, others), problem.jobs
        self._candidates = self._null.model.prepare(windows)

    def maxima(self, exchange: Exchange, seed: int, indices: Sequence[int]) -> list[float]:
        """The best window's statistic in each draw. Draw i depends on the seed and i alone."""
        results: dict[int, float] = {}
        for batch in sorted({index // BATCH for index in indices}):
            own = [index for index in indices if index // BATCH == batch]
            results |= zip(own, self._batch(exchange, seed, own), strict=True)
        return [results[index] for index in indices]

    def _batch(self, exchange: Exchange, seed: int, indices: list[int]) -> list[float]:
        model, candidates = self._null.model, self._candidates
        # Each draw has its own row of a product of fixed size, so its rounding never depends on the split.
        residuals = np.zeros((BATCH, len(self._null.y)), np.float32)

        def draw(index: int) -> Response:
            response = model.response(self._null.draw(exchange, generator(seed, index, _STREAM)))
            residuals[index % BATCH] = model.residual(response) / np.sqrt(response.losses.max())
            return response

        responses = dict(zip(indices, thread_map(draw, indices, self._jobs), strict=True))
        products = candidates.scores.values @ residuals.T

        def largest(index: int) -> float:
            tests = products[:, index % BATCH] ** 2 / candidates.squares[:, responses[index].deviances.argmin()]
            best = np.argpartition(-tests, min(_CONTENDERS, len(tests) - 1))[:_CONTENDERS]
            return _statistic(model, candidates[np.sort(best)], responses[index])

        return list(thread_map(largest, indices, self._jobs))


def _statistic(model: MixedModel, candidates: Candidates, response: Response) -> float:
    """The square root of the most deviance that one of them removes, much like a z value."""
    return float(np.sqrt(model.gains(model.correlations(candidates, response), response).max().clip(0)))
