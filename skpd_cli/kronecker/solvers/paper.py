"""The paper's Algorithms 1 and 2 on one grid, tuned by its modified BIC."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import log, prod

import numpy as np

from skpd_cli.kronecker.blocks import Blocks
from skpd_cli.kronecker.dictionary import fit_dictionary
from skpd_cli.kronecker.grid import Grid
from skpd_cli.kronecker.locations import LocationSolver
from skpd_cli.kronecker.regressors import Regressors
from skpd_cli.kronecker.solvers.base import PATIENCE, Solver
from skpd_cli.kronecker.terms import PathPoint, Solution, Terms
from skpd_cli.outcomes.families.base import Fit, Outcome

_KAPPA = 0.8  # κ: each iteration on the way to a target multiplies λ by it
_LEAD_IN = 2  # λ(0) is this many steps of κ above the first target
_TARGETS = tuple(0.32 * _KAPPA**k for k in range(9))
"""Shares of the largest useful λ. At the scale of the paper's simulations they span its 0.4 to 2."""
_ITERATIONS = 20  # T₀: the most iterations at a target λ
_TOLERANCE = 1e-3
_NEAR = 32
_IN_REACH = 0.7  # a block whose gradient is over this share of λ may be selected next
_SUBJECTS_A_NUMBER = 3  # the BIC does not charge for dictionaries, so "auto" adds only those that n can carry


class PaperSolver(Solver):
    title = "the paper preset"
    tuning_rule = "the modified BIC"
    absolute_lambda = True

    def solve(self, grid: Grid, outcome: Outcome, moments: np.ndarray | None, whole_path: bool = False) -> Solution:
        return _PaperFit(grid.blocks, outcome, self, moments).solve()

    def lambdas(self, solve: Callable[[], Solution]) -> tuple[float, ...]:
        """This λ is absolute, so the candidates come from a fit to all the training subjects."""
        return self.settings.lam or tuple(point.lam for point in solve().path)

    def whole_blocks(self, grids: int) -> bool:
        return True


@dataclass(frozen=True)
class _LassoProblem:
    """The Lasso that a dictionary poses on some blocks, with the present A as its start."""

    b: np.ndarray
    blocks: np.ndarray
    regressors: Regressors
    start: np.ndarray


@dataclass(frozen=True)
class _Iterate:
    terms: Terms
    fit: Fit
    weights: int
    gradient_sizes: np.ndarray  # of each block when it was last read; infinite if it is selected

    def near(self, lam: float) -> np.ndarray:
        """The selected blocks, the next `_NEAR`, and any others that `lam` might let in."""
        count = max(_NEAR + len(self.terms.blocks), np.count_nonzero(self.gradient_sizes > _IN_REACH * lam))
        return np.sort(np.argsort(-self.gradient_sizes)[:count])


