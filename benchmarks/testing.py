"""`skpd fit` and `skpd permute` on many outcomes of one cohort, through the functions that the commands call."""

from dataclasses import dataclass, field, replace

import numpy as np

from skpd_cli.inference.p_values import Observed, other_side
from skpd_cli.inference.permutation import PermutationTest
from skpd_cli.inference.specificity import all_windows, observe
from skpd_cli.model.background.diffuse import DiffuseNull
from skpd_cli.model.background.mixed import Sums
from skpd_cli.model.extent.maps import Extents, find_extents
from skpd_cli.model.frame import Frame
from skpd_cli.model.procedure import Procedure, Result
from skpd_cli.model.sides import mirror_tests
from skpd_cli.model.working.outcome import WorkingOutcome
from skpd_cli.model.working.search import Search

ALPHA = 0.05


@dataclass(frozen=True)
class Verdicts:
    """`significant` are the labels past `p_fwe`, and `specific` those past `p_specific`."""

    result: Result
    rejected: bool
    extents: Extents | None = None
    significant: frozenset[int] = frozenset()
    specific: frozenset[int] = frozenset()
    other_side: dict[int, str] = field(default_factory=dict)


def regions_of(procedure: Procedure, y: np.ndarray) -> Search:
    """The search whose regions `skpd fit` reports."""
    return Search.run(procedure, y).for_regions(procedure, y)


def extents_of(procedure: Procedure, y: np.ndarray, frame: Frame) -> Extents:
    search = regions_of(procedure, y)
    return find_extents(search.procedure, search.y, search.result, frame)


class Tester:
    """Outcomes whose working models have the same terms share what does not depend on them."""

    def __init__(self, procedure: Procedure, frame: Frame | None, draws: int) -> None:
        self.original = procedure
        self.frame = frame
        self.draws = draws
        self._procedures: dict[tuple[int, ...], Procedure] = {}
        self._windows: dict[tuple[int, ...], Sums] = {}
        procedure.background.kernels  # noqa: B018 (made before any workers fork)

    def run(self, y: np.ndarray, seed: int, always_extents: bool = True) -> Verdicts:
        """Those of `skpd permute --n DRAWS --seed SEED`. Unless `p_global` rejects, no region can pass either test."""
        working = WorkingOutcome.of(self.original.settings, self.original.sample, y)
        procedure = self._procedure(working)
        result = procedure.run(working.y, paths=always_extents)
        if not always_extents:
            test = PermutationTest(procedure, working.y, Observed(result.statistic, [], []), None, seed)
            rejected = test.stop_early(self.draws, ALPHA).p_global <= ALPHA
            if not rejected:
                return Verdicts(result, rejected)
        search = Search(working, procedure, result).for_regions(self.original, y)
        search = replace(search, procedure=self._procedure(search.working))
        result = search.result
        extents = find_extents(search.procedure, search.y, result, self.frame)
        observed = observe(search, extents, self.frame)
        diffuse = windows = None
        mirrors = []
        if observed.eliminations:
            diffuse = DiffuseNull(search.procedure, search.y, extents.signals)
            windows = self._all_windows(search)
            mirrors = mirror_tests(diffuse, self.frame, extents.labels, [region.sign for region in extents.regions])
        test = PermutationTest(self._procedure(working), working.y, observed, diffuse, seed, windows, mirrors)
        found = test.stop_early(self.draws, ALPHA)
        significant = frozenset(k + 1 for k, p in enumerate(found.p_fwe) if p <= ALPHA)
        specific = frozenset(k + 1 for k, p in found.p_specific.items() if p <= ALPHA)
        sides = {k + 1: other_side(p, found.p_sides[k], ALPHA) for k, p in found.p_mirror.items()}
        return Verdicts(result, found.p_global <= ALPHA, extents, significant, specific, sides)

    def _procedure(self, working: WorkingOutcome) -> Procedure:
        """The noise's SD and the bands belong to the outcome, and only the draws read them."""
        knots = working.choice.knots
        if knots not in self._procedures:
            design = working.design.with_noise(None)
            procedure = replace(self.original, settings=working.settings, design=design, shared=self.original)
            procedure.prepare_for_permutations()
            self._procedures[knots] = procedure
        self._procedures[knots].design.noise_sd = working.design.noise_sd
        self._procedures[knots].design.banded = working.design.banded
        return self._procedures[knots]

    def _all_windows(self, search: Search) -> Sums:
        knots = search.working.choice.knots
        if knots not in self._windows:
            self._windows[knots] = all_windows(search.procedure)
        return self._windows[knots]
