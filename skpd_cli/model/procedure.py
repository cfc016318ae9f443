"""The whole way from an outcome to regions. Fits, folds, permutations and estimators all run this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from skpd_cli.model.blocks import Blocks
from skpd_cli.model.cells import Cells
from skpd_cli.model.folds import assign_folds
from skpd_cli.model.nonlinear import NonlinearSolver, leading_grid
from skpd_cli.model.outcome import FAMILIES, Fit, Outcome, Sample
from skpd_cli.model.paper import PaperSolver
from skpd_cli.model.path import FRACTIONS, Grid, PathSolver
from skpd_cli.model.regions import RegionMaps, cut_regions
from skpd_cli.model.settings import Settings
from skpd_cli.model.stacking import restack
from skpd_cli.model.terms import Solution, Step, Terms
from skpd_cli.system.parallel import thread_map

_INNER_FOLDS = 5
_LEAST_STATISTIC = 2.0
"""A further region under this adds nothing: it is where the blocks of its neighbours overlap."""


@dataclass(frozen=True)
class Result:
    solutions: list[Solution]
    terms: list[Terms]
    """For each grid. The model is their mean; all are empty if there is no region."""
    combination: str
    """How the grids were put together: "mean", "stacked" or "best"."""
    whole_blocks: bool
    maps: RegionMaps | None
    statistics: np.ndarray
    """For each label: the square root of the deviance that its score adds to the other regions'."""
    statistic: float
    """The largest of them; without a region, the z of the best single block."""
    gamma: np.ndarray
    """The intercept, for centred images, and the covariates' coefficients."""
    eta: np.ndarray
    """The linear predictor of every subject, held out or not."""
    baseline: np.ndarray
    """The same from the covariates alone."""

    @property
    def unconverged(self) -> list[str]:
        return sorted({phrase for solution in self.solutions for phrase in solution.unconverged})

    def convergence_warning(self) -> str:
        count = sum(bool(solution.unconverged) for solution in self.solutions)
        return (
            f"The solver did not converge on {count} of {len(self.solutions)} grids: {self.unconverged[0]}. "
            "Its last iterate was kept. A larger λ, fewer terms or a smaller block is easier to fit."
        )


