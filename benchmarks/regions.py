"""The specific regions over all kinds of truth and score, beside those of the last release of format 3.

    python -m benchmarks.regions [--runs 24] [--stream 7024] [--tables planted again seeds]

The priors were chosen on stream 1.
"""

import json
import tempfile
from collections import defaultdict
from functools import partial
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import zscore

from benchmarks.cases import PAIRED, RECORDED, TWO_CLASSES, Case, Cohort, cohorts, draw_case, runs_of
from benchmarks.common import ALPHA, Images, ixi, smoothed, soop
from benchmarks.release import run_in_release
from benchmarks.results import RUNS, TABLES, publish, resumable, table_options
from benchmarks.truths import jhu
from skpd_cli.inference.analysis import Analysis
from skpd_cli.regions.region import Region
from skpd_cli.regions.summary import other_side
from skpd_cli.report.areas import area_probabilities, likely_areas
from skpd_cli.report.atlas import UNLABELLED
from skpd_cli.simulate.planting import dice, score_regions

DRAWS = 39
STREAM = 7024
HARD = ("Atlas area", "Both sides", "Three balls")
CHANCES = (0, 0.3, 0.5, 0.7, 0.9, 1)
SEEDS = 3
MOST_FALSE = 7.5

Run = dict[str, Any]


def one_run(images: Images, cohort: Cohort, row: str, stream: int, run: int) -> Run:
    case = draw_case(images, row, cohort.r2, stream, run)
    analysis = Analysis.fit(images.shared_procedure(case.family, case.subjects), case.y, images.domain)
    regions = analysis.findings.regions
    maps = analysis.findings.maps
    specific = analysis.specific(DRAWS, run, ALPHA)
    true = case.truth.mask(maps.labels.shape)
    record = score_regions(case.truth, maps.labels, specific)
    record["chances"] = [[region.chance, true[maps.labels == region.region].any()] for region in regions]
    record["disagree"] = not analysis.findings.chains_agree
    record["regions"] = []
    for part in case.truth.parts:
        overlaps = np.bincount(maps.labels[part], minlength=len(regions) + 1)[1:] * [
            r.region in specific for r in regions
        ]
        if overlaps.any():
            region = regions[overlaps.argmax()]
            said = what_is_said(images, analysis, region, part) | {"side": other_side(region, specific)}
            is_linear = row not in RECORDED and row != "Ball and patchy"
            record["regions"].append(
                said | (effect_held(images, analysis, region, case, part, cohort.r2) if is_linear else {})
            )
    return record


def what_is_said(images: Images, analysis: Analysis, region: Region, part: np.ndarray) -> Run:
    maps = analysis.findings.maps
    low, high = region.volume_mm3_interval
    chances = area_probabilities(jhu(), images.space, maps.labels == region.region, maps.draws[region.region])
    true_area = next((name for name, _ in jhu().shares(part, images.space) if name != UNLABELLED), UNLABELLED)
    return {
        "volume": low <= part.sum() * images.domain.site_size <= high,
        "width": high / max(low, images.domain.site_size),
        "named": true_area in likely_areas(chances),
    }


def effect_held(images: Images, analysis: Analysis, region: Region, case: Case, part: np.ndarray, r2: float) -> Run:
    """Whether its interval holds the planted effect, and the one that the outcome without noise has on the masks."""
    clean = np.sqrt(r2) * zscore(case.truth.signal)
    labels = analysis.findings.maps.labels
    held = [other.region for other in analysis.findings.regions if other.chance > 0.5]

    def slope(own: np.ndarray, others: list[np.ndarray]) -> float:
        return np.linalg.lstsq(zscore([images.cells.sum_over(mask) for mask in (own, *others)], axis=1).T, clean)[0][0]

    low, high = region.effect_interval
    planted = slope(part, [other for other in case.truth.parts if other is not part])
    of_mask = slope(labels == region.region, [labels == label for label in held if label != region.region])
    return {"planted": low <= planted <= high, "of_mask": low <= of_mask <= high}


