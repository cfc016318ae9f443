"""Whether the study's design can test its outcome at all, before any permutation is computed."""

from shlex import quote

import numpy as np

from skpd_cli.inference.emptiness import share_of_ties
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.sample import Sample
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.parts import Plan
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.system.errors import InputError, log

_FEWEST_ARRANGEMENTS = 10  # a design with fewer different permutations than this over α gets a warning


def require_a_test(cohort: Cohort, fit: FitRecord, plan: Plan, alpha: float) -> None:
    series = plan.series
    design = edition_of(fit).design(series, cohort)
    working = fit.working(cohort.response(fit.settings.family), Sample(design))
    outcome = family_named(working.family)(working.y, Sample(working.design))
    ties = share_of_ties(outcome, series.seed, plan.n, alpha) if series.method == "outcome" else 0
    if ties and (1 + ties * plan.n) / (1 + plan.n) > alpha:
        amount = "every permutation gives" if ties == 1 else f"{ties:.0%} of the permutations give"
        raise InputError(
            f"This is no test of '{fit.outcome}': {amount} the data back, so p cannot reach {alpha:g} whatever the "
            f"images hold. {_remedy(cohort, series.within, ties < alpha)}"
        )
    if fit.design_advice:
        log.warning("%s", fit.design_advice)
    column = series.within or cohort.record.groups
    if column and design.log_arrangements(outcome.is_continuous) < np.log(_FEWEST_ARRANGEMENTS / alpha):
        log.warning("The groups of '%s' allow very few different permutations; the test has little power.", column)


def _remedy(cohort: Cohort, within: str | None, only_too_few: bool) -> str:
    record = cohort.record
    if only_too_few:
        return "Raise --n."
    if record.paired:
        return "The outcome differs between the scans of too few subjects. To compare subjects, fit with --groups."
    remedies = []
    if record.groups:
        column = quote(record.groups) if record.groups.isidentifier() else "COLUMN"
        remedies.append(
            "With --groups, only whole groups trade places, and these have alike outcomes. If the groups are subjects "
            f"with several scans, fit with --paired {column} in its place."
        )
    if within:
        remedies.append(
            f"Few subjects can trade places inside the strata of '{within}'. Drop --within or use larger strata; if "
            "they are subjects with several scans, fit with --paired."
        )
    return " ".join(remedies) or "The covariates nearly decide the outcome, or too few subjects differ. Use fewer."
