"""`skpd fit` and `skpd permute` on many outcomes of one cohort, through the functions that the commands call."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.inference.permutation import PermutationTest
from skpd_cli.inference.specificity import all_windows, observe
from skpd_cli.model.extent.maps import Extents, find_extents
from skpd_cli.model.procedure import Procedure, Result

ALPHA = 0.05


@dataclass(frozen=True)
class Verdicts:
    """`significant` are the labels past `p_fwe`, and `specific` those past `p_specific`."""

    result: Result
    extents: Extents
    significant: set[int]
    specific: set[int]


class Tester:
    """As in the commands, the fit and the permutations each have a procedure. All is made before workers fork."""

    def __init__(self, procedure: Procedure, spacing: np.ndarray, draws: int) -> None:
        self.fitting = procedure
        self.permuting = Procedure(procedure.cells, procedure.settings, procedure.design, shared=procedure)
        self.permuting.spectrum = procedure.spectrum
        self.spacing = spacing
        self.draws = draws
        self.windows = all_windows(procedure)
        self.permuting.prepare_for_permutations()

    def run(self, y: np.ndarray, seed: int) -> Verdicts:
        """Those of `skpd permute --n DRAWS --seed SEED`."""
        result = self.fitting.run(y)
        extents = find_extents(self.fitting, y, result, self.spacing)
        if not extents.regions:
            return Verdicts(result, extents, set(), set())
        observed = observe(self.fitting, y, result, extents)
        test = PermutationTest(self.permuting, y, observed, extents.signals, seed, self.windows)
        found = test.stop_early(self.draws, ALPHA)
        significant = {k + 1 for k, p in enumerate(found.p_fwe) if p <= ALPHA}
        specific = {k + 1 for k, p in found.p_specific.items() if p <= ALPHA}
        return Verdicts(result, extents, significant, specific)
