"""Candidates that the blocks passed over.

The blocks are chosen without the background, so one region can stand in for several that vary together. Once it is
in the mixed model, the others show: in the best window anywhere, or in its mirror image.
"""

import numpy as np

from skpd_cli.model.background.diffuse import DiffuseNull
from skpd_cli.model.background.mixed import MixedModel, Sums, has_room
from skpd_cli.model.background.windows import Windows, WindowSums
from skpd_cli.model.cells import pool
from skpd_cli.model.extent.search import Candidate
from skpd_cli.model.extent.shapes.block_cut import BlockCut
from skpd_cli.model.frame import Frame
from skpd_cli.model.influence import rests_on_few
from skpd_cli.model.problem import Problem
from skpd_cli.model.regions import RegionMaps, first_block_z
from skpd_cli.model.sides import mirror_tests

LEAST_MIRROR_Z = 1.8  # a little under the 1.96 that its test asks for, so that one that passes has an outline
_MOST_WINDOWS = 4  # are added to a fit
_PROBES = 32  # null outcomes, from which each window's score test gets its SD to within about an eighth
_CONTENDERS = 192  # windows with the largest such score tests get their likelihood ratio worked out


def best_windows(
    problem: Problem, y: np.ndarray, candidates: list[Candidate], rng: np.random.Generator
) -> list[Candidate]:
    """One after another, as long as they pay the price of a first block."""
    windows = Windows(problem.cells, problem.settings.block).everywhere(problem.jobs)
    bar = first_block_z(problem.sample.n, problem.blocks[0].p)
    null = DiffuseNull(problem, y, _signals(candidates))
    found: list[Candidate] = []
    spreads = None
    while len(found) < _MOST_WINDOWS and has_room(problem.sample, len(candidates) + len(found) + 1):
        model, _ = null.beside(range(len(candidates)), *_signals(found))
        if spreads is None:
            spreads = np.linalg.norm(windows @ _null_residuals(model, rng), axis=1) + np.float32(1e-30)
        residual = model.residual(model.observed)
        scores = (windows @ (residual / np.linalg.norm(residual)).astype(np.float32)) / spreads
        scores *= _are_clear(windows, candidates + found)
        contenders = np.argsort(-np.abs(scores), kind="stable")[:_CONTENDERS]
        sums = Sums.of(windows[contenders], problem.sample, problem.spectrum)
        gains = model.gains(model.correlations(model.prepare(sums), model.observed), model.observed)
        passed = (k for k in np.argsort(-gains, kind="stable") if gains[k] >= bar**2 and scores[contenders[k]])
        others = _signals(candidates + found)
        best = next((k for k in passed if not rests_on_few(y, problem.sample, sums.values[k], others)), None)
        if best is None:
            break
        sign = 1 if scores[contenders[best]] > 0 else -1
        found.append(_candidate(problem, y, candidates + found, windows.image(contenders[best]), sign))
    return found


def mirror_images(
    problem: Problem, y: np.ndarray, candidates: list[Candidate], labels: np.ndarray, frame: Frame | None
) -> list[Candidate]:
    """Those that add. A weaker candidate that lies at one already is marked as such. Label k is `candidates[k - 1]`."""
    if frame is None or frame.mirror is None:
        return []
    null = DiffuseNull(problem, y, _signals(candidates))
    found: list[Candidate] = []
    for test in mirror_tests(null, frame, labels, [region.cut.sign for region in candidates]):
        sides = test.sides
        if test.adds() < LEAST_MIRROR_Z:
            continue
        if sides.counterpart is not None:
            if sides.counterpart > sides.region:
                candidates[sides.counterpart].mirror_of = candidates[sides.region]
            continue
        weights = frame.mirrored(labels == sides.region + 1) * problem.cells.support * (labels == 0)
        if weights.any() and has_room(problem.sample, len(candidates) + len(found) + 1):
            found.append(_candidate(problem, y, candidates + found, weights, sides.sign))
            found[-1].mirror_of = candidates[sides.region]
    return found


def _candidate(problem: Problem, y: np.ndarray, others: list[Candidate], weights: np.ndarray, sign: int) -> Candidate:
    """The `weights` take the place of the blocks' outline. Its statistic never exceeds that of the global test."""
    first = others[0]
    signal = sign * problem.cells.sum_over(weights)
    maps = RegionMaps((weights >= weights.max() / 2).astype(np.int8), weights, first.cut.maps.votes, sign * weights)
    z = float(problem.outcome(y).drop_one(np.vstack([signal, _signals(others)]))[0])
    return Candidate(BlockCut(problem.cells, first.cut.geometry, maps, 1, signal, cost=0.0), min(z, first.statistic))


def _are_clear(windows: WindowSums, candidates: list[Candidate]) -> np.ndarray:
    """A window at a region's edge would only mend that region's outline."""
    cells = windows.cells
    taken = np.zeros(cells.support.shape, bool)
    for region in candidates:
        taken.flat[region.cut.membership().voxels] = True
    return np.asarray(windows.weighting @ pool(taken, cells.cell)[cells.rows >= 0].astype(np.float32) == 0)


def _signals(candidates: list[Candidate]) -> np.ndarray:
    return np.array([region.best.signal for region in candidates])


def _null_residuals(model: MixedModel, rng: np.random.Generator) -> np.ndarray:
    """(n, probes)"""
    noise = rng.standard_normal((_PROBES, len(model.observed.values)))
    return np.array([model.residual(model.response(model.colour(row))) for row in noise], np.float32).T
