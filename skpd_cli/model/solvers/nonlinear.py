"""Nonlinear SKPD on one grid: y = Σᵣ ⟨Aᵣ, g(X ∗ Bᵣ)⟩, with λ chosen on validation subjects.

A is a Lasso on the activated responses, so its zeros are exact; B takes Gauss–Newton steps under the smooth prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.model.blocks import Blocks
from skpd_cli.model.dictionary import smooth_basis, solve_dictionary
from skpd_cli.model.folds import assign_folds
from skpd_cli.model.grid import Grid
from skpd_cli.model.locations import Design, LocationSolver
from skpd_cli.model.outcome import Fit, Gaussian, Outcome, Sample
from skpd_cli.model.settings import Settings
from skpd_cli.model.solvers.base import Solver
from skpd_cli.model.solvers.path import PATIENCE, PathFit
from skpd_cli.model.terms import Solution, Step, Terms, activate

_VALIDATION_SHARE = 0.2
_LEAD = 0.9
_FRACTIONS = tuple(0.7**k for k in range(1, 15))
_PATH_STEPS, _FINAL_STEPS = 3, 50
"""Steps for B in each round on the path, and in the final fit."""


def forward(b: np.ndarray, a: np.ndarray, patches: np.ndarray, activation: str) -> np.ndarray:
    """The images' part of each prediction. Shapes: b (d, R), a (k, R), patches (k, d, n) -> (n,)."""
    return np.einsum("kr,krn->n", a, activate(b.T.astype(patches.dtype) @ patches, activation))


def jacobian(b: np.ndarray, a: np.ndarray, patches: np.ndarray, activation: str) -> np.ndarray:
    """The slope of `forward` in each entry of b, term after term: (R · d, n)."""
    responses = b.T.astype(patches.dtype) @ patches
    slope = responses > 0 if activation == "relu" else 0.25 - activate(responses, activation) ** 2
    pull = (slope * a[:, :, None]).astype(patches.dtype)
    return np.concatenate([np.einsum("kn,kdn->dn", pull[:, term], patches) for term in range(b.shape[1])])


def _beats(losses: np.ndarray, others: np.ndarray, errors: float) -> bool:
    """Whether the mean loss is lower by a hundredth, and by that many standard errors."""
    gain = others - losses
    return bool(gain.mean() > max(0.01 * others.mean(), errors * gain.std() / np.sqrt(len(gain))))


class NonlinearSolver(Solver):
    linear = False
    uses_cell_variances = True

    def solve(self, grid: Grid, outcome: Outcome, moments: np.ndarray | None, whole_path: bool = False) -> Solution:
        return _NonlinearFit(grid, outcome, self.settings).solve()

    def whole_blocks(self, grids: int) -> bool:
        return grids == 1 or self.settings.preset == "paper"

    def leading_grid(self, solutions: Sequence[Solution]) -> int | None:
        """A nonlinear effect that follows one grid's blocks cannot be assembled from the blocks of the others."""
        errors = np.array([solution.held_errors for solution in solutions if solution.held_errors is not None])
        if len(errors) < 2:
            return None
        best = int(np.square(errors).mean(axis=1).argmin())
        return best if _beats(errors[best] ** 2 / _LEAD, errors.mean(axis=0) ** 2, 2) else None


@dataclass(frozen=True)
class _State:
    b: np.ndarray
    """Every filter, also those that no block uses just now."""
    terms: Terms
    fit: Fit
    converged: bool = True


