"""From a series' finished draws to its record: p-values, rates and the verdict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from skpd_cli.inference.p_values import interval, monte_carlo_interval, p_value
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.permute.further import further_tests
from skpd_cli.regions.region import Region
from skpd_cli.run.parts import Draw
from skpd_cli.run.records.derived import (
    PermutationRecord,
    RedetectionRecord,
    RegionRedetection,
    Series,
    VoxelwiseNull,
)
from skpd_cli.run.records.fit import FitRecord


def summarise(
    fit: FitRecord, series: Series, draws: Sequence[Draw], alpha: float, association: VoxelwiseNull | None = None
) -> PermutationRecord | RedetectionRecord:
    n = len(draws)
    values = [draw.value for draw in draws]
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
        rates = [_redetection(region, values) for region in fit.regions]
        return RedetectionRecord(**common, regions=rates)

    edition = edition_of(fit)
    halves = [draw.half for draw in draws if draw.half is not None]
    tests = [
        replace(test, replication=_count(region, halves) / len(halves)) if halves and region.is_candidate else test
        for region, test in zip(fit.regions, edition.region_tests(series, draws), strict=True)
    ]
    p_global = p_value(fit.statistic, values)
    record = PermutationRecord(
        **common,
        statistic=fit.statistic,
        p_global=p_global,
        p_global_interval=monte_carlo_interval(p_global, n),
        regions=tests,
        null_max=values,
        null_specific=edition.specific_null(draws),
        association=association,
        further=further_tests(fit, draws) if fit.questions else None,
    )
    if fit.tests_specificity:
        return edition.judged(replace(record, n_halves=len(halves)), alpha)
    return record if alpha == record.level else replace(record, alpha=alpha)


def _count(region: Region, found: Sequence[list[int]]) -> int:
    return sum(region.region in labels for labels in found)


def _redetection(region: Region, found: Sequence[list[int]]) -> RegionRedetection:
    """Only SKPD is run again, so the rate says nothing of a region that it missed."""
    count = _count(region, found)
    rate, bounds = (count / len(found), interval(count, len(found))) if region.is_candidate else (None, None)
    return RegionRedetection(region=region.region, redetection_rate=rate, redetection_rate_interval=bounds)
