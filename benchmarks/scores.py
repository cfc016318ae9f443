"""Scores and designs as people have them, on real images: false evidence, accuracy, and paired scans.

    python -m benchmarks.scores [--runs 400] [--stream 7003] [--tables nulls planted paired]

The working model's constants were chosen on streams under 100.
"""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from zlib import crc32

import numpy as np
from scipy.stats import zscore

from benchmarks.common import Images, dice, ixi, soop
from benchmarks.outcomes import SCORES, Rng, curve, growing, latent
from benchmarks.regions import Run, median, share
from benchmarks.results import publish, resumable, table_options
from benchmarks.testing import Tester
from benchmarks.truths import Truth, balls
from skpd_cli.cohort.coverage import treat_gaps
from skpd_cli.model.procedure import Procedure

DRAWS = 19
STREAM = 7003
SMALL = 150
VARIANTS = 4  # a row's runs are shared among so many subsets of soop, or cuts
CUT_SHARES = (0.04, 0.08, 0.2, 0.4)  # of the subjects; the first two are filled, the others left out
CUT_DEPTH = 0.3  # of the grid's height


@dataclass(frozen=True, eq=False)
class Cohort:
    """`covariate` is the lesion volume, or age."""

    name: str
    images: Images
    covariate: np.ndarray
    size: int | None = None

    @property
    def lesions(self) -> bool:
        return self.name.startswith("soop")


@cache
def subset(cohort: Cohort, stream: int, variant: int) -> Cohort:
    if cohort.size is None:
        return cohort
    rows = np.sort(np.random.default_rng([stream, variant]).choice(len(cohort.covariate), cohort.size, replace=False))
    return Cohort(cohort.name, cohort.images.among(rows), cohort.covariate[rows])


Null = tuple[Images, Procedure, Callable[[Rng], np.ndarray]]
"""Images, a procedure on them, and outcomes that they say nothing about beyond its covariates."""


def score_null(kind: str, cohort: Cohort, rng: Rng, variant: int) -> Null:
    x = cohort.covariate
    return cohort.images, cohort.images.procedure(x[:, None]), lambda rng: SCORES[kind](latent(x, rng), rng)


def curve_null(family: str, cohort: Cohort, rng: Rng, variant: int) -> Null:
    x = cohort.covariate

    def draw(rng: Rng) -> np.ndarray:
        y = latent(curve(x, rng), rng)
        return y if family == "gaussian" else 1.0 * (y > np.quantile(y, 0.7))

    return cohort.images, cohort.images.procedure(x[:, None], family=family), draw


def growing_null(cohort: Cohort, rng: Rng, variant: int) -> Null:
    x = cohort.covariate
    return cohort.images, cohort.images.procedure(x[:, None]), lambda rng: latent(x, rng, growing(x, rng))


def site_null(cohort: Cohort, rng: Rng, variant: int) -> Null:
    """The noisy site has a quarter of the subjects, mostly those whose images lie far from the mean."""
    x = cohort.covariate
    distances = zscore(np.linalg.norm(cohort.images.cells.values, axis=0)) + 0.5 * rng.standard_normal(len(x))
    site = 1.0 * (distances > np.quantile(distances, 0.75))
    procedure = cohort.images.procedure(np.column_stack([x, site]))
    return cohort.images, procedure, lambda rng: latent(zscore(x) + site, rng, 1 + 2 * site)