def released_runs(stream: int, runs: int) -> dict[tuple[str, str, int], Run]:
    """They are kept, whatever becomes of the source."""
    RUNS.mkdir(exist_ok=True)
    run_in_release("benchmarks.format_3", RUNS, stream, runs, DRAWS)
    lines = (RUNS / f"format-3-{stream}-{DRAWS}.jsonl").read_text().splitlines()
    return {(cohort, row, run): score for cohort, row, run, score in map(json.loads, lines)}


def planted(folder: Path, stream: int, runs: int) -> None:
    released = released_runs(stream, runs)
    rows: dict[tuple[str, str], list[Run]] = defaultdict(list)
    jhu()
    for cohort in cohorts(folder, stream):
        for k, images in enumerate(cohort.subsets):
            images.prepare(two_classes=TWO_CLASSES in cohort.rows, pairs=PAIRED in cohort.rows)
            tasks = {f"{row}/{run}": (row, run) for row in cohort.rows for run in runs_of(cohort, row, runs, k)}

            def work(task: str, images: Images = images, cohort: Cohort = cohort, tasks: dict = tasks) -> Run:
                return one_run(images, cohort, tasks[task][0], stream, tasks[task][1])

            for (row, run), found in zip(
                tasks.values(), resumable(f"regions {cohort.name} {stream}", work, tasks), strict=True
            ):
                rows[cohort.name, row].append(found | {"before": released.get((cohort.name, row, run), {})})
            images.forget()
    publish_planted(rows)


def publish_planted(rows: dict[tuple[str, str], list[Run]]) -> None:
    def mean(runs: list[Run], key: str, form: str = ".0%") -> str:
        values = [run[key] for run in runs if key in run]
        return format(np.mean(values), form) if values else "–"

    def compared(runs: list[Run]) -> list[object]:
        before = [run["before"] for run in runs]
        figures = (("found", ".0%"), ("dice", ".2f"), ("false", ".1%"))
        return [len(runs), *(f"{mean(runs, *figure)} ({mean(before, *figure)})" for figure in figures)]

    def pooled(names: tuple[str, ...] | None = None, cohort: str | None = None) -> list[Run]:
        return [
            run for key, runs in rows.items() if cohort in (None, key[0]) and key[1] in (names or key) for run in runs
        ]

    header = ["Runs", "True regions specific", "Dice", "A false region specific"]
    publish("regions", ["Cohort", "Truth or score", *header], ([*key, *compared(runs)] for key, runs in rows.items()))
    groups = {
        "One ball": ("6 mm ball", "12 mm ball", "20 mm ball"),
        "Areas, both sides and three balls": HARD,
        "A tract; unequal sides; a ball and a diffuse signal": ("Tract", "Unequal sides", "Ball and patchy"),
        "Other kinds of score": tuple(RECORDED),
        "A diffuse signal alone": ("Global", "Patchy"),
    }
    publish("regions-pooled", ["Truths", *header], ([name, *compared(pooled(names))] for name, names in groups.items()))

    chances = np.array([pair for run in pooled() for pair in run["chances"]])
    bins = [chances[np.digitize(chances[:, 0], CHANCES) == k + 1] for k in range(len(CHANCES) - 1)]
    publish(
        "chances",
        ["Chance", *(f"{low} to {high}" for low, high in pairwise(CHANCES))],
        [
            ["Regions", *map(len, bins)],
            ["Their mean chance", *(f"{some[:, 0].mean():.2f}" for some in bins)],
            ["The share that is true", *(f"{some[:, 1].mean():.2f}" for some in bins)],
        ],
    )

    def said(cohort: str) -> list[object]:
        runs = pooled(cohort=cohort)
        regions = [region for run in runs for region in run["regions"]]
        width = np.median([region["width"] for region in regions])
        held = [mean(regions, key) for key in ("planted", "of_mask", "volume")]
        return [cohort, len(regions), *held, f"{width:.0f}", mean(regions, "named"), mean(runs, "disagree", ".1%")]

    header = [
        "Cohort",
        "Regions",
        "Planted effect",
        "The mask's effect",
        "Volume",
        "Upper / lower volume",
        "Area listed",
    ]
    publish("intervals", [*header, "Chains disagree"], map(said, dict.fromkeys(cohort for cohort, _ in rows)))

    def sides(row: str) -> list[object]:
        words = [region["side"] for run in pooled((row,)) for region in run["regions"]]
        return [row, *(f"{words.count(word) / len(words):.0%}" for word in ("adds", "smaller", "undecided", "n/a"))]

    publish(
        "sides",
        ["Truth", "`adds`", "`smaller`", "`undecided`", "`n/a`"],
        map(sides, ("12 mm ball", "Both sides", "Unequal sides")),
    )


