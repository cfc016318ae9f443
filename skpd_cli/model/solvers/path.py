"""The default solver on one grid: a falling λ for A, a dictionary step for B, until the criterion rests."""

from dataclasses import dataclass, field, replace

import numpy as np

from skpd_cli.model.dictionary import Dictionary, fit_dictionary
from skpd_cli.model.grid import Grid, is_flat
from skpd_cli.model.locations import LocationSolver
from skpd_cli.model.outcome import Fit, Gaussian, Outcome
from skpd_cli.model.rearrange import BlockGrid
from skpd_cli.model.settings import AUTO_RANK, LARGE_COHORT, Settings
from skpd_cli.model.solvers.base import FRACTIONS, Solver
from skpd_cli.model.terms import Solution, Step, Terms, blocks_reached

PATIENCE = 3
_ROUNDS = 30
_MIN_GAIN = 2.0
"""A round must gain this much deviance, and a fiftieth of the gain so far, to earn another."""
_SPECTRAL_BLOCKS = 16
_NEAR = 64
_TEXTURED = 0.5
"""A dictionary whose evenness is under this is a texture or a peak."""
_MIXED = 0.2
"""A texture has at least this share of its energy in its rarer sign; a peak has next to none."""


class PathSolver(Solver):
    needs_quorum = True

    @property
    def uses_cell_variances(self) -> bool:
        return self.uses_moments

    def solve(self, grid: Grid, outcome: Outcome, moments: np.ndarray | None, whole_path: bool = False) -> Solution:
        return PathFit(grid, outcome, self.settings, moments).solve(whole_path)


@dataclass(frozen=True)
class _State:
    terms: Terms
    fit: Fit
    criterion: float
    lam: float = 1.0
    path: list[Step] = field(default_factory=list)
    near: np.ndarray | None = None
    """The blocks that the path reached, and those that came closest."""


