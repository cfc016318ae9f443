"""A whole analysis in memory. Commands, estimators and benchmarks all call this.

1. SKPD gives the coefficients, the predictions, the candidates and the statistic of the global test.
2. One posterior weighs and outlines the regions, beside a diffuse background.
3. Draws under a null turn the evidence of both into p-values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skpd_cli.domain.base import Domain
from skpd_cli.inference.differences import Compared, Comparison, Levels, compare_levels
from skpd_cli.inference.findings import Findings, find_regions
from skpd_cli.inference.further import FurtherNulls
from skpd_cli.inference.named import Named
from skpd_cli.inference.p_values import PValues, p_value
from skpd_cli.inference.permutation import PermutationTest, specific_null
from skpd_cli.inference.specificity import SpecificityNull
from skpd_cli.kronecker.fitted import Model, WithBackground
from skpd_cli.kronecker.prediction import Blend, blend
from skpd_cli.kronecker.procedure import Procedure, Result
from skpd_cli.kronecker.search import Search
from skpd_cli.regions.outlines import EVEN


@dataclass(frozen=True)
class Analysis:
    procedure: Procedure
    y: np.ndarray
    domain: Domain
    search: Search
    findings: Findings
    named: Named

    @classmethod
    def fit(
        cls,
        procedure: Procedure,
        y: np.ndarray,
        domain: Domain,
        names: Sequence[str] = (),
        named: Named | None = None,
        levels: Levels | None = None,
    ) -> "Analysis":
        """`names` are those of the design's independent units; without them they are numbered from 0.

        With `levels`, unlikely regions are listed too if their effects may differ between those.
        """
        search = Search.run(procedure, y)
        names = names or [str(unit) for unit in range(procedure.design.n_units)]
        named = named or Named()
        outcome = procedure.family(y, search.procedure.sample)
        findings = find_regions(search, outcome, domain, names, named, levels)
        return cls(procedure, y, domain, search, findings, named)

    @cached_property
    def _in_own_units(self) -> Result:
        return self.search.in_own_units(self.procedure, self.y)[0]

    @cached_property
    def _blend(self) -> Blend | None:
        return blend(self.procedure, self.y, self.search)[1] if self.procedure.solver.has_posterior else None

    @cached_property
    def model(self) -> Model:
        """SKPD's, in the outcome's units."""
        return Model.from_result(self.procedure, self._in_own_units)

    @cached_property
    def with_background(self) -> WithBackground | None:
        return None if self._blend is None else WithBackground.from_blend(self.procedure, self.model, self._blend)

    @property
    def thresholds(self) -> dict[str, np.ndarray]:
        """Of those two models, if the outcome is of ordered levels; by their names in `model.npz`."""
        outcome = self.procedure.family(self.y, self.procedure.sample)
        fits = {"thresholds": self._in_own_units, "both_thresholds": self._blend}
        found = {name: outcome.thresholds(fit.eta) for name, fit in fits.items() if fit is not None}
        return {name: values for name, values in found.items() if values.size}

    def test(self, n: int, seed: int = 0) -> PValues:
        """The p-values of `skpd permute --n N --seed SEED`."""
        statistic = self.search.result.statistic
        return PValues.of(statistic, self.findings.regions, self._null(n, seed), self.specific_null(n, seed))

    def p_global(self, n: int, seed: int = 0) -> float:
        return p_value(self.search.result.statistic, self._null(n, seed))

    def _null(self, n: int, seed: int) -> list[float]:
        test = PermutationTest(self.search.procedure, self.search.working.y, seed)
        return [statistic for statistic, _ in test.null_statistics(range(n))]

    def specific_null(self, n: int, seed: int = 0) -> list[float]:
        """The null distribution of `p_specific`. It is empty without a posterior, or without a region."""
        model = self.findings.null_model
        if model is None or not self.findings.regions:
            return []
        return specific_null(SpecificityNull(self.search.procedure, self.domain, model), seed, range(n))

    def specific(self, n: int, seed: int, alpha: float) -> list[int]:
        """The numbers of the regions that a study would publish. Without a posterior, `p_fwe` decides."""
        regions = self.findings.regions
        if self.findings.null_model is None:
            statistics = {region.region: region.statistic for region in regions}
            null = self._null(n, seed) if statistics else []
        else:  # a statistic of 0 has a p of 1, whatever the draws are
            statistics = {region.region: region.specific_statistic for region in regions if region.specific_statistic}
            null = self.specific_null(n, seed) if statistics else []
        return [number for number, statistic in statistics.items() if p_value(statistic, null) <= alpha]

    def compare(self, levels: Levels, means: np.ndarray) -> Comparison:
        """Each region beside all that is held to be there, and then each named signal on its own.

        `means` are the regions', (regions, n).
        """
        regions = self.findings.regions
        leads = [self.named.values[found.members[0]] for found in self.findings.sets]
        held = [k for k, region in enumerate(regions) if region.chance is None or region.chance > EVEN]
        places = self.procedure.blocks[0].p
        signals = [
            Compared(
                region.region, np.array([means[k], *(means[other] for other in held if other != k), *leads]), places
            )
            for k, region in enumerate(regions)
        ]
        signals += [
            Compared(name, values[None]) for name, values in zip(self.named.names, self.named.values, strict=True)
        ]
        comparison = compare_levels(signals, self.procedure.family(self.y, self.procedure.sample), levels)
        unlisted = self.findings.unlisted_scores
        return comparison if unlisted is None else replace(comparison, scores=np.vstack([comparison.scores, unlisted]))

    def further_nulls(self, comparison: Comparison | None = None) -> FurtherNulls:
        search = self.search
        scores = None if comparison is None else comparison.scores
        return FurtherNulls(
            search.procedure, search.working.y, self.domain, self.named, self.findings.null_model, scores
        )
