"""Named signals, differences between levels, and `p_study` over several classes.

    python -m benchmarks.questions [--runs 100] [--stream 7027] [--tables bundles differences nulls]

The named signals' prior and the sets' coverage were chosen on stream 1.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import zscore

from benchmarks.common import ALPHA, Images, ixi, soop
from benchmarks.outcomes import SCORES, Rng, growing, latent
from benchmarks.results import publish, resumable, table_options
from benchmarks.truths import jhu
from skpd_cli.cohort.images.space import resample_nearest
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.differences import Levels
from skpd_cli.inference.further import DIFFERENCE, NAMED, NAMED_SPECIFIC, further_p
from skpd_cli.inference.named import Named
from skpd_cli.inference.p_values import p_study
from skpd_cli.inference.permutation import PermutationTest
from skpd_cli.inference.power import prepared
from skpd_cli.kronecker.search import Search
from skpd_cli.pipeline.named.streamlines import shipped_bundles

DRAWS = 199
SUBJECTS = 300
SUBSETS = 4
OFTEN_CUT = 0.05  # a true bundle is cut in at least this share of the subjects
CORTEX = ("gyrus", "lobule", "cuneus", "insula")

Run = dict[str, Any]


@dataclass(frozen=True)
class Lesions:
    images: Images
    named: Named
    volumes: np.ndarray


@cache
def _soop(folder: Path) -> Images:
    return soop(folder / "soop")


@cache
def _grey(folder: Path) -> Images:
    return ixi(folder / "grey", "grey")


def lesions(folder: Path, stream: int, subset: int) -> Lesions:
    whole = _soop(folder)
    rng = np.random.default_rng([stream, subset])
    images = whole.among(np.sort(rng.choice(len(whole.values), SUBJECTS, replace=False)))
    signals = shipped_bundles().on(images.space)
    named = Named(signals.names, np.array([signals.measure(image) for image in images.values]).T)
    return Lesions(images, named, images.values.sum(axis=(1, 2, 3), dtype=float))


def in_subsets(name: str, folder: Path, stream: int, runs: int, prepare: Callable[[Lesions], Callable]) -> list[Run]:
    found = []
    for subset in range(SUBSETS):
        work = prepare(lesions(folder, stream, subset))

        def one(run: int, work: Callable = work) -> Run:
            return work(np.random.default_rng([stream, SUBSETS, run]), run)

        found += resumable(f"questions {name} {stream} {subset}", one, range(subset, runs, SUBSETS))
    return found


def recorded(z: np.ndarray, rng: Rng, run: int) -> np.ndarray:
    """Each kind of score in turn."""
    return list(SCORES.values())[run // SUBSETS % len(SCORES)](z, rng)


def passing(statistics: list, test: str, draws: list) -> list[int]:
    return [k for k, p in enumerate(further_p(statistics, test, draws)) if p is not None and p <= ALPHA]


def named_results(analysis: Analysis, seed: int) -> Run:
    draws = analysis.further_nulls().draw(seed, range(DRAWS))
    signals = analysis.findings.named
    sets = analysis.findings.sets
    return {
        "fwe": passing([signal.statistic for signal in signals], NAMED, draws),
        "specific": passing([signal.specific_statistic for signal in signals], NAMED_SPECIFIC, draws),
        "sets": [each.members for each in sets],
        "specific_sets": passing([each.specific_statistic for each in sets], NAMED_SPECIFIC, draws),
        "likely": [k for k, signal in enumerate(signals) if (signal.chance or 0) > 0.5],
    }


def share(values: list) -> str:
    return f"{np.mean([bool(value) for value in values]):.1%}"


def bundles(folder: Path, stream: int, runs: int) -> None:
    def of_bundle(cohort: Lesions) -> Callable[[Rng, int], Run]:
        procedure = cohort.images.shared_procedure()
        values = cohort.named.values

        def work(rng: Rng, run: int) -> Run:
            true = int(rng.choice(np.flatnonzero((values > 0).mean(axis=1) >= OFTEN_CUT)))
            y = recorded(latent(values[true], rng), rng, run)
            return named_results(Analysis.fit(procedure, y, cohort.images.domain, named=cohort.named), run) | {
                "true": true
            }

        return work

    def of_ball(cohort: Lesions) -> Callable[[Rng, int], Run]:
        images = cohort.images
        procedure = images.shared_procedure()
        areas = [k for k, name in enumerate(jhu().names) if name.endswith(CORTEX)]
        places = images.places & (resample_nearest(1 * np.isin(jhu().areas, areas), jhu().space, images.space) > 0)

        def work(rng: Rng, run: int) -> Run:
            y = recorded(latent(images.total(images.domain.ball(places, 12, rng)), rng), rng, run)
            return named_results(Analysis.fit(procedure, y, images.domain, named=cohort.named), run)

        return work

    found = in_subsets("bundle", folder, stream, runs, of_bundle)
    holding = [[members for members in run["sets"] if run["true"] in members] for run in found]
    sizes = [len(sets[0]) for sets in holding if sets]
    wrong_sets = [[k for k in run["specific_sets"] if run["true"] not in run["sets"][k]] for run in found]
    balls = in_subsets("ball", folder, stream, runs, of_ball)
    rows = [
        ["One bundle", "A listed set holds it", share(holding)],
        ["", "That set's size: median, and mean", f"{np.median(sizes):g}, {np.mean(sizes):.1f}"],
        ["", "Its own `p_specific` passes", share([run["true"] in run["specific"] for run in found])],
        ["", "Another bundle's does", share([set(run["specific"]) - {run["true"]} for run in found])],
        ["", "A set without it is specific", share(wrong_sets)],
        ["A cortical ball", "Some bundle's `p_fwe` passes", share([run["fwe"] for run in balls])],
        ["", "Some bundle's `chance` is over a half", share([run["likely"] for run in balls])],
        ["", "Some set is specific", share([run["specific_sets"] for run in balls])],
    ]
    publish("bundles", ["The score follows", "Result", f"In {runs} runs"], rows)


def differing(
    images: Images, y: np.ndarray, codes: np.ndarray, seed: int, family: str = "gaussian"
) -> list[np.ndarray]:
    """The masks of the regions whose `p_difference` passes."""
    levels = Levels([str(code) for code in range(codes.max() + 1)], codes)
    analysis = Analysis.fit(images.shared_procedure(family), y, images.domain, levels=levels)
    masks = [analysis.findings.maps.labels == region.region for region in analysis.findings.regions]
    means = np.reshape([images.total(mask) for mask in masks], (len(masks), len(y)))
    comparison = analysis.compare(levels, means)
    draws = analysis.further_nulls(comparison).draw(seed, range(DRAWS))
    return [masks[k] for k in passing([each.statistic for each in comparison.differences], DIFFERENCE, draws)]


def equal_effects(images: Images, rng: Rng, run: int) -> Run:
    """In turn: two even levels, a small and a large one, and four. The first has thrice the noise, of any shape."""
    n = len(images.values)
    shares = ((0.5, 0.5), (0.25, 0.75), (0.25,) * 4)[run % 3]
    codes = np.searchsorted(np.cumsum(shares) * n, rng.permutation(n) + 0.5)
    noise = zscore(recorded(rng.standard_normal(n), rng, run)) * np.where(codes == 0, 3, 1)
    y = zscore(images.plant(rng)[1]) + noise / noise.std()
    return {"different": bool(differing(images, y, codes, run))}


def differences(folder: Path, stream: int, runs: int) -> None:
    grey = _grey(folder)
    grey.prepare()

    def in_one_sex(run: int) -> bool:
        rng = np.random.default_rng([stream, run])
        mask, signal = grey.plant(rng)
        sex = rng.permutation(len(signal)) % 2
        y = sex * zscore(signal) + rng.standard_normal(len(signal))
        return any((found & mask).any() for found in differing(grey, y, sex, run))

    def on_lesions(cohort: Lesions) -> Callable[[Rng, int], Run]:
        cohort.images.prepare()
        return lambda rng, run: equal_effects(cohort.images, rng, run)

    def on_grey(run: int) -> Run:
        return equal_effects(grey, np.random.default_rng([stream, 1, run]), run)

    found = resumable(f"questions one sex {stream}", in_one_sex, range(runs))
    equal = {
        "ixi grey": resumable(f"questions equal {stream}", on_grey, range(2 * runs)),
        f"soop, n = {SUBJECTS}": in_subsets("equal", folder, stream, 2 * runs, on_lesions),
    }
    rows = [["R² 0.5 in one sex, and none in the other", "ixi grey", runs, share(found)]]
    for name, some in equal.items():
        rows.append(["Equal effects, unequal noise", name, len(some), share([run["different"] for run in some])])
    publish("differences", ["A 12 mm ball", "Cohort", "Runs", "Called different"], rows)


def nulls(folder: Path, stream: int, runs: int) -> None:
    """The scores follow the lesion volume, which is a covariate, and every second one has noise that grows with it."""

    def of_named(cohort: Lesions) -> Callable[[Rng, int], Run]:
        domain = cohort.images.domain
        procedure = prepared(cohort.images.procedure(cohort.volumes[:, None]), domain)

        def work(rng: Rng, run: int) -> Run:
            noise_sd = growing(cohort.volumes, rng) if rng.random() < 0.5 else 1.0
            y = recorded(latent(cohort.volumes, rng, noise_sd), rng, run)
            return named_results(Analysis.fit(procedure, y, domain, named=cohort.named), run)

        return work

    found = in_subsets("null", folder, stream, 3 * runs, of_named)
    small = ixi(folder / "small", "grey", (20, 24, 20))
    small = Images(np.array(small.values), small.space, small.places, 4, keys=small.keys)
    classes = resumable(f"questions classes {stream}", lambda run: three_classes(small, stream, run), range(3 * runs))
    rows = [
        ["Some bundle's `p_fwe`", len(found), share([run["fwe"] for run in found])],
        ["Some `p_specific` or `p_set`", len(found), share([run["specific"] + run["specific_sets"] for run in found])],
        ["`p_study` of three classes", len(classes), share(classes)],
    ]
    publish("questions-null", ["Test", "Runs", "At or under 0.05"], rows)


def three_classes(images: Images, stream: int, run: int) -> bool:
    """Two comparisons with one reference, whose size is a third or a half."""
    rng = np.random.default_rng([stream, 2, run])
    classes = rng.permutation(len(images.values)) % (3 + run % 2) % 3
    statistics, nulls = [], []
    for level in (1, 2):
        rows = np.flatnonzero(np.isin(classes, (0, level)))
        some = images.among(rows)
        some.keys = images.keys[rows]
        search = Search.run(some.procedure(family="binomial"), 1.0 * (classes[rows] == level))
        statistics.append(search.result.statistic)
        nulls.append(
            [value for value, _ in PermutationTest(search.procedure, search.working.y, run).null_statistics(range(39))]
        )
    return bool(p_study(np.array(statistics), np.array(nulls)).min() <= ALPHA)


def main() -> None:
    arguments = table_options(__doc__, (bundles, differences, nulls), runs=100, stream=7027)
    with tempfile.TemporaryDirectory() as folder:
        for table in arguments.tables:
            table(Path(folder), arguments.stream, arguments.runs)


if __name__ == "__main__":
    main()