def paired_null(cohort: Cohort, rng: Rng, variant: int) -> Null:
    """Two or three images stand for one subject's scans. A time goes with the covariate, and with its mean in them."""
    x = cohort.covariate
    subjects = rng.permutation(np.arange(len(x)) % (2 * len(x) // 5))

    def draw(rng: Rng) -> np.ndarray:
        level = latent(np.bincount(subjects, x) / np.bincount(subjects), rng)
        return SCORES["Time"](0.7 * (latent(x, rng) + level[subjects]), rng)

    return cohort.images, cohort.images.procedure(x[:, None], subjects, paired=True), draw


def coverage_null(cohort: Cohort, rng: Rng, variant: int) -> Null:
    """High scorers lack the lowest slices: as zeros or NaN in turn, and in lesion maps as NaN."""
    x = cohort.covariate
    cut = rng.permutation(len(x)) < CUT_SHARES[variant] * len(x)
    values = np.array(cohort.images.values)
    values[cut, :, :, : int(CUT_DEPTH * values.shape[3])] = np.nan if cohort.lesions or variant % 2 else 0
    treated = treat_gaps(values, None if cohort.lesions else x[:, None], adjust_total=cohort.lesions)
    covariate = treated.totals if cohort.lesions else x
    images = replace(cohort.images, values=treated.images)
    return images, images.procedure(covariate[:, None]), lambda rng: latent(1.0 * cut, rng)


NULLS: dict[str, Callable[[Cohort, Rng, int], Null]] = {kind: partial(score_null, kind) for kind in SCORES} | {
    "A curve in the covariate": partial(curve_null, "gaussian"),
    "The same, two classes": partial(curve_null, "binomial"),
    "Noise that grows with the covariate": growing_null,
    "Noise 3 times larger at one site": site_null,
    "Paired times": paired_null,
    "Coverage that goes with the score": coverage_null,
}


def in_variants(
    name: str, cohort: Cohort, stream: int, runs: int, prepare: Callable[[Cohort, Rng, int], Callable[[Rng, int], Run]]
) -> list[Run]:
    """The same stream gives every row the same subjects, and a run the same generator."""
    found = []
    count = VARIANTS if cohort.size or NULLS.get(name) is coverage_null else 1
    for variant in range(count):
        work = prepare(subset(cohort, stream, variant), np.random.default_rng([stream, VARIANTS + 1, variant]), variant)
        found += resumable(
            f"scores {cohort.name} {name} {stream} {variant}",
            lambda run, work=work: work(np.random.default_rng([stream, VARIANTS, run]), run),
            range(variant, runs, count),
        )
    return found


def null_runs(name: str, cohort: Cohort, stream: int, runs: int) -> list[Run]:
    def prepare(cohort: Cohort, rng: Rng, variant: int) -> Callable[[Rng, int], Run]:
        _, procedure, draw = NULLS[name](cohort, rng, variant)
        tester = Tester(procedure, cohort.images.frame, DRAWS)

        def work(rng: Rng, run: int) -> Run:
            own = np.random.default_rng([crc32(name.encode()), rng.integers(1 << 62)])  # rows are independent
            verdicts = tester.run(draw(own), int(own.integers(1 << 31)), always_extents=False)
            return {"rejected": verdicts.rejected, "false_specific": bool(verdicts.specific)}

        return work

    return in_variants(name, cohort, stream, runs, prepare)


def judge(tester: Tester, truth: Truth, y: np.ndarray, run: int) -> Run:
    verdicts = tester.run(y, run)
    labels = verdicts.extents.labels
    (hits,) = truth.hits(labels)
    return {
        "rejected": verdicts.rejected,
        "dice": dice(labels > 0, truth.parts[0]),
        "specific": bool(verdicts.specific & hits),
        "false_specific": bool(verdicts.specific - hits),
    }


def as_in_format_2(procedure: Procedure) -> Procedure:
    return replace(procedure, settings=procedure.settings.of_format(2))


def planted_runs(kind: str, adapts: bool, cohort: Cohort, stream: int, runs: int) -> list[Run]:
    def prepare(cohort: Cohort, rng: Rng, variant: int) -> Callable[[Rng, int], Run]:
        images = cohort.images
        procedure = images.procedure()
        tester = Tester(procedure if adapts else as_in_format_2(procedure), images.frame, DRAWS)

        def work(rng: Rng, run: int) -> Run:
            truth = balls(images, rng, 12)
            return judge(tester, truth, SCORES[kind](latent(truth.signal, rng), rng), run)

        return work

    return in_variants(f"ball {kind} {adapts}", cohort, stream, runs, prepare)


def paired_runs(by_hand: bool, cohort: Cohort, stream: int, runs: int) -> list[Run]:
    """Two images stand for one subject's scans. The score's change follows the ball's, under lasting differences."""

    def prepare(cohort: Cohort, rng: Rng, variant: int) -> Callable[[Rng, int], Run]:
        images = cohort.images.among(np.arange(len(cohort.covariate) // 2 * 2))
        subjects = np.arange(len(images.values)) // 2
        if by_hand:
            differences = replace(images, values=images.values[1::2] - images.values[::2], keys=None)
            procedure = as_in_format_2(differences.procedure())
        else:
            procedure = images.procedure(groups=subjects, paired=True)
        tester = Tester(procedure, images.frame, DRAWS)
        images.cells  # noqa: B018 (made before the workers fork)

        def work(rng: Rng, run: int) -> Run:
            truth = balls(images, rng, 12)
            y = latent(truth.signal, rng, r2=0.5) + 3 * rng.standard_normal(len(subjects))[subjects]
            return judge(tester, truth, y[1::2] - y[::2] if by_hand else y, run)

        return work

    return in_variants(f"paired {by_hand}", cohort, stream, runs, prepare)


def accuracy(runs: list[Run]) -> list[str]:
    return [median(runs, "dice"), *(share(runs, key) for key in ("rejected", "specific", "false_specific"))]


ACCURACY = ["Dice", "`p_global` ≤ 0.05", "True region specific", "A false region specific"]


def shown(rows: Iterator[list[str]]) -> Iterator[list[str]]:
    for row in rows:
        print(*row, sep=" | ", flush=True)
        yield row


def nulls(cohorts: list[Cohort], stream: int, runs: int) -> None:
    def rates(name: str, cohort: Cohort) -> str:
        found = null_runs(name, cohort, stream, runs)
        return f"{share(found, 'rejected')}; {share(found, 'false_specific')}"

    rows = ([name, *(rates(name, cohort) for cohort in cohorts)] for name in NULLS)
    publish("scores-null", ["Outcome", *(cohort.name for cohort in cohorts)], shown(rows))


def planted(cohorts: list[Cohort], stream: int, runs: int) -> None:
    kinds = {"Normal, no working model": ("Normal", False)} | {kind: (kind, True) for kind in SCORES}
    rows = (
        [cohort.name, name, *accuracy(planted_runs(*kind, cohort, stream, 3 * runs // 20))]
        for cohort in cohorts
        for name, kind in kinds.items()
    )
    publish("scores-planted", ["Cohort", "Score", *ACCURACY], shown(rows))


def paired(cohorts: list[Cohort], stream: int, runs: int) -> None:
    rows = (
        [cohort.name, name, *accuracy(paired_runs(by_hand, cohort, stream, runs // 10))]
        for cohort in cohorts
        for name, by_hand in (("`--paired`", False), ("Differences by hand", True))
    )
    publish("scores-paired", ["Cohort", "Analysis", *ACCURACY], shown(rows))


def real_cohorts(folder: Path) -> list[Cohort]:
    lesions = soop(folder / "soop")
    volumes = lesions.values.sum(axis=(1, 2, 3), dtype=float)
    grey = ixi(folder / "grey", "grey")
    return [
        Cohort(f"soop, n = {SMALL}", lesions, volumes, SMALL),
        Cohort(f"soop, n = {len(volumes)}", lesions, volumes),
        Cohort("ixi grey", grey, grey.outcome),
    ]


def main() -> None:
    arguments = table_options(__doc__, (nulls, planted, paired), runs=400, stream=STREAM)
    with tempfile.TemporaryDirectory() as folder:
        cohorts = real_cohorts(Path(folder))
        for table in arguments.tables:
            table(cohorts, arguments.stream, arguments.runs)


if __name__ == "__main__":
    main()
