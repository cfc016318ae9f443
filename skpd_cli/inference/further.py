"""The null draws of the named signals' tests and of the differences between levels."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from skpd_cli.domain.base import Domain
from skpd_cli.inference.differences import null_differences
from skpd_cli.inference.named import Named, NamedT
from skpd_cli.inference.p_values import p_value
from skpd_cli.inference.permutation import specific_null
from skpd_cli.inference.specificity import NullModel, SpecificityNull
from skpd_cli.kronecker.procedure import Procedure

NAMED = "named"
NAMED_SPECIFIC = "named_specific"
DIFFERENCE = "difference"


class FurtherNulls:
    """`y` is the working outcome of the `procedure`, and `scores` are a `Comparison`'s."""

    def __init__(
        self,
        procedure: Procedure,
        y: np.ndarray,
        domain: Domain,
        named: Named,
        model: NullModel | None,
        scores: np.ndarray | None,
    ) -> None:
        self._nulls: dict[str, Callable[[int, Sequence[int]], list[float]]] = {}
        values = named.centred(procedure.sample)
        if len(values):
            self._nulls[NAMED] = NamedT(procedure, y, named).null
        if len(values) and model is not None:
            self._nulls[NAMED_SPECIFIC] = partial(specific_null, SpecificityNull(procedure, domain, model, values))
        if scores is not None and len(scores):
            self._nulls[DIFFERENCE] = partial(null_differences, scores, procedure.design)

    def draw(self, seed: int, indices: Sequence[int]) -> list[dict[str, float]]:
        """For each index, the largest statistic of each test."""
        drawn = {test: null(seed, indices) for test, null in self._nulls.items()}
        return [{test: values[k] for test, values in drawn.items()} for k in range(len(indices))]


def further_p(
    statistics: Sequence[float | None], test: str, draws: Sequence[dict[str, float] | None]
) -> list[float | None]:
    null = [draw[test] for draw in draws if draw and test in draw]
    return [None if statistic is None else p_value(statistic, null) for statistic in statistics]