class Procedure:
    """Fixed images, covariates and training subjects; `run` takes any outcome."""

    def __init__(
        self,
        cells: Cells,
        settings: Settings,
        covariates: np.ndarray,
        jobs: int = 1,
        train: np.ndarray | None = None,
        blocks: Sequence[Blocks] | None = None,
    ) -> None:
        self.cells = cells
        self.settings = settings
        self.jobs = jobs
        weights = np.ones(len(covariates)) if train is None else train.astype(float)
        self.sample = Sample(weights, covariates)
        self._image_sample = self.sample if settings.adjust == "both" else Sample(weights, covariates[:, :0])
        self.blocks = blocks or [Blocks(cells, grid) for grid in settings.grids(cells.support.shape)]
        self._linear = settings.activation == "identity"
        self.uses_moments = self._linear and settings.dictionary != "flat" and settings.dictionary_size > 1

    def on(self, train: np.ndarray) -> "Procedure":
        """The same procedure trained on some subjects only. It shares what does not depend on them."""
        return Procedure(self.cells, self.settings, self.sample.covariates, self.jobs, train, self.blocks)

    @cached_property
    def grids(self) -> list[Grid]:
        needed = not self._linear or (self.uses_moments and self.settings.preset != "paper")
        pieces = np.array_split(self.cells.values, min(self.jobs, len(self.cells.values))) if needed else []
        variances = np.concatenate([[], *thread_map(self._image_sample.variances, pieces, self.jobs)])
        return [Grid(blocks, self._image_sample, variances) for blocks in self.blocks]

    def outcome(self, y: np.ndarray) -> tuple[Outcome, np.ndarray]:
        """What the images have to explain, and the covariate terms that were taken out of it beforehand."""
        removed = np.zeros(self.sample.columns.shape[1]) if self.settings.adjust == "both" else self.sample.regress(y)
        return FAMILIES[self.settings.family](y - self.sample.columns @ removed, self._image_sample), removed

    def direction(self, y: np.ndarray) -> np.ndarray:
        """The residual without images, at unit scale: `cells.values @ direction` is `run`'s `moments`."""
        outcome = self.outcome(y)[0]
        residual = outcome.residual(outcome.null)
        return (residual / (np.abs(residual).max() or 1)).astype(np.float32)

    def run(self, y: np.ndarray, moments: np.ndarray | None = None) -> Result:
        settings = self.settings
        outcome, removed = self.outcome(y)
        if settings.criterion == "cv" and self._linear and len(settings.lam) != 1:
            solutions = self._tune_by_cv(y, moments)
        else:
            solutions = self._solve(y, settings, moments)
        terms, combination, whole_blocks, maps = self._combine(solutions, outcome)
        if maps is None:
            terms = [Terms.empty(blocks.d) for blocks in self.blocks]
            fit, statistics, statistic = outcome.null, np.empty(0), self._best_block(outcome)
        else:
            scores = self._scores(terms)
            fit = _with_offset(outcome, scores)
            maps, statistics = self._rank_regions(maps, terms, scores, outcome)
            kept = max(1, int(np.count_nonzero(statistics >= _LEAST_STATISTIC)))
            if kept < len(statistics) and not whole_blocks:
                maps = replace(maps, labels=np.where(maps.labels <= kept, maps.labels, 0))
                maps, statistics = self._rank_regions(maps, terms, scores, outcome)
            statistic = float(statistics[0])
        gamma, offset = removed.copy(), self.sample.columns @ removed
        gamma[: len(fit.gamma)] += fit.gamma
        return Result(
            solutions,
            terms,
            combination,
            whole_blocks,
            maps,
            statistics,
            statistic,
            gamma,
            fit.eta + offset,
            outcome.null.eta + offset,
        )

    def _solve(
        self, y: np.ndarray, settings: Settings, moments: np.ndarray | None = None, whole_path: bool = False
    ) -> list[Solution]:
        outcome = self.outcome(y)[0]
        if not len(self.cells.values) or outcome.dof < 2 or outcome.null.loss <= 1e-24 * float(y @ y):
            return [Solution(Terms.empty(blocks.d), 1.0, []) for blocks in self.blocks]
        if moments is None and self.uses_moments:
            direction = self.direction(y)
            pieces = [self.cells.values[start : start + 4096] for start in range(0, len(self.cells.values), 4096)]
            moments = np.concatenate(list(thread_map(lambda piece: piece @ direction, pieces, self.jobs)))

        def solve(grid: Grid) -> Solution:
            if not self._linear:
                return NonlinearSolver(grid, outcome, settings).solve()
            if settings.preset == "paper":
                return PaperSolver(grid.blocks, outcome, settings, moments).solve()
            return PathSolver(grid, outcome, settings, moments).solve(whole_path)

        for blocks in self.blocks:
            blocks.jobs = max(1, self.jobs // len(self.blocks))
        return list(thread_map(solve, self.grids, min(self.jobs, len(self.blocks))))

    def _tune_by_cv(self, y: np.ndarray, moments: np.ndarray | None) -> list[Solution]:
        """The largest λ within a standard error of the best held-out loss; the empty model competes."""
        settings = self.settings
        if settings.preset == "paper" and not settings.lam:
            settings = replace(settings, lam=tuple(step.lam for step in self._solve(y, settings, moments)[0].path))
        lams = [np.inf, *(settings.lam or FRACTIONS)]
        members = np.flatnonzero(self.sample.weights)
        folds = assign_folds(
            y[members], _INNER_FOLDS, settings.family == "binomial", np.random.default_rng([settings.seed, 1])
        )
        losses = np.zeros((len(lams), len(y)))
        for fold in np.unique(folds):
            held = members[folds == fold]
            inner = self.on(np.isin(np.arange(len(y)), members[folds != fold]))
            outcome, solutions = inner.outcome(y)[0], inner._solve(y, settings, whole_path=True)
            for k, lam in enumerate(lams):
                terms = [_terms_at(solution, lam, self.blocks[0].d) for solution in solutions]
                losses[k, held] = outcome.losses(_with_offset(outcome, self._scores(terms)).eta)[held]
        losses = losses[:, members]
        excess = losses - losses[losses.mean(axis=1).argmin()]
        errors = excess.std(axis=1) / np.sqrt(len(members))
        errors[0] *= 2  # any region at all needs firmer evidence
        chosen = int(np.argmax(excess.mean(axis=1) <= errors))
        if chosen:
            solutions = self._solve(y, replace(settings, lam=(lams[chosen],)), moments)
        else:
            solutions = [Solution(Terms.empty(blocks.d), 1.0, []) for blocks in self.blocks]
        shares = losses.mean(axis=1) / (losses[0].mean() or 1)
        path = [Step(lam, Terms.empty(0), float(share)) for lam, share in zip(lams[1:], shares[1:], strict=True)]
        return [replace(solution, path=path) for solution in solutions]

    def _combine(self, solutions: list[Solution], outcome: Outcome) -> tuple[list[Terms], str, bool, RegionMaps | None]:
        """The first fields of a `Result`: each grid's terms, weighted for their mean, and the regions."""
        terms = [self._finish(solution.terms, blocks) for solution, blocks in zip(solutions, self.blocks, strict=True)]
        if (lead := leading_grid(solutions)) is not None:
            alone = terms[lead].scaled(np.full(len(terms[lead].blocks), len(terms)))
            terms = [alone if k == lead else Terms.empty(len(alone.b)) for k in range(len(terms))]
            return terms, "best", True, cut_regions(self.blocks, terms, True)
        whole_blocks = self.settings.preset == "paper" or (not self._linear and len(terms) == 1)
        maps = cut_regions(self.blocks, terms, whole_blocks)
        if maps is not None and self._linear and not whole_blocks and self.settings.family == "gaussian":
            scores = self._scores(terms)
            if factors := restack(terms, scores, outcome, _with_offset(outcome, scores)):
                stacked = [own.scaled(factor).orthonormal() for own, factor in zip(terms, factors, strict=True)]
                return stacked, "stacked", False, cut_regions(self.blocks, terms, False, stacked)
        return terms, "mean", whole_blocks, maps

    def _finish(self, terms: Terms, blocks: Blocks) -> Terms:
        terms = terms.orthonormal() if self._linear else terms
        if self.settings.hard_threshold and terms.rank:
            n, d, p = self.sample.n, prod(self.settings.block), prod(blocks.grid.counts)
            terms = terms.thresholded(self.settings.hard_threshold * np.sqrt((np.log(n) + d * np.log(p)) / n))
            terms = terms.orthonormal() if self._linear else terms
        return terms

    def _scores(self, terms: Sequence[Terms]) -> list[np.ndarray]:
        return [own.scores(blocks, self.settings.activation) for own, blocks in zip(terms, self.blocks, strict=True)]

    def _best_block(self, outcome: Outcome) -> float:
        residual = outcome.residual(outcome.null)
        if not (len(self.cells.values) and outcome.dof > 0 and residual.any()):
            return 0.0
        largest = max(np.abs(grid.flat.gradient(residual)).max() for grid in self.grids)
        return float(largest / np.sqrt(outcome.n * outcome.dispersion(outcome.null)))

    def _rank_regions(
        self, maps: RegionMaps, terms: Sequence[Terms], scores: Sequence[np.ndarray], outcome: Outcome
    ) -> tuple[RegionMaps, np.ndarray]:
        """Relabel by falling statistic. A block's score goes to the region that fills most of it."""
        count = int(maps.labels.max())
        totals = np.zeros((count, len(outcome.y)))
        for blocks, own, score in zip(self.blocks, terms, scores, strict=True):
            for block, values in zip(own.blocks, score, strict=True):
                window = tuple(
                    slice(s.start * c, s.stop * c) for s, c in zip(blocks.window(block), self.cells.cell, strict=True)
                )
                overlap = np.bincount(maps.labels[window].ravel(), minlength=count + 1)[1:]
                if overlap.any():
                    totals[overlap.argmax()] += values
        statistics = outcome.drop_one(totals)
        order = np.argsort(-statistics, kind="stable")
        labels = np.r_[0, np.argsort(order) + 1].astype(np.int32)[maps.labels]
        return replace(maps, labels=labels), statistics[order]


def _with_offset(outcome: Outcome, scores: Sequence[np.ndarray]) -> Fit:
    """The unpenalised terms that go with the mean of the grids' scores."""
    total = np.concatenate(scores).sum(axis=0, keepdims=True) / len(scores)
    return outcome.minimise(total, lambda gram, target, start: (start, True), np.ones(1), outcome.null.eta)


def _terms_at(solution: Solution, lam: float, d: int) -> Terms:
    reached = [step.terms for step in solution.path if step.lam >= lam]
    return reached[-1] if reached else Terms.empty(d)
