"""The paper's Algorithms 1 and 2 on one grid, tuned by its modified BIC."""

from math import log, prod

import numpy as np

from skpd_cli.model.blocks import Blocks
from skpd_cli.model.dictionary import fit_dictionary
from skpd_cli.model.locations import Design, LocationSolver
from skpd_cli.model.outcome import Outcome
from skpd_cli.model.settings import Settings
from skpd_cli.model.terms import Solution, Step, Terms

_KAPPA = 0.8
_LEAD_IN = 2
"""λ(0) is this many steps of κ above the first target."""
_TARGETS = tuple(0.32 * _KAPPA**k for k in range(9))
"""Shares of the largest useful λ. At the scale of the paper's simulations they span its 0.4 to 2."""
_PATIENCE = 3
_ITERATIONS = 20
"""T₀: the most iterations at a target λ."""
_TOLERANCE = 1e-3


class PaperSolver:
    """`moments` is Σ yᵢ Xᵢ for each cell; None keeps the dictionary flat."""

    def __init__(self, blocks: Blocks, outcome: Outcome, settings: Settings, moments: np.ndarray | None) -> None:
        self.blocks = blocks
        self.outcome = outcome
        self.settings = settings
        self.moments = moments

    def solve(self) -> Solution:
        blocks, settings = self.blocks, self.settings
        start = np.ones((blocks.p, 1))
        if self.moments is not None:
            start = _left_singular_vectors(blocks.arrange(self.moments).astype(np.float64), settings.max_rank)
        best = Solution(Terms.empty(blocks.d), settings.lam[0] if settings.lam else 0.0, [])
        lowest = np.inf
        for rank in range(1 if settings.rank == "auto" else max(start.shape[1], 1), start.shape[1] + 1):
            if rank > 1 and settings.dictionary == "ols" and rank * blocks.d >= self.outcome.dof:
                break
            path, settled = self._path(Terms(np.arange(blocks.p), start[:, :rank], np.zeros((blocks.d, rank))))
            k = min(range(len(path)), key=lambda k: path[k].criterion)
            if path[k].criterion < lowest:
                lowest = path[k].criterion
                late = f"A and B were still changing after {_ITERATIONS} iterations at λ = {path[k].lam:.3g}"
                best = Solution(path[k].terms, path[k].lam, path, [] if settled[k] else [late])
        return best

    def _path(self, start: Terms) -> tuple[list[Step], list[bool]]:
        first = self._dictionary_step(start, self.outcome.null.eta)
        targets = self.settings.lam or [share * LocationSolver(first[1], self.outcome).largest for share in _TARGETS]
        path: list[Step] = []
        settled: list[bool] = []
        terms, eta = Terms.empty(self.blocks.d), self.outcome.null.eta
        for target in targets:
            # The path goes on from the last target, unless a term was lost there.
            fresh = terms.rank < start.rank
            lam = target / _KAPPA**_LEAD_IN if fresh else max(target, path[-1].lam * _KAPPA)
            left, converged = _ITERATIONS, False
            while left and not converged:
                b, design, warm = first if fresh else self._dictionary_step(terms, eta)
                solver = LocationSolver(design, self.outcome, None if fresh else warm)
                columns = solver.solve(lam)
                new = Terms.from_columns(columns, solver.coef[columns], self.blocks.p, b).orthonormal()
                if lam == target:
                    left -= 1
                    converged = solver.fit.converged and (not new.rank or self._change(terms, new) < _TOLERANCE)
                terms, eta, fresh, lam = new, solver.fit.eta, not new.rank, max(target, lam * _KAPPA)
            path.append(Step(target, terms, self._bic(solver.fit.loss, len(columns), start.rank)))
            settled.append(converged)
            if not self.settings.lam and np.argmin([step.criterion for step in path]) < len(path) - _PATIENCE:
                break
        return path, settled

    def _dictionary_step(self, terms: Terms, eta: np.ndarray) -> tuple[np.ndarray, Design, np.ndarray]:
        """B, its design, and the present A on that design's scale.

        The paper multiplies λ by ‖B‖; dividing B by it is the same Lasso. Each term takes its own norm: under
        one norm for all, the later terms are penalised away and the paper's R-term figures are out of reach.
        """
        if self.moments is None:
            b, norm, values = self.blocks.flat_dictionary, np.linalg.norm(terms.b, axis=0), self.blocks.flat
        else:
            b = fit_dictionary(self.settings.dictionary, self.blocks, terms, self.outcome, eta).b
            norm = np.maximum(np.linalg.norm(b, axis=0), 1e-300)
            b = b / norm
            values = self.blocks.project(b)
        warm = np.zeros((terms.rank, self.blocks.p))
        warm[:, terms.blocks] = (norm * terms.a).T
        return b, Design(values, np.ones(len(values))), warm.ravel()

    def _change(self, old: Terms, new: Terms) -> float:
        """‖C_new − C_old‖ / ‖C_new‖."""
        difference = np.zeros((self.blocks.p, self.blocks.d))
        difference[new.blocks] = new.a @ new.b.T
        difference[old.blocks] -= old.a @ old.b.T
        return float(np.linalg.norm(difference) / np.linalg.norm(new.b))

    def _bic(self, loss: float, weights: int, rank: int) -> float:
        """n times the paper's criterion, less that of the empty model."""
        outcome = self.outcome
        growth = log(log(max(rank * prod(self.blocks.grid.counts), 16)))
        return float(outcome.deviance(loss) - outcome.deviance(outcome.null.loss)) + growth * log(outcome.n) * weights


def _left_singular_vectors(matrix: np.ndarray, most: int) -> np.ndarray:
    if matrix.shape[0] <= matrix.shape[1]:
        values, vectors = np.linalg.eigh(matrix @ matrix.T)
    else:
        values, right = np.linalg.eigh(matrix.T @ matrix)
        vectors = matrix @ right[:, -most:]
    leading = vectors[:, ::-1][:, : min(most, np.count_nonzero(values > 1e-12 * values[-1]))]
    return leading / np.linalg.norm(leading, axis=0)
