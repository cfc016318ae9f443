"""Images, study design and training subjects: what every step of the procedure works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skpd_cli.domain.cells import Cells
from skpd_cli.kronecker.blocks import Blocks
from skpd_cli.kronecker.candidates import is_quorum
from skpd_cli.kronecker.grid import Grid
from skpd_cli.kronecker.memo import Memo
from skpd_cli.kronecker.settings import Settings
from skpd_cli.kronecker.terms import Solution, Terms
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.families.base import Fit, Outcome
from skpd_cli.outcomes.sample import Sample
from skpd_cli.outcomes.working import WorkingOutcome, choose
from skpd_cli.regions.background import Background, Spectrum
from skpd_cli.system.parallel import thread_map


@dataclass(eq=False)
class Problem:
    """All but the outcome is fixed, so that folds and permutations can share the regressors."""

    cells: Cells
    settings: Settings
    design: StudyDesign
    jobs: int = 1
    train: np.ndarray | None = None
    shared: "Problem | None" = None  # another on the same cells, which lends its blocks, background and memo
    weights: np.ndarray | None = None  # of the images, if their variances are uneven

    def __post_init__(self) -> None:
        self.solver = self.settings.solver
        self.family = family_named(self.settings.family)
        weights = np.ones(self.design.n) if self.weights is None else self.weights
        self.sample = self._image_sample = Sample(self.design, weights if self.train is None else weights * self.train)
        if self.settings.adjust == "outcome":
            self._image_sample = Sample(self.design.without_covariates(), self.sample.weights)
        if self.shared is None:
            grids = self.settings.grids(self.cells.support.shape)
            self.blocks: list[Blocks] = [Blocks(self.cells, grid) for grid in grids]
            self.background: Background = Background(self.cells, self.settings.block, self.jobs, self.design.centre)
            self.memo: Memo = Memo()
        else:
            self.blocks = self.shared.blocks
            self.background = self.shared.background
            self.memo = self.shared.memo

    def trained_on(self, train: np.ndarray) -> Self:
        """The same with some subjects only. It shares what does not depend on them."""
        return replace(self, train=train, shared=self)

    def working(self, y: np.ndarray) -> WorkingOutcome:
        """The working model that these settings choose for an outcome."""
        settings = self.settings
        choice = choose(settings.family, settings.transform, settings.adapts, self.sample, y)
        working = WorkingOutcome.of(settings.family, self.sample, y, choice)
        is_tested = settings.adapts and self.train is None
        return working.with_images(self.cells.values) if is_tested else working

    def on(self, working: WorkingOutcome) -> Self:
        """The same with the working model's family, design and weights."""
        if working.design is self.design and working.family == self.settings.family:
            return self
        settings = replace(self.settings, family=working.family)
        weights = working.image_sample(lambda: self.cells.values).weights
        return replace(self, settings=settings, design=working.design, shared=self, weights=weights)

    def standardised(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """The outcome as SKPD is run on it, and what 1 on that scale is. Some solvers take it as it is."""
        return self.family.standardised(y, self.sample) if self.solver.standardises else (y, 1.0)

    def folds(self, y: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """A fold for each training subject, and -1 for the others."""
        return self.design.folds(np.flatnonzero(self.sample.weights), self.family.classes(y), count, rng)

    @cached_property
    def grids(self) -> list[Grid]:
        sample = self._image_sample
        pieces = self.cells.pieces if self.solver.uses_cell_variances else []

        def make() -> list[Grid]:
            variances = np.concatenate([[], *thread_map(sample.variances, pieces, self.jobs)])
            return [Grid(blocks, sample, variances) for blocks in self.blocks]

        return self.memo.get(("grids", bool(pieces)), sample, make)

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of the background, without the covariates."""
        return self.memo.get("spectrum", self.sample, lambda: self.background.spectrum(self.sample))

    def prepare_for_permutations(self) -> None:
        """Work that pays where hundreds of outcomes follow."""
        if self.solver.spares_passes and self.family.least_squares and len(self.cells.values):
            list(thread_map(Grid.add_gram, self.grids, self.jobs))

    def removed(self, y: np.ndarray) -> np.ndarray:
        """The coefficients of the intercept and the covariates, if they are taken out of the outcome beforehand."""
        if self.settings.adjust == "outcome":
            return self.sample.regress(self.design.centre(y))
        return np.zeros(self.sample.columns.shape[1])

    def outcome(self, y: np.ndarray) -> Outcome:
        """What the images have to explain."""
        return self.family(y - self.sample.columns @ self.removed(y), self._image_sample)

    def with_covariates_back(self, y: np.ndarray, outcome: Outcome, fit: Fit) -> list[np.ndarray]:
        """For a fit of `outcome(y)`: the covariates' coefficients, the linear predictor, and that without images."""
        gamma = self.removed(y)
        offset = self.sample.columns @ gamma
        gamma[: len(fit.gamma)] += fit.gamma
        return [gamma, fit.eta + offset, outcome.null.eta + offset]

    def direction(self, y: np.ndarray) -> np.ndarray:
        """The residual without images, at unit scale: `cells.values @ direction` is `solve`'s `moments`."""
        outcome = self.outcome(y)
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
        outcome = self.outcome(y)
        if not len(self.cells.values) or outcome.sample.dof < 2 or outcome.null.loss <= 1e-24 * float(y @ y):
            return self.empty_solutions()
        solver = self.solver if lam is None else replace(self.settings, lam=lam).solver
        if moments is None and solver.uses_moments:
            moments = self.cells.times(self.direction(y), self.jobs)
        for blocks in self.blocks:
            blocks.jobs = max(1, self.jobs // len(self.blocks))
        threads = min(self.jobs, len(self.blocks))
        solutions: list[Solution] = []
        possible = len(self.blocks)
        for solution in thread_map(lambda grid: solver.solve(grid, outcome, moments, whole_path), self.grids, threads):
            solutions.append(solution)
            possible -= not solution.terms.rank
            if give_up and not is_quorum(possible, len(self.blocks)):
                break
        return solutions + self.empty_solutions()[len(solutions) :]

    def empty_solutions(self) -> list[Solution]:
        return [Solution(Terms.empty(blocks.d), 1.0, []) for blocks in self.blocks]

    def contributions(self, grid_terms: Sequence[Terms]) -> list[np.ndarray]:
        """For each grid, what each selected block adds to each subject's linear predictor."""
        grids = zip(grid_terms, self.blocks, strict=True)
        return [terms.contributions(blocks, self.settings.activation) for terms, blocks in grids]


def mean_contribution(contributions: Sequence[np.ndarray]) -> np.ndarray:
    """The images' part of the linear predictor: the mean over the grids."""
    return np.concatenate(contributions).sum(axis=0) / len(contributions)
