"""Which charts of the evidence a report has."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skpd_cli.kronecker.fitted import Model
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.records.derived import ExportRecord
from skpd_cli.run.results import Results
from skpd_cli.run.tables import read_table

Drawings = dict[str, Callable[[], Any]]


def chart_drawings(
    run: RunFolder, cohort: Cohort, results: Results, export: ExportRecord, model: Model, means: np.ndarray | None
) -> Drawings:
    from skpd_cli.report import answer_pictures, arrays, charts

    fit = results.fit
    tuning = read_table(run.tuning)
    y = cohort.response(fit.settings.family)
    drawings: Drawings = {}
    if not fit.classes:
        drawings["outcome"] = lambda: charts.outcome(y, fit.working(y, cohort.sample).residuals(), fit)
    if fit.cv:
        drawings["heldout"] = lambda: charts.heldout(read_table(run.heldout), fit.classes, bool(fit.covariates))
    if tuning:
        drawings["tuning"] = partial(charts.tuning, tuning, fit.settings)
    if results.permutation is not None:
        drawings["null"] = partial(charts.null_distribution, results.permutation)
    if results.permutation is not None and results.permutation.null_specific:
        drawings["null_specific"] = partial(charts.specific_null, results.permutation, fit)
    if fit.by_level:
        drawings["forest"] = partial(answer_pictures.forest, results.answers)
    for term in export.terms:
        grid = next(k for k, factors in enumerate(model.factors) if len(factors.b) >= term)
        title = f"Dictionary of term {term}, grid {grid}" if len(model.factors) > 1 else f"Dictionary of term {term}"
        drawings[f"term-{term:02d}_dictionary"] = partial(arrays.dictionary, model.factors[grid].b[term - 1], title)
    if means is not None and export.regions:
        design = edition_of(fit).working_for_regions(y, cohort.sample).design
        drawings["effects"] = partial(charts.effects, export.regions, means, y, design, fit)
    return drawings
