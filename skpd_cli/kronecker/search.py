"""SKPD on the working model, and the way back from it to the outcome's units."""

from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.kronecker.problem import Problem, mean_contribution
from skpd_cli.kronecker.procedure import Procedure, Result
from skpd_cli.outcomes.working import WorkingOutcome


@dataclass(frozen=True)
class Search:
    """One run of the procedure. `y` is the working outcome in standard form, and `unit` is what 1 on its scale is."""

    working: WorkingOutcome
    procedure: Procedure
    y: np.ndarray
    unit: float
    result: Result

    @classmethod
    def run(cls, original: Procedure, y: np.ndarray) -> "Search":
        working = original.working(y)
        procedure = original.on(working)
        standard, unit = procedure.standardised(working.y)
        return cls(working, procedure, standard, unit, procedure.run(standard))

    @property
    def sign(self) -> int:
        """−1 if the standard form runs against the outcome."""
        return 1 if self.unit > 0 else -1

    def in_own_units(self, original: Problem, y: np.ndarray) -> tuple[Result, float]:
        """The result for `y` itself and lines in the covariates, and the one factor on its coefficients that gives."""
        choice = self.working.choice
        result = self.result
        is_plain = choice.transform == "none" and not choice.knots and self.working.family == original.settings.family
        outcome = original.outcome(y)
        fit = outcome.null
        factor = self.unit
        if result.maps is not None:
            contribution = mean_contribution(original.contributions(result.terms))
            fit = outcome.with_offset(factor * contribution) if is_plain else outcome.refit(contribution[None])
            factor = factor if is_plain else float(fit.coef[0])
        gamma, eta, baseline = original.with_covariates_back(y, outcome, fit)
        terms = [terms.times(factor) for terms in result.terms]
        return replace(result, terms=terms, gamma=gamma, eta=eta, baseline=baseline), factor
