"""Nonlinear SKPD on one grid: y = Σᵣ ⟨Aᵣ, g(X ∗ Bᵣ)⟩, with λ chosen on validation subjects.

A is a Lasso on the activated responses, so its zeros are exact; B takes Gauss–Newton steps under the smooth prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from skpd_cli.kronecker.blocks import Blocks
from skpd_cli.kronecker.dictionary import smooth_basis, solve_dictionary
from skpd_cli.kronecker.grid import Grid
from skpd_cli.kronecker.locations import LocationSolver
from skpd_cli.kronecker.regressors import Regressors
from skpd_cli.kronecker.solvers.base import PATIENCE, Solver, path_down_to
from skpd_cli.kronecker.solvers.path import PlainPathSolver
from skpd_cli.kronecker.terms import ACTIVATIONS, PathPoint, Solution, Terms
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.families.base import Fit, Outcome
from skpd_cli.outcomes.families.gaussian import Gaussian
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.errors import InputError
from skpd_cli.system.random_streams import RandomStream

if TYPE_CHECKING:
    from skpd_cli.kronecker.settings import Options

_VALIDATION_SHARE = 0.2
_LEAD = 0.9  # one grid is used alone only if its loss is clearly under this share of that of their mean
_LEAST_GAIN = 0.01
_CLEARLY = 2.0  # standard errors of gain, to keep a model without a linear signal, or to use one grid alone
_SOMEWHAT = 0.5  # and to go on to a smaller λ
_FRACTIONS = tuple(0.7**k for k in range(1, 15))
_PATH_STEPS = 3
_FINAL_STEPS = 50  # steps for B in each round on the path, and in the final fit
_TOLERANCE = 1e-3


def forward(b: np.ndarray, a: np.ndarray, patches: np.ndarray, activation: str) -> np.ndarray:
    """The images' part of each prediction. Shapes: b (d, R), a (k, R), patches (k, d, n) -> (n,)."""
    return np.einsum("kr,krn->n", a, ACTIVATIONS[activation](b.T.astype(patches.dtype) @ patches))


def jacobian(b: np.ndarray, a: np.ndarray, patches: np.ndarray, activation: str) -> np.ndarray:
    """The slope of `forward` in each entry of b, term after term: (R · d, n)."""
    responses = b.T.astype(patches.dtype) @ patches
    slope = responses > 0 if activation == "relu" else 0.25 - ACTIVATIONS[activation](responses) ** 2
    pull = (slope * a[:, :, None]).astype(patches.dtype)
    return np.concatenate([np.einsum("kn,kdn->dn", pull[:, term], patches) for term in range(b.shape[1])])


def _beats(losses: np.ndarray, others: np.ndarray, errors: float) -> bool:
    """Whether the mean loss is lower by the share `_LEAST_GAIN`, and by that many standard errors."""
    gain = others - losses
    return bool(gain.mean() > max(_LEAST_GAIN * others.mean(), errors * gain.std() / np.sqrt(len(gain))))


class NonlinearSolver(Solver):
    title = "the nonlinear model"
    tuning_rule = "the error on a fifth of the subjects"
    linear = False
    default_rank = 3
    uses_cell_variances = True

    @staticmethod
    def check(options: "Options") -> None:
        if not family_named(options.family).least_squares:
            raise InputError(f"--activation {options.activation} fits continuous outcomes only. Drop it or --family.")
        if options.dictionary is not None:
            raise InputError(f"--activation {options.activation} learns its own filters. Drop --dictionary.")

    @staticmethod
    def default_shifts(axes: int) -> int:
        return 2

    def solve(self, grid: Grid, outcome: Outcome, moments: np.ndarray | None, whole_path: bool = False) -> Solution:
        return _NonlinearFit(grid, outcome, self).solve()

    def whole_blocks(self, grids: int) -> bool:
        return grids == 1 or self.settings.preset == "paper"

    def leading_grid(self, solutions: Sequence[Solution]) -> int | None:
        """A nonlinear effect that follows one grid's blocks cannot be assembled from the blocks of the others."""
        errors = np.array([solution.held_errors for solution in solutions if solution.held_errors is not None])
        if len(errors) < 2:
            return None
        best = int(np.square(errors).mean(axis=1).argmin())
        return best if _beats(errors[best] ** 2 / _LEAD, errors.mean(axis=0) ** 2, _CLEARLY) else None


@dataclass(frozen=True)
class _Round:
    b: np.ndarray  # every filter, also those that no block uses just now
    terms: Terms
    fit: Fit
    converged: bool = True


@dataclass(frozen=True)
class _Best:
    """The best λ of a path, with each validation subject's loss there."""

    lam: float
    state: _Round
    losses: np.ndarray