class _PaperFit:
    """`moments` is Σ yᵢ Xᵢ for each cell; None keeps the dictionary flat."""

    def __init__(self, blocks: Blocks, outcome: Outcome, solver: Solver, moments: np.ndarray | None) -> None:
        self.blocks = blocks
        self.outcome = outcome
        self.settings = solver.settings
        self.moments = moments
        self._all = np.arange(blocks.p)

    def solve(self) -> Solution:
        blocks = self.blocks
        settings = self.settings
        start = np.ones((blocks.p, 1))
        if self.moments is not None:
            start = _left_singular_vectors(blocks.arrange(self.moments).astype(np.float64), settings.max_rank)
        best = Solution(Terms.empty(blocks.d), settings.lam[0] if settings.lam else 0.0, [])
        lowest = np.inf
        for rank in range(1 if settings.rank == "auto" else max(start.shape[1], 1), start.shape[1] + 1):
            if rank > 1 and settings.rank == "auto" and _SUBJECTS_A_NUMBER * rank * blocks.d > self.outcome.sample.n:
                break
            path, settled = self._path(Terms(self._all, start[:, :rank], np.zeros((blocks.d, rank))))
            k = min(range(len(path)), key=lambda k: path[k].criterion)
            if path[k].criterion < lowest:
                lowest = path[k].criterion
                late = f"A and B were still changing after {_ITERATIONS} iterations at λ = {path[k].lam:.3g}"
                best = Solution(path[k].terms, path[k].lam, path, [] if settled[k] else [late])
        return best

    def _path(self, start: Terms) -> tuple[list[PathPoint], list[bool]]:
        first = self._dictionary_step(start, self.outcome.null.eta, self._all)
        largest = LocationSolver(first.regressors, self.outcome).largest
        path: list[PathPoint] = []
        settled: list[bool] = []
        state = _Iterate(Terms.empty(self.blocks.d), self.outcome.null, 0, np.zeros(self.blocks.p))
        for target in self.settings.lam or [share * largest for share in _TARGETS]:
            # The path goes on from the last target, unless a term was lost there.
            if state.terms.rank < start.rank:
                lam = target / _KAPPA**_LEAD_IN
                state = self._location_step(first, lam, state)
            else:
                lam = path[-1].lam
            while lam > target * (1 + 1e-9):
                lam = max(target, lam * _KAPPA)
                step = self._dictionary_step(state.terms, state.fit.eta, state.near(lam)) if state.terms.rank else first
                state = self._location_step(step, lam, state)
            state, converged = self._settle(state, target)
            path.append(PathPoint(target, state.terms, self._bic(state.fit.loss, state.weights, start.rank)))
            settled.append(converged)
            if not self.settings.lam and np.argmin([point.criterion for point in path]) < len(path) - PATIENCE:
                break
        return path, settled

    def _settle(self, state: _Iterate, lam: float) -> tuple[_Iterate, bool]:
        """Iterate at the target. Blocks far from being selected are read only to confirm the last iterate."""
        resting = False
        for left in reversed(range(_ITERATIONS)):
            if not state.terms.rank:
                return state, True
            whole = resting or not left
            step = self._dictionary_step(state.terms, state.fit.eta, self._all if whole else state.near(lam))
            before = state
            state = self._location_step(step, lam, state)
            resting = state.fit.converged and self._change(before.terms, state.terms) < _TOLERANCE
            if resting and len(step.blocks) == self.blocks.p:
                return state, True
        return state, False

    def _dictionary_step(self, terms: Terms, eta: np.ndarray, blocks: np.ndarray) -> _LassoProblem:
        """The paper multiplies λ by ‖B‖; dividing B by it is the same Lasso.

        Each term is divided by its norm: under one norm for all, the later terms are penalised away and the paper's
        R-term figures are out of reach.
        """
        if self.moments is None:
            b = self.blocks.flat_dictionary
            norms = np.linalg.norm(terms.b, axis=0)
            values = self.blocks.flat[blocks]
        else:
            b = fit_dictionary(self.settings.dictionary, self.blocks, terms, self.outcome, eta).b
            norms = np.maximum(np.linalg.norm(b, axis=0), 1e-300)
            b = b / norms
            values = self.blocks.project(b, blocks)
        start = np.zeros((terms.rank, self.blocks.p))
        if terms.b.any():  # the spectral start is dense, and no place for a Lasso to start from
            start[:, terms.blocks] = (norms * terms.a).T
        return _LassoProblem(b, blocks, Regressors(values, np.ones(len(values))), start[:, blocks].ravel())

    def _location_step(self, problem: _LassoProblem, lam: float, last: _Iterate) -> _Iterate:
        solver = LocationSolver(problem.regressors, self.outcome, problem.start)
        columns = solver.solve(lam)
        terms = Terms.from_columns(columns, solver.coef[columns], len(problem.blocks), problem.b).orthonormal()
        terms = replace(terms, blocks=problem.blocks[terms.blocks])
        gradient_sizes = last.gradient_sizes.copy()
        gradient_sizes[problem.blocks] = solver.gradient_sizes.reshape(problem.b.shape[1], -1).max(axis=0)
        gradient_sizes[terms.blocks] = np.inf
        return _Iterate(terms, solver.fit, len(columns), gradient_sizes)

    def _change(self, old: Terms, new: Terms) -> float:
        """‖C_new − C_old‖ / ‖C_new‖."""
        difference = np.zeros((self.blocks.p, self.blocks.d))
        difference[new.blocks] = new.a @ new.b.T
        difference[old.blocks] -= old.a @ old.b.T
        return float(np.linalg.norm(difference) / (np.linalg.norm(new.b) or 1))

    def _bic(self, loss: float, weights: int, rank: int) -> float:
        """n times the paper's criterion, less that of the empty model."""
        gain = float(self.outcome.deviance(loss) - self.outcome.deviance(self.outcome.null.loss))
        growth = log(log(max(rank * prod(self.blocks.grid.counts), 16)))  # the paper's Cₙ, never under 1
        return gain + growth * log(self.outcome.sample.n) * weights


def _left_singular_vectors(matrix: np.ndarray, most: int) -> np.ndarray:
    if matrix.shape[0] <= matrix.shape[1]:
        values, vectors = np.linalg.eigh(matrix @ matrix.T)
    else:
        values, right = np.linalg.eigh(matrix.T @ matrix)
        vectors = matrix @ right[:, -most:]
    leading = vectors[:, ::-1][:, : min(most, np.count_nonzero(values > 1e-12 * values[-1]))]
    return leading / np.linalg.norm(leading, axis=0)
