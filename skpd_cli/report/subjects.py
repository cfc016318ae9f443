"""The paper's table of subjects: all who are included, each class and site, and those who were left out."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from skpd_cli.cohort.left_out import Statistics, of_numbers
from skpd_cli.cohort.tables.variables import TOTAL, Variable
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.results import Results
from skpd_cli.system.errors import InputError

_SITE = re.compile(r"site|cent(re|er)|scanner", re.IGNORECASE)
_MOST_SITES = 50
_MOST_SHOWN = 6  # columns of the report
_OF_NUMBERS = ("n", "mean", "sd", "median", "min", "max")
INCLUDED, EXCLUDED = "included", "excluded"


@dataclass(frozen=True)
class Subjects:
    noun: str  # what is counted
    variables: list[Variable]
    sizes: dict[str, int]  # by column
    statistics: dict[str, dict[str, Statistics]]  # by column, and then by variable
    sites: list[str]  # those of the columns that are sites

    @classmethod
    def of(cls, cohort: Cohort, results: Results) -> "Subjects":
        variables, values = zip(*_variables(cohort, results), strict=True)
        members = {INCLUDED: np.ones(cohort.n, bool)}
        members |= {f"{results.fit.outcome}: {name}": values[0] == name for name in results.fit.classes or ()}
        sites = _sites(cohort, results)
        statistics = {
            column: {each.name: _describe(each, own[inside]) for each, own in zip(variables, values, strict=True)}
            for column, inside in (members | sites).items()
        }
        sizes = {column: int(inside.sum()) for column, inside in (members | sites).items()}
        left_out = cohort.record.left_out
        if left_out is not None:
            sizes[EXCLUDED] = left_out.n
            statistics[EXCLUDED] = left_out.variables
            if (
                "n" in left_out.variables.get(results.fit.outcome, ())
                and results.fit.classes
                and not cohort.outcome.levels
            ):
                statistics[EXCLUDED] = left_out.variables | {
                    results.fit.outcome: {}
                }  # classes that were read as numbers
        return cls("images" if cohort.record.groups else "subjects", list(variables), sizes, statistics, list(sites))

    @property
    def columns(self) -> list[str]:
        return ["variable", "level", "statistic", *self.sizes]

    @property
    def rows(self) -> Iterator[dict[str, Any]]:
        """Of `cohort.tsv`."""
        yield {"variable": self.noun, "statistic": "n"} | self.sizes
        for variable in self.variables:
            found = {column: each.get(variable.name, {}) for column, each in self.statistics.items()}
            for statistic in () if variable.levels else _OF_NUMBERS:
                cells = {column: each.get(statistic) for column, each in found.items()}
                yield {"variable": variable.name, "statistic": statistic} | cells
            for level in variable.levels:
                counts = {column: each.get(level, 0) for column, each in found.items() if each}
                shares = {
                    column: round(100 * count / sum(found[column].values()), 1) for column, count in counts.items()
                }
                yield {"variable": variable.name, "level": level, "statistic": "n"} | counts
                yield {"variable": variable.name, "level": level, "statistic": "percent"} | shares

    @property
    def shown(self) -> list[str]:
        """The columns that the report has room for."""
        columns = [column for column, size in self.sizes.items() if size]
        return columns if len(columns) <= _MOST_SHOWN else [column for column in columns if column not in self.sites]

    @property
    def lines(self) -> Iterator[list[str]]:
        """As a paper prints them."""
        yield [self.noun.title(), *(f"{self.sizes[column]:,}" for column in self.shown)]
        for variable in self.variables:
            found = [(self.statistics[column].get(variable.name, {}), self.sizes[column]) for column in self.shown]
            if not variable.levels:
                yield [f"{variable.name}, mean (SD)", *(_mean(each, size) for each, size in found)]
                yield [f"{variable.name}, median (range)", *(_median(each) for each, _ in found)]
            for level in variable.levels:
                yield [f"{variable.name}: {level}", *(_share(each, level) for each, _ in found)]


def _variables(cohort: Cohort, results: Results) -> Iterator[tuple[Variable, np.ndarray]]:
    """The outcome, the covariates and any lesions' volume, each with its numbers or the names of its categories."""
    fit = results.fit
    y = cohort.variables["outcome"]
    if fit.classes:
        yield (
            Variable(fit.outcome, fit.classes),
            np.array(fit.classes)[cohort.response(fit.settings.family).astype(int)],
        )
    else:
        yield cohort.outcome, np.array(cohort.outcome.levels)[y.astype(int)] if cohort.outcome.levels else y
    columns = cohort.variables["covariates"]
    has_volumes = cohort.record.lesions and cohort.record.spatial and "totals" in cohort.summary
    for variable in cohort.covariates:
        own, columns = np.split(columns, [variable.n_columns], axis=1)
        codes = np.rint(own @ np.arange(1, own.shape[1] + 1)).astype(int) if variable.levels else None
        if not (has_volumes and variable.name == TOTAL):
            yield variable, own[:, 0] if codes is None else np.array(variable.levels)[codes]
    if has_volumes:
        yield Variable("lesion volume in cm³"), cohort.summary["totals"] / 1000


def _sites(cohort: Cohort, results: Results) -> dict[str, np.ndarray]:
    """The levels of a column that the analysis was divided by, or else of one that is named like a site."""
    fit = results.fit
    given = [fit.cv_by, results.permutation and results.permutation.within, fit.questions and fit.questions.by]
    with suppress(InputError):  # a table of subjects is no reason to stop an export
        for column in [*filter(None, given), *filter(_SITE.search, cohort.dividing_columns)]:
            levels = cohort.levels(str(column), "")
            if 1 < len(levels) <= _MOST_SITES:
                codes = cohort.codes(str(column))
                return {f"{column}: {level}": codes == k for k, level in enumerate(levels) if (codes == k).any()}
    return {}


def _describe(variable: Variable, values: np.ndarray) -> Statistics:
    return dict(Counter(values.tolist())) if variable.levels else of_numbers(values)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _mean(found: Statistics, size: int) -> str:
    if "sd" not in found:
        return "n/a"
    return f"{_figure(found['mean'])} ({_figure(found['sd'])})" + (
        f", n = {found['n']:,.0f}" if found["n"] < size else ""
    )


def _median(found: Statistics) -> str:
    return (
        "{} ({} to {})".format(*map(_figure, map(found.__getitem__, _OF_NUMBERS[3:]))) if "median" in found else "n/a"
    )


def _share(counts: Statistics, level: str) -> str:
    return f"{counts.get(level, 0):,.0f} ({counts.get(level, 0) / sum(counts.values()):.0%})" if counts else "n/a"
