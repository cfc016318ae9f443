"""The default solver on one grid: a falling λ for A, a dictionary step for B, until the criterion rests."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from skpd_cli.kronecker.dictionary import Dictionary, fit_dictionary
from skpd_cli.kronecker.grid import Grid, is_flat
from skpd_cli.kronecker.locations import LocationSolver
from skpd_cli.kronecker.rearrange import BlockGrid
from skpd_cli.kronecker.solvers.base import FRACTIONS, PATIENCE, Solver, path_down_to
from skpd_cli.kronecker.terms import PathPoint, Solution, Terms, blocks_reached
from skpd_cli.outcomes.families.base import Fit, Outcome
from skpd_cli.outcomes.families.gaussian import Gaussian

_ROUNDS = 30
_MIN_GAIN = 2.0
_MIN_SHARE = 1 / 50  # to earn another, a round must gain `_MIN_GAIN` in deviance, and this share of the gain so far
_SPECTRAL_BLOCKS = 16
_STRONG = 0.5  # of the blocks of a spectral start, those with this share of the largest weight make its A
_PROMISING = 1 / 4  # a spectral start is followed up if it gains this share of what the flat start did
_NEAR = 64  # in a large cohort, later rounds read only the blocks that the path reached and so many that came closest
_TEXTURED = 0.5  # a dictionary whose evenness is under this is a texture or a peak
_MIXED = 0.2  # a texture has at least this share of its energy in its rarer sign; a peak has next to none


class PathSolver(Solver):
    title = "the default model"
    tuning_rule = "a BIC that charges for the dictionary and for the search over blocks"
    has_posterior = True
    standardises = True
    spares_passes = True
    finds_textures = True
    peaks_are_textures: ClassVar[bool] = False
    needs_quorum = True
    auto_rank = 5

    @property
    def uses_cell_variances(self) -> bool:
        return self.uses_moments

    def solve(self, grid: Grid, outcome: Outcome, moments: np.ndarray | None, whole_path: bool = False) -> Solution:
        return _PathFit(grid, outcome, self, moments).solve(whole_path)


class PlainPathSolver(PathSolver):
    """The path alone and without shortcuts, as the nonlinear model starts from it."""

    has_posterior = False
    standardises = False
    spares_passes = False
    peaks_are_textures = True


@dataclass(frozen=True)
class _Selection:
    terms: Terms
    fit: Fit
    criterion: float
    lam: float = 1.0
    path: list[PathPoint] = field(default_factory=list)
    near: np.ndarray | None = None  # the blocks that the path reached, and those that came closest


class _PathFit:
    """One grid's fit.

    `moments` is Σ rᵢ Xᵢ for each cell, r being the residual without images; None keeps the dictionary flat.
    """

    def __init__(self, grid: Grid, outcome: Outcome, solver: PathSolver, moments: np.ndarray | None) -> None:
        self.grid = grid
        self.blocks = grid.blocks
        self.outcome = outcome
        self.settings = solver.settings
        self.peaks_are_textures = solver.peaks_are_textures
        self.moments = moments
        self.large = solver.spares_passes and grid.blocks.cells.is_large
        """Then each new dictionary would be a long pass over the images."""
        self.unconverged: list[str] = []
        self.null_deviance = float(outcome.deviance(outcome.null.loss))
        self.empty = _Selection(Terms.empty(self.blocks.d), outcome.null, 0.0)

    def solve(self, whole_path: bool = False) -> Solution:
        """`whole_path` goes on past the best λ, for cross-validation to choose among."""
        best = self._alternate(self.blocks.flat_dictionary)
        if self.moments is not None:
            start = self._spectral_start(self.empty, self.moments, bar=min(_PROMISING * best.criterion, 0))
            if start is not None:
                # A start that trails seldom wins.
                second = self._alternate(start, bar=best.criterion if self.large else np.inf)
                best = min(best, second, key=lambda state: state.criterion)
            best = self._add_terms(best)
        path = best.path
        if whole_path:
            b = best.terms.b if best.terms.rank else self.blocks.flat_dictionary
            path = self._follow(b, None, patience=3 * PATIENCE).path
        gain = self.null_deviance - float(self.outcome.deviance(best.fit.loss))
        cost = best.criterion + gain - self._cost(best.terms) if best.terms.rank else 0.0
        return Solution(best.terms, best.lam, path, self.unconverged, dictionary_cost=cost)

    def _add_terms(self, best: _Selection) -> _Selection:
        """Greedily, each from a spectral start on the residual; all the terms are then fitted together."""
        automatic = self.settings.rank == "auto"
        most = self.settings.max_rank
        if self.settings.texture_terms and best.terms.rank and self._is_texture(best.terms.b[:, 0]):
            # One texture fits only the blocks that share it, and would hide the rest of the region.
            automatic = True
            most = min(PathSolver.auto_rank, self.blocks.d)
        while 0 < best.terms.rank < most:
            if self.settings.dictionary == "ols" and (best.terms.rank + 1) * self.blocks.d >= self.outcome.sample.dof:
                break
            moments = self.blocks.cells.values @ self.outcome.residual(best.fit).astype(np.float32)
            start = self._spectral_start(best, moments, bar=np.inf)
            if start is None:
                break
            wider = self._alternate(np.column_stack([best.terms.b, start]))
            if wider.terms.rank <= best.terms.rank or (automatic and wider.criterion >= best.criterion):
                break
            best = wider
        return best

    def _is_texture(self, b: np.ndarray) -> bool:
        grid = self.blocks.grid
        return _evenness(b, grid) < _TEXTURED and (self.peaks_are_textures or _rarer_sign(b, grid) > _MIXED)

    def _alternate(self, b: np.ndarray, bar: float = np.inf) -> _Selection:
        """From the dictionary `b`, take turns at A and B while that pays, and the criterion is under `bar`."""
        best: _Selection | None = None
        grid = self.blocks.grid
        dictionary = near = None
        for _ in range(_ROUNDS):
            state = self._follow(b, dictionary, blocks=near)
            if not state.terms.rank or self.moments is None:
                return best or state
            dictionary = fit_dictionary(self.settings.dictionary, self.blocks, state.terms, self.outcome, state.fit.eta)
            if state.terms.rank == 1 and is_flat(b[:, 0]) and not dictionary.charge:
                return state if best is None or state.criterion < best.criterion else best
            # A dictionary that is nearly even favours the same blocks as the last one did.
            even = self.large and all(_evenness(column, grid) >= _TEXTURED for column in dictionary.b.T if column.any())
            near = state.near if even else None
            state = self._with_dictionary(state, dictionary)
            gain = np.inf if best is None else best.criterion - state.criterion
            best = state if best is None or gain > 0 else best
            if gain < max(_MIN_GAIN, -_MIN_SHARE * best.criterion) or best.criterion > bar:
                break
            b = state.terms.b
        else:
            self.unconverged.append(f"the dictionary was still changing after {_ROUNDS} rounds")
        assert best is not None
        return best

    def _with_dictionary(self, state: _Selection, dictionary: Dictionary) -> _Selection:
        norms = np.maximum(np.linalg.norm(dictionary.b, axis=0), 1e-300) * np.where(dictionary.b.sum(axis=0) < 0, -1, 1)
        terms = Terms(state.terms.blocks, state.terms.a * norms, dictionary.b / norms)
        fit = self.outcome.refit(terms.contributions(self.blocks).sum(axis=0, keepdims=True))
        deviance = float(self.outcome.deviance(fit.loss + dictionary.shrinkage)) + dictionary.charge
        return _Selection(terms, fit, deviance - self.null_deviance + self._cost(terms), state.lam, state.path)

    def _follow(
        self, b: np.ndarray, dictionary: Dictionary | None, patience: int = PATIENCE, blocks: np.ndarray | None = None
    ) -> _Selection:
        """Lower λ with the dictionary held; each selection is refitted without the penalty and judged by the BIC."""
        regressors = self.grid.regressors(b, blocks)
        blocks = np.arange(self.blocks.p) if blocks is None else blocks
        solver = LocationSolver(regressors, self.outcome)
        shrinkage, charge = (dictionary.shrinkage, dictionary.charge) if dictionary else (0.0, 0.0)
        fixed = self.settings.lam
        # The empty model competes unless λ was given.
        best = _Selection(self.empty.terms, self.empty.fit, np.inf if fixed else 0.0)
        path = [PathPoint(1.0, self.empty.terms, 0.0)]
        if solver.largest == 0:
            return _Selection(self.empty.terms, self.empty.fit, 0.0, 1.0, path)
        previous = np.empty(0, int)
        state = self.empty
        best_columns = previous
        converged = True
        idle = 0
        for lam in path_down_to(fixed, FRACTIONS):
            columns = solver.solve(lam * solver.largest)
            if not fixed and len(columns) > self.outcome.sample.dof / 2:
                break
            changed = not np.array_equal(columns, previous)
            if changed:
                coef, loss, converged = solver.refit(columns)
                terms = Terms.from_columns(columns, coef * regressors.gain[columns], len(blocks), b)
                terms = Terms(blocks[terms.blocks], terms.a, terms.b)
                deviance = float(self.outcome.deviance(loss + shrinkage)) + charge
                state = _Selection(terms, self.empty.fit, deviance - self.null_deviance + self._cost(terms))
                previous = columns
            if not (solver.last.converged and converged):
                self.unconverged.append(f"the Lasso step ran out of iterations at λ = {lam:.3g}")
            path.append(PathPoint(lam, state.terms, state.criterion))
            if fixed and lam not in fixed:
                continue
            if state.criterion < best.criterion:
                best = replace(state, lam=lam)
                best_columns = columns
                idle = 0
            else:
                idle += changed
            if not fixed and idle >= patience:
                break
        if best_columns.size:  # the others needed only their loss
            best = replace(best, fit=self.outcome.refit(regressors.columns(best_columns)))
        if not (self.large and best.terms.rank):
            return replace(best, path=path)
        closest = blocks[np.argsort(-solver.gradient_sizes.reshape(b.shape[1], -1).max(axis=0))[:_NEAR]]
        return replace(best, path=path, near=blocks_reached(path, closest))

    def _cost(self, terms: Terms) -> float:
        """The BIC's charge for A: log n a weight, log p a separate cluster of blocks, and log p for having any."""
        clusters = _count_clusters(self.blocks.positions[terms.blocks])
        searches = clusters + 1 if clusters else 0
        return float(np.count_nonzero(terms.a) * np.log(self.outcome.sample.n) + searches * np.log(self.blocks.p))

    def _spectral_start(self, state: _Selection, moments: np.ndarray, bar: float) -> np.ndarray | None:
        """A dictionary for what `state` leaves unexplained inside blocks, if its criterion gets under `bar`.

        The leading singular pair of R̄(Σ rᵢ Xᵢ), over the blocks where that is largest, gives a first A.
        """
        blocks = self.blocks
        matrix = blocks.arrange(moments).astype(np.float64)
        means = matrix @ np.ones(blocks.d) / blocks.sizes
        energies = (np.einsum("pd,pd->p", matrix, matrix) - blocks.sizes * means**2) * self.grid.contrast_gain**2
        top = np.argsort(-energies)[:_SPECTRAL_BLOCKS]
        matrix = (matrix[top] - blocks.present[top] * means[top, None]) * self.grid.contrast_gain[top, None]
        values, vectors = np.linalg.eigh(matrix @ matrix.T)
        if values[-1] <= 0:
            return None
        weights = vectors[:, -1] * np.sign(vectors[np.abs(vectors[:, -1]).argmax(), -1])
        strong = np.abs(weights) >= _STRONG * np.abs(weights).max()
        a = (weights * self.grid.contrast_gain[top])[strong, None]
        terms = Terms(top[strong], a, blocks.flat_dictionary)
        outcome = self.outcome
        if state.terms.rank:
            sample, response = outcome.quadratic(state.fit.eta)
            outcome = Gaussian(response - state.fit.eta, sample)
        dictionary = fit_dictionary(self.settings.dictionary, blocks, terms, outcome, outcome.null.eta)
        if bar < np.inf and (
            not dictionary.charge or dictionary.deviance(outcome) - self.null_deviance + self._cost(terms) >= bar
        ):
            return None
        b = dictionary.b if dictionary.charge else matrix.T @ weights[:, None]
        return b / np.linalg.norm(b)