class _NonlinearFit:
    def __init__(self, grid: Grid, outcome: Outcome, solver: Solver) -> None:
        self.grid = grid
        self.blocks: Blocks = grid.blocks
        self.outcome = outcome
        self.settings = settings = solver.settings
        sample = outcome.sample
        rng = RandomStream.NONLINEAR_FIT.generator(settings.seed)
        self._held = sample.design.set_aside(np.flatnonzero(sample.weights), _VALIDATION_SHARE, rng)
        weights = sample.weights.copy()
        weights[self._held] = 0
        self.inner = Gaussian(outcome.y, Sample(sample.design, weights))
        basis = smooth_basis(self.blocks.grid.block, self.blocks.cells.cell)
        self._random_shapes = basis @ rng.standard_normal((self.blocks.d, settings.max_rank))

    def solve(self) -> Solution:
        linear = self._linear_terms()
        start = self._start(linear)
        baseline = self.inner.losses(self.inner.null.eta)[self._held]
        most = start.shape[1]
        ranks = range(1 if self.settings.rank == "auto" else most, most + 1)
        runs = [self._path(start[:, :rank], baseline) for rank in ranks]
        path, best = min(runs, key=lambda run: run[1].losses.mean())
        # A few validation subjects prove little, so the linear fit's BIC may vouch for a signal too.
        if not (self.settings.lam or _beats(best.losses, baseline, 0 if linear.rank else _CLEARLY)):
            errors = self.inner.y - self.inner.null.eta
            return Solution(Terms.empty(self.blocks.d), 1.0, path, held_errors=errors[self._held])
        errors = self.inner.y - best.state.fit.eta
        state = self._round(best.state.b, best.lam, self.outcome, _PATH_STEPS)
        state = self._round(state.b, best.lam, self.outcome, _FINAL_STEPS)
        late = [] if state.converged else [f"the filters were still changing after {_FINAL_STEPS} iterations"]
        return Solution(state.terms, best.lam, path, late, errors[self._held])

    def _linear_terms(self) -> Terms:
        residual = self.inner.residual(self.inner.null).astype(np.float32)
        moments = self.blocks.cells.values @ residual if self.blocks.d > 1 else None
        return PlainPathSolver(replace(self.settings, rank=1, lam=())).solve(self.grid, self.inner, moments).terms

    def _start(self, terms: Terms) -> np.ndarray:
        """The linear fit's dictionary, its negative, then random smooth shapes; responses have spread 1."""
        blocks = self.blocks
        first = terms.b if terms.rank else blocks.flat_dictionary
        opposite = [-first] if self.settings.activation == "relu" else []
        b = np.hstack([first, *opposite, self._random_shapes])[:, : self.settings.max_rank]
        spread = [np.sqrt(self.inner.sample.variances(blocks.project(column[:, None])).mean()) for column in b.T]
        return b / np.where(np.array(spread) > 0, spread, 1)

    def _path(self, b: np.ndarray, baseline: np.ndarray) -> tuple[list[PathPoint], _Best]:
        """Its criterion is the validation error, as a share of the empty model's."""
        fixed = self.settings.lam
        scale = baseline.mean() or 1.0
        path = [PathPoint(1.0, Terms.empty(self.blocks.d), 1.0)]
        best: _Best | None = None
        idle = 0
        for lam in path_down_to(fixed, _FRACTIONS):
            for _ in range(2):
                state = self._round(b, lam, self.inner, _PATH_STEPS)
                b = state.b
            losses = self.inner.losses(state.fit.eta)[self._held]
            path.append(PathPoint(lam, state.terms, float(losses.mean() / scale)))
            if fixed and lam not in fixed:
                continue
            # A smaller λ has to gain something, or it only adds blocks.
            if best is None or _beats(losses, best.losses, _SOMEWHAT):
                best = _Best(lam, state, losses)
                idle = 0
            else:
                idle += 1
            if not fixed and idle >= PATIENCE:
                break
        assert best is not None
        return path, best

    def _round(self, b: np.ndarray, lam: float, outcome: Outcome, steps: int) -> _Round:
        """Select blocks at `lam`, move the filters, and refit the weights without the penalty."""
        blocks = self.blocks
        sample = outcome.sample
        share = (sample.weights / sample.n).astype(np.float32)
        responses = blocks.project(b)
        responses -= (responses @ share)[:, None]
        regressors = Regressors.standardised(ACTIVATIONS[self.settings.activation](responses), sample)
        solver = LocationSolver(regressors, outcome)
        columns = solver.solve(lam * solver.largest)
        if not columns.size:
            return _Round(b, Terms.empty(blocks.d), outcome.null)
        fit = outcome.refit(regressors.columns(columns))
        terms = Terms.from_columns(columns, fit.coef * regressors.gain[columns], blocks.p, b)
        patches = blocks.read(terms.blocks)
        centres = patches @ share
        patches -= centres[:, :, None]
        moved, converged = self._move_filters(terms, patches, outcome, steps)
        b = b.copy()
        b[:, np.unique(columns // blocks.p)] = moved
        chosen = terms.a != 0
        fit = outcome.refit(ACTIVATIONS[self.settings.activation](moved.T @ patches)[chosen])
        a = np.zeros(chosen.shape)
        a[chosen] = fit.coef
        return _Round(b, Terms(terms.blocks, a, moved, -centres @ moved), fit, converged and solver.last.converged)

    def _move_filters(self, terms: Terms, patches: np.ndarray, outcome: Outcome, steps: int) -> tuple[np.ndarray, bool]:
        """Each step heads for the dictionary of the linearised model, as far as the true loss keeps falling."""
        activation = self.settings.activation
        sample = outcome.sample

        def loss(b: np.ndarray) -> float:
            return float(np.square(sample.whiten(outcome.y - forward(b, terms.a, patches, activation))).sum())

        b = terms.b
        now = loss(b)
        reach = 1.0
        for _ in range(steps):
            slopes = jacobian(b, terms.a, patches, activation)
            linearised = Gaussian(outcome.y - forward(b, terms.a, patches, activation) + b.T.ravel() @ slopes, sample)
            goal = solve_dictionary("smooth", self.blocks, slopes, linearised, outcome.y)
            for share in (1, 0.5, 0.25, 0.125):
                trial = b + reach * share * (goal.b - b)
                new = loss(trial)
                # A smoother filter may cost as much loss as the linearised model foresaw.
                if new <= max(now, goal.loss * (1 + _LEAST_GAIN)):
                    break
            else:
                return b, True
            if new > now:  # damps a cycle between a smooth filter and a rough one
                reach /= 2
            change = abs(now - new)
            b = trial
            now = new
            if change <= _TOLERANCE * now:
                return b, True
        return b, False
