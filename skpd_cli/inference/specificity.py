"""Does a region add to the background and to the other regions?

A region's statistic is the likelihood ratio of its best window in the mixed model, the other regions being fixed
effects. Regions are eliminated backward, the weakest first, until none is left: one that only chance put there must
not prop up the others. Each round has a null distribution, that of the best window anywhere.
"""

from collections.abc import Collection, Sequence

import numpy as np

from skpd_cli.inference.diffuse import DiffuseNull
from skpd_cli.inference.p_values import Elimination, Observed
from skpd_cli.inference.windows import Windows
from skpd_cli.model.background.mixed import MixedModel, PreparedSums, Response, Sums, has_room
from skpd_cli.model.extent.maps import Extents
from skpd_cli.model.influence import is_thin, resting_on
from skpd_cli.model.problem import Problem
from skpd_cli.model.working.search import Search
from skpd_cli.system.parallel import thread_map

_CONTENDERS = 24  # in a draw, so many windows with the largest score tests get their likelihood ratio worked out
_WEIGHED = 8  # after the first round, only so many regions are weighed again: those that were weakest a round ago
_MOST_HELD = 1 << 26  # past so many values, the windows' sums are worked out from the cells whenever they are needed
_WINDOWS_AT_ONCE = 512


def observe(search: Search, extents: Extents) -> Observed:
    """All the statistics of a fit. The test of specificity needs a background, and subjects enough."""
    problem = search.procedure
    resting = resting_on(search.y, problem.sample, extents.signals)
    thin = [region for region, units in enumerate(resting) if is_thin(units)]
    if not problem.settings.flexible_covariates:  # a released fit that is mended must come out as it did
        thin = []
    testable = problem.settings.background and extents.regions and has_room(problem.sample, len(extents.regions))
    eliminations = eliminate(problem, search.y, extents.labels, extents.signals, thin) if testable else []
    return Observed(search.result.statistic, [region.statistic for region in extents.regions], eliminations, resting)


def eliminate(
    problem: Problem, y: np.ndarray, labels: np.ndarray, signals: np.ndarray, thin: Collection[int] = ()
) -> list[Elimination]:
    """`signals` is (regions, n): each subject's value in each region of `labels`. The `thin` ones have no evidence."""
    windows = Windows(problem.cells, problem.settings.block)
    null = DiffuseNull(problem, y, signals)
    left = list(range(len(signals)))
    sums = [Sums.of(windows.within(labels == region + 1), problem.sample, problem.spectrum) for region in left]

    def weigh(region: int) -> Elimination:
        if region in thin:
            return Elimination(region, 0.0)
        model = null.beside([other for other in left if other != region])[0]
        return Elimination(region, _statistic(model, model.prepare(sums[region]), model.observed))

    eliminations: list[Elimination] = []
    while left:
        count = _WEIGHED if eliminations else len(left)
        weakest, *others = sorted(map(weigh, left[:count]), key=lambda weighed: weighed.statistic)
        eliminations.append(weakest)
        left = [weighed.region for weighed in others] + left[count:]
    return eliminations


def all_windows(problem: Problem) -> Sums:
    """The costly part of the null distributions, which no outcome affects."""
    values = Windows(problem.cells, problem.settings.block).everywhere(problem.jobs)
    spectrum = problem.spectrum
    if len(values) * problem.cells.n <= _MOST_HELD:
        return Sums.of(values[:], problem.sample, spectrum)
    rotated = np.empty((len(values), len(spectrum.values)), np.float32)
    squares = np.empty(len(values))

    def fill(start: int) -> None:
        rows = slice(start, start + _WINDOWS_AT_ONCE)
        part = Sums.of(values[rows], problem.sample, spectrum)
        rotated[rows] = part.rotated
        squares[rows] = part.squares

    list(thread_map(fill, range(0, len(values), _WINDOWS_AT_ONCE), problem.jobs))
    return Sums(values, rotated, squares)


class NullScan:
    """The null distribution of one round, in which the regions `others` are still there."""

    def __init__(self, null: DiffuseNull, windows: Sums, others: Sequence[int]) -> None:
        self.problem = null.problem
        self.model, self.sampler = null.beside(others)
        self.windows = self.model.prepare(windows)

    def maxima(self, generators: dict[int, np.random.Generator], width: int) -> list[float]:
        """The best window's statistic in a draw from each generator. Its key is its place in a batch of `width`."""
        residuals = np.zeros((width, self.problem.cells.n), np.float32)

        def draw(place: int) -> Response:
            response = self.model.response(self.sampler(generators[place]))
            residuals[place] = self.model.residual(response) / np.sqrt(response.losses.max())
            return response

        responses = dict(zip(generators, thread_map(draw, generators, self.problem.jobs), strict=True))
        products = self.windows.sums.values @ residuals.T

        def largest(place: int) -> float:
            response = responses[place]
            score_tests = products[:, place] ** 2 / self.windows.squares[:, response.deviances.argmin()]
            best = np.argpartition(-score_tests, min(_CONTENDERS, len(score_tests) - 1))[:_CONTENDERS]
            return _statistic(self.model, self.windows[np.sort(best)], response)

        return list(thread_map(largest, generators, self.problem.jobs))


def _statistic(model: MixedModel, windows: PreparedSums, response: Response) -> float:
    """The square root of the most deviance that one of the windows removes, much like a z value."""
    return float(np.sqrt(model.gains(model.correlations(windows, response), response).max().clip(0)))