def _evenness(b: np.ndarray, grid: BlockGrid) -> float:
    """The share of a dictionary's norm that is constant across the block; each colour channel counts apart."""
    block = b.reshape(grid.block)
    means = block.mean(axis=grid.tiled_axes)
    return float(np.sqrt(np.mean(means**2) / np.mean(block**2)))


def _rarer_sign(b: np.ndarray, grid: BlockGrid) -> float:
    """The share of a dictionary's energy that has the rarer sign; each colour channel counts apart."""
    block = b.reshape(grid.block)
    energies = [np.square(np.maximum(sign * block, 0)).sum(axis=grid.tiled_axes) for sign in (1, -1)]
    return float(np.minimum(*energies).sum() / np.square(block).sum())


def _count_clusters(positions: np.ndarray) -> int:
    """Blocks that share a face, an edge or a corner are joined. SciPy's two ways take 6 and 40 times as long."""
    if len(positions) < 2:
        return len(positions)
    touching = np.abs(positions[:, None] - positions[None]).max(axis=2) <= 1
    labels = np.arange(len(positions))
    while True:
        lowest = np.where(touching, labels, len(labels)).min(axis=1)
        if np.array_equal(lowest, labels):
            return int(np.count_nonzero(labels == np.arange(len(labels))))
        labels = lowest[lowest]
