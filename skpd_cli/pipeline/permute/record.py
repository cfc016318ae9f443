"""From a series' finished draws to its record: p-values, rates and the verdict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from skpd_cli.inference.permutation import exceedances, interval, p_value
from skpd_cli.inference.specificity import Step, p_values
from skpd_cli.run.parts import Draw
from skpd_cli.run.records import FitRecord, PermutationRecord, RedetectionRecord, RegionRedetection, RegionTest, Series


def summarise(
    fit: FitRecord, series: Series, draws: Sequence[Draw], alpha: float
) -> PermutationRecord | RedetectionRecord:
    values, n = [draw.value for draw in draws], len(draws)
    common: dict[str, Any] = {
        "format_version": fit.format_version,
        "fit": series.fit,
        "key": series.key,
        "method": series.method,
        "seed": series.seed,
        "within": series.within,
        "sampler": series.sampler,
        "n_permutations": n,
        "n_unconverged": sum(not draw.converged for draw in draws),
    }
    if series.method == "region":
        counts = {region.region: sum(region.region in labels for labels in values) for region in fit.regions}
        rates = [
            RegionRedetection(region=label, redetection_rate=count / n, redetection_rate_interval=interval(count, n))
            for label, count in counts.items()
        ]
        return RedetectionRecord(**common, regions=rates)
    tests = [
        RegionTest(
            region=region.region,
            statistic=region.statistic,
            p_fwe=p_value(region.statistic, values),
            p_fwe_interval=interval(exceedances(region.statistic, values), n),
        )
        for region in fit.regions
    ]
    record = PermutationRecord(
        **common,
        statistic=fit.statistic,
        p_global=p_value(fit.statistic, values),
        p_global_interval=interval(exceedances(fit.statistic, values), n),
        regions=tests,
        null_max=values,
    )
    if fit.tests_specificity:
        return _with_specificity(record, fit, draws).judged(alpha)
    return record if alpha == record.level else replace(record, alpha=alpha)


def _with_specificity(record: PermutationRecord, fit: FitRecord, draws: Sequence[Draw]) -> PermutationRecord:
    """A region is never more specific than it is significant, so the verdicts are nested."""
    steps = [Step(region.region, region.specific_statistic or 0.0) for region in fit.elimination]
    own, n = p_values(steps, [draw.specific or [] for draw in draws]), len(draws)
    halves, tests = [draw.half for draw in draws if draw.half is not None], []
    for test in record.regions:
        p = max(own[test.region], test.p_fwe)
        rate = sum(test.region in found for found in halves) / len(halves) if halves else None
        tests.append(
            replace(test, p_specific=p, p_specific_interval=interval(round(p * (n + 1)) - 1, n), replication=rate)
        )
    return replace(record, regions=tests, n_halves=len(halves))
