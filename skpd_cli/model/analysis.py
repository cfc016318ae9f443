"""A whole fit, as the command and the estimators make it: the procedure, then what permutations need not repeat."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.model.background.prediction import blend
from skpd_cli.model.extent.maps import Extents, find_extents
from skpd_cli.model.fitted import Model, WithBackground
from skpd_cli.model.procedure import Procedure, Result


@dataclass(frozen=True)
class Analysis:
    result: Result
    model: Model
    extents: Extents
    with_background: WithBackground | None


def analyse(procedure: Procedure, y: np.ndarray, spacing: np.ndarray | None = None) -> Analysis:
    result = procedure.run(y)
    model = Model.from_result(procedure, result)
    both = None
    if procedure.settings.background:
        both = WithBackground.from_blend(procedure, model, blend(procedure, y, result)[1])
    return Analysis(result, model, find_extents(procedure, y, result, spacing), both)
