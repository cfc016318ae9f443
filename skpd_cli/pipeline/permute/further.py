"""The tests of `--named` and `--by`, from a stored fit and to its record."""

from collections.abc import Mapping, Sequence

import numpy as np

from skpd_cli.inference.further import DIFFERENCE, NAMED, NAMED_SPECIFIC, FurtherNulls, further_p
from skpd_cli.inference.named import Named
from skpd_cli.inference.specificity import NullModel
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.parts import Draw
from skpd_cli.run.records.derived import FurtherTests
from skpd_cli.run.records.fit import FitRecord


def further_nulls(
    cohort: Cohort, fit: FitRecord, arrays: Mapping[str, np.ndarray], procedure: Procedure, y: np.ndarray
) -> FurtherNulls:
    """`arrays` are those of `model.npz`, and `y` is the working outcome."""
    signals = fit.named or []
    named = Named([signal.name for signal in signals], arrays["named_values"]) if signals else Named()
    model = NullModel.from_arrays(arrays) if any(signal.chance is not None for signal in signals) else None
    domain = cohort.domain(procedure.cells, fit.settings.block)
    return FurtherNulls(procedure, y, domain, named, model, arrays.get("difference_scores"))


def further_tests(fit: FitRecord, draws: Sequence[Draw]) -> FurtherTests:
    drawn = [draw.further or {} for draw in draws]
    signals = fit.named or []
    return FurtherTests(
        p_fwe=further_p([signal.statistic for signal in signals], NAMED, drawn),
        p_specific=further_p([signal.specific_statistic for signal in signals], NAMED_SPECIFIC, drawn),
        p_set=further_p([each.specific_statistic for each in fit.named_sets or ()], NAMED_SPECIFIC, drawn),
        p_difference=further_p([each.statistic for each in fit.by_level or ()], DIFFERENCE, drawn),
        nulls={test: [draw[test] for draw in drawn] for test in drawn[0]},
    )
