"""A whole fit, as the command and the estimators make it: the procedure, then what permutations need not repeat."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.model.background.prediction import blend
from skpd_cli.model.extent.maps import Extents, find_extents
from skpd_cli.model.fitted import Model, WithBackground
from skpd_cli.model.frame import Frame
from skpd_cli.model.procedure import Procedure, Result
from skpd_cli.model.working.search import Search


@dataclass(frozen=True)
class Analysis:
    tested: Search  # the one that the global test repeats
    search: Search  # the one that the regions come from; mostly the same
    model: Model  # in the outcome's units
    extents: Extents
    with_background: WithBackground | None

    @property
    def result(self) -> Result:
        """On the working scale."""
        return self.search.result


def analyse(procedure: Procedure, y: np.ndarray, frame: Frame | None = None) -> Analysis:
    tested = Search.run(procedure, y)
    search = tested.for_regions(procedure, y)
    model = Model.from_result(procedure, search.in_own_units(procedure, y)[0])
    both = None
    if procedure.settings.background:
        both = WithBackground.from_blend(procedure, model, blend(procedure, y, search)[1])
    return Analysis(tested, search, model, find_extents(search.procedure, search.y, search.result, frame), both)
