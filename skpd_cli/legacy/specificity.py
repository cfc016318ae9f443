"""Does a region add to the background and to the other regions?

A region's statistic is the likelihood ratio of its best window in the mixed model, the other regions being fixed
effects. Regions are eliminated backward, the weakest first, until none is left: one that only chance put there must
not prop up the others. Each round has a null distribution, that of the best window anywhere.
"""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from skpd_cli.kronecker.problem import Problem
from skpd_cli.legacy.diffuse import DiffuseNull
from skpd_cli.legacy.mixed import MixedModel, PreparedSums, Response, Sums
from skpd_cli.legacy.windows import Windows
from skpd_cli.system.parallel import thread_map

_CONTENDERS = 24  # in a draw, so many windows with the largest score tests get their likelihood ratio worked out
_MOST_HELD = 1 << 26  # past so many values, the windows' sums are worked out from the cells whenever they are needed
_WINDOWS_AT_ONCE = 512


def all_windows(problem: Problem) -> Sums:
    """The costly part of the null distributions, which no outcome affects."""
    return problem.memo.get("balls", problem.sample, partial(_all_windows, problem))


def _all_windows(problem: Problem) -> Sums:
    windows = Windows(problem.cells, problem.settings.block).everywhere(problem.jobs)
    spectrum = problem.spectrum
    shape = len(windows), problem.cells.n
    held = np.empty(shape, np.float32) if prod(shape) <= _MOST_HELD else None
    rotated = np.empty((len(windows), len(spectrum.values)), np.float32)
    squares = np.empty(len(windows))

    def fill(start: int) -> None:
        rows = slice(start, start + _WINDOWS_AT_ONCE)
        part = Sums.of(windows[rows], problem.sample, spectrum)
        rotated[rows] = part.rotated
        squares[rows] = part.squares
        if held is not None:
            held[rows] = part.values

    list(thread_map(fill, range(0, len(windows), _WINDOWS_AT_ONCE), problem.jobs))
    return Sums(windows if held is None else held, rotated, squares)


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
