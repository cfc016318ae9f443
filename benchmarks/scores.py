"""False evidence, where the images add nothing to the covariates: scores and designs as people have them.

python -m benchmarks.scores [--runs 40] [--stream 7025]
"""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from zlib import crc32

import numpy as np
from scipy.stats import zscore

from benchmarks.common import ALPHA, Images, ixi, soop
from benchmarks.outcomes import SCORES, Rng, curve, growing, latent
from benchmarks.results import publish, resumable, table_options
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.power import prepared
from skpd_cli.kronecker.procedure import Procedure
from tests.gaps import treat_gaps

DRAWS = 19
STREAM = 7025
SMALL = 150
VARIANTS = 4  # a row's runs are shared among so many subsets of soop, or cuts
CUT_SHARES = (0.04, 0.08, 0.2, 0.4)  # of the subjects; the first two are filled, the others left out
CUT_DEPTH = 0.3  # of the grid's height

Run = dict[str, bool]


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
        images, procedure, draw = NULLS[name](cohort, rng, variant)
        prepared(procedure, images.domain)

        def work(rng: Rng, run: int) -> Run:
            own = np.random.default_rng([crc32(name.encode()), rng.integers(1 << 62)])  # rows are independent
            analysis = Analysis.fit(procedure, draw(own), images.domain)
            seed = int(own.integers(1 << 31))
            return {
                "rejected": analysis.p_global(DRAWS, seed) <= ALPHA,
                "specific": bool(analysis.specific(DRAWS, seed, ALPHA)),
            }

        return work

    return in_variants(name, cohort, stream, runs, prepare)


def shown(rows: Iterator[list[str]]) -> Iterator[list[str]]:
    for row in rows:
        print(*row, sep=" | ", flush=True)
        yield row


def nulls(cohorts: list[Cohort], stream: int, runs: int) -> None:
    """A row has so many runs in each cohort."""
    found = {name: [run for cohort in cohorts for run in null_runs(name, cohort, stream, runs)] for name in NULLS}
    found["All"] = [run for row in found.values() for run in row]
    rows = [
        [name, len(row), *(f"{np.mean([run[key] for run in row]):.1%}" for key in ("rejected", "specific"))]
        for name, row in found.items()
    ]
    publish("scores-null", ["Outcome", "Runs", "`p_global` ≤ 0.05", "A region specific"], rows)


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
    arguments = table_options(__doc__, (nulls,), runs=40, stream=STREAM)
    with tempfile.TemporaryDirectory() as folder:
        cohorts = [cohort for cohort in real_cohorts(Path(folder)) if cohort.size or not cohort.lesions]
        for table in arguments.tables:
            table(cohorts, arguments.stream, arguments.runs)


if __name__ == "__main__":
    main()
