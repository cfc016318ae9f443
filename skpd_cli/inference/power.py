"""How often would this cohort find a region? Plant one in its images, and run the whole analysis."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.special import ndtri

from skpd_cli.domain.base import Domain
from skpd_cli.domain.cells import BinnedCells, Cells
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.specificity import WINDOWS, coordinates_of, windows_of
from skpd_cli.kronecker.memo import Memo
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions.sampler import GUIDES
from skpd_cli.simulate.planting import Truth, score_regions, with_noise
from skpd_cli.system.fields import Count
from skpd_cli.system.random_streams import RandomStream

BLIND = 1 / 3  # no region is planted where the images' SD is under this share of its 99th percentile
RUNS_A_SUBSET = 10  # of the cohort; they share all that does not depend on the score
_TIE_ROUNDS = 5
_DRAWS_A_TAIL = 4  # a test at the level α gets this many draws over α


@dataclass(frozen=True)
class Trial:
    """All that decides one run, beside the fit and the seed. Runs with one `index` have the same place and noise."""

    n: Count
    r2: float
    radius: float
    index: Count


@dataclass(frozen=True)
class PlantedRun:
    trial: Trial
    found: bool
    dice: float
    false: bool


def sensitivity(cells: Cells, sample: Sample) -> np.ndarray:
    """An image of the SD that the covariates leave, as a share of its 99th percentile.

    Where it is a half, an effect must be twice as large, for each unit of the images, to explain as much.
    """
    spreads = np.sqrt(sample.variances(cells.values))
    if isinstance(cells, BinnedCells):  # where the number of vertices in a cell is an accident
        spreads = spreads / cells.sizes
    return cells.spread(spreads / (np.quantile(spreads, 0.99) or 1)).astype(np.float32)


class Scores:
    """New scores that have the real ones' values, their tie to the covariates, and their noise within the design.

    `design` is the working model's. Paired `classes` are dealt out inside each subject.
    """

    def __init__(self, y: np.ndarray, design: StudyDesign, classes: bool, rng: np.random.Generator) -> None:
        self.y = y
        self.design = design
        self.sample = Sample(design)
        self._blocks = design.units if design.paired and classes else np.zeros(design.n, int)
        normal = ndtri((np.arange(design.n) + 0.5) / design.n)
        guess = rng.random(design.n)
        for _ in range(_TIE_ROUNDS):  # tied scores come to lie as their covariates would have them
            latent = normal[np.argsort(np.lexsort((guess, y)))]
            self._residuals = self.sample.whiten(latent)
            self._fitted = latent - self._residuals
            guess = self._fitted + design.shuffle_residuals(self._residuals, rng)

    def following(self, signal: np.ndarray, r2: float, rng: np.random.Generator) -> np.ndarray:
        """Of the latent score's variance beyond the covariates, `signal` explains the share `r2`."""
        spread = self._residuals.std()
        noise = self.design.shuffle_residuals(self._residuals, rng) / spread
        return self._recorded(self._fitted + spread * with_noise(self.sample.whiten(signal), noise, r2))

    def _recorded(self, latent: np.ndarray) -> np.ndarray:
        """The real values, in the order of the latent ones. A value that a whole group shares stays shared."""
        units = self.design.units
        of_units = self.y[np.unique(units, return_index=True)[1]]
        if np.array_equal(of_units[units], self.y):
            means = np.bincount(units, latent) / np.bincount(units)
            return np.asarray(np.sort(of_units)[np.argsort(np.argsort(means))][units])
        recorded = np.empty(len(latent))
        recorded[np.lexsort((latent, self._blocks))] = self.y[np.lexsort((self.y, self._blocks))]
        return recorded


def count_subjects(design: StudyDesign) -> int:
    return design.n_units if design.paired else design.n


def subset(design: StudyDesign, n: int, seed: int, index: int) -> np.ndarray:
    """True or false for each image: whole units at random, until they make `n` subjects."""
    order = RandomStream.POWER_SUBSETS.generator(seed, index // RUNS_A_SUBSET).permutation(design.n_units)
    sizes = np.ones(design.n_units) if design.paired else np.bincount(design.units)[order]
    return np.isin(design.units, order[: np.searchsorted(np.cumsum(sizes), n) + 1])


def prepared(procedure: Procedure, domain: Domain) -> Procedure:
    """For many scores: it makes its grids and windows now, and keeps them."""
    if not procedure.memo.room:
        procedure.memo = (procedure.shared or procedure).memo = Memo(8)
    procedure.grids  # noqa: B018
    if procedure.solver.has_posterior:
        coordinates = coordinates_of(procedure, domain, procedure.sample)
        coordinates.rows  # noqa: B018
        for count in (GUIDES, WINDOWS):
            windows_of(procedure, coordinates, count)
    return procedure


@dataclass(frozen=True)
class Planter:
    """Regions are planted in the whole cohort's `domain`, at the true-or-false `places`."""

    domain: Domain
    places: np.ndarray
    scores: Scores
    seed: int
    alpha: float

    def run(self, trial: Trial, members: np.ndarray, procedure: Procedure, domain: Domain) -> PlantedRun:
        """`procedure` and `domain` are those of the subjects who are `members`."""
        rng = RandomStream.PLANTING.generator(self.seed, trial.index)
        mask = self.domain.ball(self.places, trial.radius, rng)
        truth = Truth([mask], self.domain.cells.sum_over(mask), self.domain.widened)
        y = self.scores.following(truth.signal, trial.r2, rng)[members]
        missed = PlantedRun(trial, found=False, dice=0.0, false=False)
        if not np.ptp(procedure.design.centre(y)):
            return missed
        analysis = Analysis.fit(procedure, procedure.family.encode(y), domain)
        specific = analysis.specific(ceil(_DRAWS_A_TAIL / self.alpha) - 1, int(rng.integers(1 << 31)), self.alpha)
        score = score_regions(truth, analysis.findings.maps.labels, specific)
        return replace(missed, found=bool(score["found"]), dice=score["dice"], false=score["false"])