class _NonlinearFit:
    def __init__(self, grid: Grid, outcome: Outcome, settings: Settings) -> None:
        self.grid = grid
        self.blocks: Blocks = grid.blocks
        self.outcome = outcome
        self.settings = settings
        sample = outcome.sample
        rng = np.random.default_rng([settings.seed, 2])
        self._held = rng.permutation(np.flatnonzero(sample.weights))[: max(2, round(_VALIDATION_SHARE * sample.n))]
        if (groups := sample.groups) is not None:
            members = np.flatnonzero(sample.weights)
            folds = assign_folds(outcome.y[members], round(1 / _VALIDATION_SHARE), False, rng, groups[members])
            self._held = members[folds == 0]
        weights = sample.weights.copy()
        weights[self._held] = 0
        self.inner = Gaussian(outcome.y, Sample(weights, sample.covariates))
        basis = smooth_basis(self.blocks.grid.block, self.blocks.cells.cell)
        self._random_shapes = basis @ rng.standard_normal((self.blocks.d, settings.max_rank))

    def solve(self) -> Solution:
        empty, linear = Terms.empty(self.blocks.d), self._linear_terms()
        start = self._start(linear)
        baseline = self.inner.losses(self.inner.null.eta)[self._held]
        most = start.shape[1]
        runs = [
            self._path(start[:, :rank], baseline)
            for rank in range(1 if self.settings.rank == "auto" else most, most + 1)
        ]
        path, lam, state, losses = min(runs, key=lambda run: run[3].mean())
        # A few validation subjects prove little, so the linear fit's BIC may vouch for a signal too.
        if not (self.settings.lam or _beats(losses, baseline, 0 if linear.rank else 2)):
            return Solution(empty, 1.0, path, held_errors=(self.inner.y - self.inner.null.eta)[self._held])
        errors = (self.inner.y - state.fit.eta)[self._held]
        state = self._round(self._round(state.b, lam, self.outcome, _PATH_STEPS).b, lam, self.outcome, _FINAL_STEPS)
        late = [] if state.converged else [f"the filters were still changing after {_FINAL_STEPS} iterations"]
        return Solution(state.terms, lam, path, late, errors)

    def _linear_terms(self) -> Terms:
        blocks, inner = self.blocks, self.inner
        linear = replace(self.settings, rank=1, lam=())
        moments = blocks.cells.values @ inner.residual(inner.null).astype(np.float32) if blocks.d > 1 else None
        return PathFit(self.grid, inner, linear, moments).solve().terms

    def _start(self, terms: Terms) -> np.ndarray:
        """The linear fit's dictionary, its negative, then random smooth shapes; responses have spread 1."""
        blocks, inner = self.blocks, self.inner
        first = terms.b if terms.rank else blocks.flat_dictionary
        opposite = [-first] if self.settings.activation == "relu" else []
        b = np.hstack([first, *opposite, self._random_shapes])[:, : self.settings.max_rank]
        spread = [np.sqrt(inner.sample.variances(blocks.project(column[:, None])).mean()) for column in b.T]
        return b / np.where(np.array(spread) > 0, spread, 1)

    def _path(self, b: np.ndarray, baseline: np.ndarray) -> tuple[list[Step], float, _State, np.ndarray]:
        """Steps scored by their validation error, as a share of the empty model's; and the best of them."""
        fixed, scale = self.settings.lam, baseline.mean() or 1.0
        path = [Step(1.0, Terms.empty(self.blocks.d), 1.0)]
        best: tuple[float, _State, np.ndarray] | None = None
        idle = 0
        for lam in sorted({*fixed, *(f for f in _FRACTIONS if not fixed or f > fixed[-1])}, reverse=True):
            for _ in range(2):
                state = self._round(b, lam, self.inner, _PATH_STEPS)
                b = state.b
            losses = self.inner.losses(state.fit.eta)[self._held]
            path.append(Step(lam, state.terms, float(losses.mean() / scale)))
            if fixed and lam not in fixed:
                continue
            # A smaller λ has to gain something, or it only adds blocks.
            if best is None or _beats(losses, best[2], 0.5):
                best, idle = (lam, state, losses), 0
            elif not fixed and (idle := idle + 1) >= PATIENCE:
                break
        assert best is not None
        return path, *best

    def _round(self, b: np.ndarray, lam: float, outcome: Outcome, steps: int) -> _State:
        """Select blocks at `lam`, move the filters, and refit the weights without the penalty."""
        blocks, sample = self.blocks, outcome.sample
        share = (sample.weights / sample.n).astype(np.float32)
        responses = blocks.project(b)
        responses -= (responses @ share)[:, None]
        design = Design.standardised(activate(responses, self.settings.activation), sample)
        solver = LocationSolver(design, outcome)
        columns = solver.solve(lam * solver.largest)
        if not columns.size:
            return _State(b, Terms.empty(blocks.d), outcome.null)
        fit = outcome.refit(design.columns(columns))
        terms = Terms.from_columns(columns, fit.coef * design.gain[columns], blocks.p, b)
        patches = blocks.read(terms.blocks)
        centres = patches @ share
        patches -= centres[:, :, None]
        moved, converged = self._move_filters(terms, patches, outcome, steps)
        b = b.copy()
        b[:, np.unique(columns // blocks.p)] = moved
        chosen = terms.a != 0
        fit = outcome.refit(activate(moved.T @ patches, self.settings.activation)[chosen])
        a = np.zeros(chosen.shape)
        a[chosen] = fit.coef
        return _State(b, Terms(terms.blocks, a, moved, -centres @ moved), fit, converged and solver.fit.converged)

    def _move_filters(self, terms: Terms, patches: np.ndarray, outcome: Outcome, steps: int) -> tuple[np.ndarray, bool]:
        """Each step heads for the dictionary of the linearised model, as far as the true loss keeps falling."""
        activation, sample = self.settings.activation, outcome.sample

        def loss(b: np.ndarray) -> float:
            return float(np.square(sample.whiten(outcome.y - forward(b, terms.a, patches, activation))).sum())

        b, now, reach = terms.b, loss(terms.b), 1.0
        for _ in range(steps):
            slopes = jacobian(b, terms.a, patches, activation)
            linearised = Gaussian(outcome.y - forward(b, terms.a, patches, activation) + b.T.ravel() @ slopes, sample)
            goal = solve_dictionary("smooth", self.blocks, slopes, linearised, outcome.y)
            for share in (1, 0.5, 0.25, 0.125):
                trial = b + reach * share * (goal.b - b)
                # A smoother filter may cost as much loss as the linearised model foresaw.
                if (new := loss(trial)) <= max(now, goal.loss * 1.01):
                    break
            else:
                return b, True
            reach /= 1 + (new > now)  # damps a cycle between a smooth filter and a rough one
            b, now, change = trial, new, abs(now - new)
            if change <= 1e-3 * now:
                return b, True
        return b, False