def again(folder: Path, stream: int, runs: int) -> None:
    """The rows of `planted` that had too many false regions, with four times the runs."""
    _, *table = json.loads((TABLES / "regions.json").read_text())
    doubted = [(name, row) for name, row, *_, false in table if float(false.split("%")[0]) > MOST_FALSE]
    found: dict[tuple[str, str], list[Run]] = defaultdict(list)
    for cohort in cohorts(folder, stream + 1):
        for k, images in enumerate(cohort.subsets):
            for row in (row for name, row in doubted if name == cohort.name):
                images.prepare(two_classes=row == TWO_CLASSES, pairs=row == PAIRED)
                work = partial(one_run, images, cohort, row, stream + 1)
                some = runs_of(cohort, row, 4 * runs, k)
                found[cohort.name, row] += resumable(f"again {cohort.name} {row} {stream}", work, some)
            images.forget()
    rows = [[*key, len(some), f"{np.mean([run['false'] for run in some]):.1%}"] for key, some in found.items()]
    publish("regions-again", ["Cohort", "Truth or score", "Runs", "A false region specific"], rows)


def seeds(folder: Path, stream: int, runs: int) -> None:
    """Real scores: the Dice between the masks of fits that differ in their seed alone."""
    lesions = soop(folder / "soop")
    grey = ixi(folder / "grey", "grey")
    volumes = lesions.values.sum(axis=(1, 2, 3), dtype=float)[:, None]
    studies = {
        "soop, `nihss`": (lesions, None),
        "soop, `nihss`, `--adjust-total`": (lesions, volumes),
        "ixi grey, age": (grey, None),
        "ixi smoothed, age": (smoothed(grey), None),
    }
    rows = []
    for name, (images, covariates) in studies.items():

        def masks(seed: int, images: Images = images, covariates: np.ndarray | None = covariates) -> list[np.ndarray]:
            analysis = Analysis.fit(images.procedure(covariates, seed=stream + seed), images.outcome, images.domain)
            labels = analysis.findings.maps.labels
            return [np.flatnonzero(labels), np.flatnonzero(np.isin(labels, analysis.specific(199, seed, ALPHA)))]

        images.domain  # noqa: B018 (made before the workers fork)
        fits = resumable(f"seeds {name} {stream}", masks, range(SEEDS))
        everywhere = np.arange(images.cells.support.size)
        row = [name]
        for k in (0, 1):
            pairs = [[np.isin(everywhere, fit[k]) for fit in pair] for pair in combinations(fits, 2)]
            overlaps = [dice(*pair) for pair in pairs if np.any(pair)]
            row.append(f"{np.mean(overlaps):.2f}" if overlaps else "None is specific")
        rows.append(row)
    publish("seeds", ["Score", "All regions", "Specific regions"], rows)


def main() -> None:
    arguments = table_options(__doc__, (planted, again, seeds), runs=24, stream=STREAM)
    with tempfile.TemporaryDirectory() as folder:
        for table in arguments.tables:
            table(Path(folder), arguments.stream, arguments.runs)


if __name__ == "__main__":
    main()
