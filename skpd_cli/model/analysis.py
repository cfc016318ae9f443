"""A whole fit, as the command and the estimators make it: the procedure, then what permutations need not repeat."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.model.background.prediction import blend
from skpd_cli.model.extent.maps import Extents, find_extents
from skpd_cli.model.fitted import Model, WithBackground
from skpd_cli.model.procedure import Procedure, Result
from skpd_cli.model.working.model import Search


@dataclass(frozen=True)
class Analysis:
    search: Search
    judged: Search  # on the scale of the extents and the test of specificity
    model: Model  # in the outcome's units
    extents: Extents
    with_background: WithBackground | None

    @property
    def result(self) -> Result:
        """On the working scale."""
        return self.search.result


def analyse(procedure: Procedure, y: np.ndarray, spacing: np.ndarray | None = None) -> Analysis:
    search = Search.run(procedure, y)
    model = Model.from_result(procedure, search.in_own_units(procedure, y)[0])
    both = None
    if procedure.settings.background:
        both = WithBackground.from_blend(procedure, model, blend(procedure, y, search)[1])
    judged = search.for_regions(procedure, y)
    return Analysis(search, judged, model, find_extents(judged.procedure, judged.y, judged.result, spacing), both)