class PathFit:
    """One grid's fit.

    `moments` is Σ rᵢ Xᵢ for each cell, r being the residual without images; None keeps the dictionary flat.
    """

    def __init__(self, grid: Grid, outcome: Outcome, settings: Settings, moments: np.ndarray | None) -> None:
        self.grid = grid
        self.blocks = grid.blocks
        self.outcome = outcome
        self.settings = settings
        self.moments = moments
        self.large = settings.background and len(outcome.y) > LARGE_COHORT
        """Then each new dictionary would be a long pass over the images."""
        self.unconverged: list[str] = []
        self.null_deviance = float(outcome.deviance(outcome.null.loss))
        self.empty = _State(Terms.empty(self.blocks.d), outcome.null, 0.0)

    def solve(self, whole_path: bool = False) -> Solution:
        """`whole_path` goes on past the best λ, for cross-validation to choose among."""
        best = self._alternate(self.blocks.flat_dictionary)
        if self.moments is not None:
            start = self._spectral_start(self.empty, self.moments, bar=min(best.criterion / 4, 0))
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

    def _add_terms(self, best: _State) -> _State:
        """Greedily, each from a spectral start on the residual; all the terms are then fitted together."""
        automatic, most = self.settings.rank == "auto", self.settings.max_rank
        if self.settings.texture_terms and best.terms.rank:
            # One texture fits only the blocks that share it, and would hide the rest of the region.
            b, grid = best.terms.b[:, 0], self.blocks.grid
            textured = _evenness(b, grid) < _TEXTURED and (self.settings.peak_terms or _rarer_sign(b, grid) > _MIXED)
            automatic, most = True, min(AUTO_RANK, self.blocks.d) if textured else 1
        while 0 < best.terms.rank < most:
            if self.settings.dictionary == "ols" and (best.terms.rank + 1) * self.blocks.d >= self.outcome.dof:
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

    def _alternate(self, b: np.ndarray, bar: float = np.inf) -> _State:
        """From the dictionary `b`, take turns at A and B while that pays, and the criterion is under `bar`."""
        best: _State | None = None
        dictionary = near = None
        for _ in range(_ROUNDS):
            state = self._follow(b, dictionary, blocks=near)
            if not state.terms.rank or self.moments is None:
                return best or state
            dictionary = fit_dictionary(self.settings.dictionary, self.blocks, state.terms, self.outcome, state.fit.eta)
            if state.terms.rank == 1 and is_flat(b[:, 0]) and not dictionary.charge:
                return state if best is None or state.criterion < best.criterion else best
            # A dictionary that is nearly even favours the same blocks as the last one did.
            even = self.large and all(
                _evenness(own, self.blocks.grid) >= _TEXTURED for own in dictionary.b.T if own.any()
            )
            near, state = state.near if even else None, self._with_dictionary(state, dictionary)
            gain = np.inf if best is None else best.criterion - state.criterion
            best = state if best is None or gain > 0 else best
            if gain < max(_MIN_GAIN, -best.criterion / 50) or best.criterion > bar:
                break
            b = state.terms.b
        else:
            self.unconverged.append(f"the dictionary was still changing after {_ROUNDS} rounds")
        assert best is not None
        return best

    def _with_dictionary(self, state: _State, dictionary: Dictionary) -> _State:
        norms = np.maximum(np.linalg.norm(dictionary.b, axis=0), 1e-300) * np.where(dictionary.b.sum(axis=0) < 0, -1, 1)
        terms = Terms(state.terms.blocks, state.terms.a * norms, dictionary.b / norms)
        fit = self.outcome.refit(terms.scores(self.blocks).sum(axis=0, keepdims=True))
        deviance = float(self.outcome.deviance(fit.loss + dictionary.shrinkage)) + dictionary.charge
        return _State(terms, fit, deviance - self.null_deviance + self._cost(terms), state.lam, state.path)

    def _follow(
        self, b: np.ndarray, dictionary: Dictionary | None, patience: int = PATIENCE, blocks: np.ndarray | None = None
    ) -> _State:
        """Lower λ with the dictionary held; each selection is refitted without the penalty and scored."""
        design = self.grid.design(b, blocks)
        blocks = np.arange(self.blocks.p) if blocks is None else blocks
        solver = LocationSolver(design, self.outcome)
        shrinkage, charge = (dictionary.shrinkage, dictionary.charge) if dictionary else (0.0, 0.0)
        fixed = self.settings.lam
        # The empty model competes unless λ was given.
        best = _State(self.empty.terms, self.empty.fit, np.inf if fixed else 0.0)
        path = [Step(1.0, self.empty.terms, 0.0)]
        if solver.largest == 0:
            return _State(self.empty.terms, self.empty.fit, 0.0, 1.0, path)
        previous, state, idle = np.empty(0, int), self.empty, 0
        for lam in sorted({*fixed, *(f for f in FRACTIONS if not fixed or f > fixed[-1])}, reverse=True):
            columns = solver.solve(lam * solver.largest)
            if not fixed and len(columns) > self.outcome.dof / 2:
                break
            changed = not np.array_equal(columns, previous)
            if changed:
                fit = self.outcome.refit(design.columns(columns))
                terms = Terms.from_columns(columns, fit.coef * design.gain[columns], len(blocks), b)
                terms = replace(terms, blocks=blocks[terms.blocks])
                deviance = float(self.outcome.deviance(fit.loss + shrinkage)) + charge
                state = _State(terms, fit, deviance - self.null_deviance + self._cost(terms))
                previous = columns
            if not (solver.fit.converged and state.fit.converged):
                self.unconverged.append(f"the Lasso step ran out of iterations at λ = {lam:.3g}")
            path.append(Step(lam, state.terms, state.criterion))
            if fixed and lam not in fixed:
                continue
            if state.criterion < best.criterion:
                best, idle = _State(state.terms, state.fit, state.criterion, lam), 0
            elif not fixed and (idle := idle + changed) >= patience:
                break
        if not (self.large and best.terms.rank):
            return replace(best, path=path)
        closest = blocks[np.argsort(-solver.pull.reshape(b.shape[1], -1).max(axis=0))[:_NEAR]]
        return replace(best, path=path, near=blocks_reached(path, closest))

    def _cost(self, terms: Terms) -> float:
        """The BIC's charge for A: log n a weight, log p a separate group of blocks, and log p for having any."""
        groups = _count_groups(self.blocks.positions[terms.blocks])
        searches = groups + (groups > 0)
        return float(np.count_nonzero(terms.a) * np.log(self.outcome.n) + searches * np.log(self.blocks.p))

    def _spectral_start(self, state: _State, moments: np.ndarray, bar: float) -> np.ndarray | None:
        """A dictionary for what `state` leaves unexplained inside blocks, if its criterion gets under `bar`.

        The leading singular pair of R̄(Σ rᵢ Xᵢ), over the blocks where that is largest, gives a first A.
        """
        blocks = self.blocks
        matrix = blocks.arrange(moments.astype(np.float64))
        means = matrix @ np.ones(blocks.d) / blocks.sizes
        energies = (np.einsum("pd,pd->p", matrix, matrix) - blocks.sizes * means**2) * self.grid.contrast_gain**2
        top = np.argsort(-energies)[:_SPECTRAL_BLOCKS]
        matrix = (matrix[top] - blocks.present[top] * means[top, None]) * self.grid.contrast_gain[top, None]
        values, vectors = np.linalg.eigh(matrix @ matrix.T)
        if values[-1] <= 0:
            return None
        weights = vectors[:, -1] * np.sign(vectors[np.abs(vectors[:, -1]).argmax(), -1])
        strong = np.abs(weights) >= 0.5 * np.abs(weights).max()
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
    means = block.mean(axis=tuple(axis for axis, count in enumerate(grid.counts) if count > 1))
    return float(np.sqrt(np.mean(means**2) / np.mean(block**2)))


def _rarer_sign(b: np.ndarray, grid: BlockGrid) -> float:
    """The share of a dictionary's energy that has the rarer sign; each colour channel counts apart."""
    block, axes = b.reshape(grid.block), tuple(axis for axis, count in enumerate(grid.counts) if count > 1)
    energies = [np.square(np.maximum(sign * block, 0)).sum(axis=axes) for sign in (1, -1)]
    return float(np.minimum(*energies).sum() / np.square(block).sum())


def _count_groups(positions: np.ndarray) -> int:
    """How many groups the blocks form, counting those that share a face, edge or corner as joined."""
    if len(positions) < 2:
        return len(positions)
    touching = np.abs(positions[:, None] - positions[None]).max(axis=2) <= 1
    labels = np.arange(len(positions))
    while True:
        lowest = np.where(touching, labels, len(labels)).min(axis=1)
        if np.array_equal(lowest, labels):
            return int(np.count_nonzero(labels == np.arange(len(labels))))
        labels = lowest[lowest]
