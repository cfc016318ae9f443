"""Images, covariates and training subjects: what every step of the procedure works on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from skpd_cli.model.background.kernels import Background, Spectrum
from skpd_cli.model.blocks import Blocks
from skpd_cli.model.cells import Cells
from skpd_cli.model.folds import assign_folds
from skpd_cli.model.grid import Grid
from skpd_cli.model.outcome import FAMILIES, Outcome, Sample
from skpd_cli.model.regions import is_quorum
from skpd_cli.model.settings import Settings
from skpd_cli.model.solvers import choose_solver
from skpd_cli.model.terms import Solution, Terms
from skpd_cli.system.parallel import thread_map

_MOST_FOR_GRAM = 2000


class Problem:
    """All but the outcome is fixed, so that folds and permutations can share the designs."""

    def __init__(
        self,
        cells: Cells,
        settings: Settings,
        covariates: np.ndarray,
        jobs: int = 1,
        train: np.ndarray | None = None,
        shared: "Problem | None" = None,
        groups: np.ndarray | None = None,
    ) -> None:
        self.cells = cells
        self.settings = settings
        self.jobs = jobs
        self.solver = choose_solver(settings)
        weights = np.ones(len(covariates)) if train is None else train.astype(float)
        self.sample = Sample(weights, covariates, groups)
        self._image_sample = self.sample if settings.adjust == "both" else Sample(weights, covariates[:, :0], groups)
        self.blocks: list[Blocks] = (
            shared.blocks if shared else [Blocks(cells, grid) for grid in settings.grids(cells.support.shape)]
        )
        self.background: Background = shared.background if shared else Background(cells, settings.block, jobs)

    def on(self, train: np.ndarray) -> Self:
        """The same, trained on some subjects only. It shares what does not depend on them."""
        sample = self.sample
        return type(self)(self.cells, self.settings, sample.covariates, self.jobs, train, self, sample.groups)

    def folds(self, y: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """A fold for each training subject, and -1 for the others."""
        members, groups, folds = self.sample.weights > 0, self.sample.groups, np.full(len(y), -1)
        stratified = self.settings.family == "binomial"
        folds[members] = assign_folds(y[members], count, stratified, rng, None if groups is None else groups[members])
        return folds

    @cached_property
    def grids(self) -> list[Grid]:
        pieces = self.cells.pieces if self.solver.uses_cell_variances else []
        variances = np.concatenate([[], *thread_map(self._image_sample.variances, pieces, self.jobs)])
        return [Grid(blocks, self._image_sample, variances) for blocks in self.blocks]

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of the background, without the covariates."""
        return self.background.spectrum(self.sample)

    def prepare_for_many(self) -> None:
        """Work that pays where hundreds of outcomes follow. Results stay the same but for rounding."""
        if self.solver.needs_quorum and self.settings.family == "gaussian" and len(self.cells.values):
            for grid in self.grids:
                if grid.blocks.p <= _MOST_FOR_GRAM:
                    grid.flat = grid.flat.with_gram(self._image_sample)

    def outcome(self, y: np.ndarray) -> tuple[Outcome, np.ndarray]:
        """What the images have to explain, and the covariate terms that were taken out of it beforehand."""
        removed = np.zeros(self.sample.columns.shape[1]) if self.settings.adjust == "both" else self.sample.regress(y)
        return FAMILIES[self.settings.family](y - self.sample.columns @ removed, self._image_sample), removed

    def direction(self, y: np.ndarray) -> np.ndarray:
        """The residual without images, at unit scale: `cells.values @ direction` is `solve`'s `moments`."""
        outcome = self.outcome(y)[0]
        residual = outcome.residual(outcome.null)
        return (residual / (np.abs(residual).max() or 1)).astype(np.float32)

    def solve(
        self,
        y: np.ndarray,
        moments: np.ndarray | None = None,
        lam: tuple[float, ...] | None = None,
        whole_path: bool = False,
        give_up: bool = False,
    ) -> list[Solution]:
        """The solver's result on each grid. `lam` replaces that of the settings.

        With `give_up`, once so many grids are empty that there can be no region, the rest are left empty too.
        """
        outcome, values = self.outcome(y)[0], self.cells.values
        if not len(values) or outcome.dof < 2 or outcome.null.loss <= 1e-24 * float(y @ y):
            return self.nothing()
        solver = self.solver if lam is None else replace(self.solver, settings=replace(self.settings, lam=lam))
        if moments is None and solver.uses_moments:
            moments = self.cells.times(self.direction(y), self.jobs)
        for blocks in self.blocks:
            blocks.jobs = max(1, self.jobs // len(self.blocks))
        threads = min(self.jobs, len(self.blocks))
        solutions: list[Solution] = []
        for solution in thread_map(lambda grid: solver.solve(grid, outcome, moments, whole_path), self.grids, threads):
            solutions.append(solution)
            possible = len(self.blocks) - sum(not own.terms.rank for own in solutions)
            if give_up and not is_quorum(possible, len(self.blocks)):
                break
        return solutions + self.nothing()[len(solutions) :]

    def nothing(self) -> list[Solution]:
        """The empty model on each grid."""
        return [Solution(Terms.empty(blocks.d), 1.0, []) for blocks in self.blocks]

    def scores(self, terms: Sequence[Terms]) -> list[np.ndarray]:
        """For each grid, what each selected block adds to each subject's prediction."""
        return [own.scores(blocks, self.settings.activation) for own, blocks in zip(terms, self.blocks, strict=True)]


def mean_score(scores: Sequence[np.ndarray]) -> np.ndarray:
    """The images' part of the prediction: the mean over the grids."""
    return np.concatenate(scores).sum(axis=0) / len(scores)
