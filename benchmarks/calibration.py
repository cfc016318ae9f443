"""How often the permutation test rejects at 0.05: without a signal, with one, and beside one.

python -m benchmarks.calibration [--cohorts 1000]
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter
from scipy.stats import binom

from benchmarks.common import Images, brains, forked, soop, table
from skpd_cli.cohort.images.space import Space
from skpd_cli.inference.permutation import exceedances, null_statistics
from skpd_cli.inference.shuffles import NullOutcomes
from skpd_cli.model.outcome import expit
from skpd_cli.model.procedure import Procedure
from skpd_cli.simulate.brains import add_noise

PERMUTATIONS, ALLOWED = 39, 1
"""p ≤ 0.05 means at most 1 of 39 permutations as extreme."""
SHAPE, SUBJECTS = (16, 16, 16), 120

Case = tuple[Procedure, np.ndarray, np.ndarray | None]
"""A procedure, an outcome, and the groups to permute within."""


def significant(procedure: Procedure, y: np.ndarray, groups: np.ndarray | None, statistic: float, seed: int) -> bool:
    """The full test's verdict. It stops once that is certain."""
    nulls = NullOutcomes(
        y, procedure.sample, procedure.settings.family, np.zeros(len(y)) if groups is None else groups, seed
    )
    count = 0
    for start in range(0, PERMUTATIONS, 3):
        values = null_statistics(procedure, nulls, range(start, start + 3))
        if (count := count + exceedances(statistic, [value for value, _ in values])) > ALLOWED:
            return False
    return True


def smooth(rng: np.random.Generator, count: int) -> np.ndarray:
    fields = gaussian_filter(rng.standard_normal((count, *SHAPE), np.float32), (0, 1.5, 1.5, 1.5), mode="wrap")
    return fields / fields.std()


def small(values: np.ndarray) -> Images:
    return Images(values, Space(SHAPE, np.eye(4)), np.ones(SHAPE, bool))


def smooth_noise(rng: np.random.Generator) -> Case:
    return small(smooth(rng, SUBJECTS)).procedure(), rng.standard_normal(SUBJECTS), None


def ageing(rng: np.random.Generator, family: str = "gaussian") -> Case:
    age = rng.standard_normal(SUBJECTS)
    images = small(smooth(rng, SUBJECTS) + np.multiply.outer(age, smooth(rng, 1)[0]))
    y = (
        age + rng.standard_normal(SUBJECTS)
        if family == "gaussian"
        else 1.0 * (rng.random(SUBJECTS) < expit(1.5 * age - 0.5))
    )
    return images.procedure(age[:, None], family=family), y, None


def sites(rng: np.random.Generator, adjusted: bool) -> Case:
    """Four sites, each with its own mean and spread in both the images and the outcome."""
    site = np.arange(SUBJECTS) % 4
    spread = np.array([0.6, 0.9, 1.2, 1.8])[site]
    images = small(smooth(rng, SUBJECTS) * spread[:, None, None, None] + smooth(rng, 4)[site])
    y = rng.standard_normal(4)[site] + spread * rng.standard_normal(SUBJECTS)
    return images.procedure(np.eye(4)[site, 1:] if adjusted else None), y, site


def two_classes(rng: np.random.Generator) -> Case:
    return small(smooth(rng, SUBJECTS)).procedure(family="binomial"), 1.0 * (rng.random(SUBJECTS) < 0.3), None


def rejection_rate(make: Callable[[np.random.Generator], Case], cohorts: int, stream: int) -> str:
    def run(seed: int) -> bool:
        procedure, y, groups = make(np.random.default_rng([stream, seed]))
        return significant(procedure, y, groups, procedure.run(y).statistic, seed)

    return f"{np.mean(forked(run, range(cohorts))):.1%}"


def with_a_ball(images: Images, r2: float, runs: int) -> list[str]:
    """A region is true if it comes within a voxel of the ball."""
    procedure = images.procedure()

    def run(seed: int) -> tuple[bool, bool]:
        rng = np.random.default_rng([9, seed])
        truth, signal = images.plant(rng)
        y = add_noise(signal, r2, rng)
        result = procedure.run(y)
        if result.maps is None:
            return False, False
        true = np.isin(np.arange(len(result.statistics)) + 1, result.maps.labels[binary_dilation(truth)])
        verdicts = [
            kind.any() and significant(procedure, y, None, result.statistics[kind].max(), seed)
            for kind in (true, ~true)
        ]
        return verdicts[0], verdicts[1]

    return [f"{share:.1%}" for share in np.mean(forked(run, range(runs)), axis=0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=1000)
    cohorts = parser.parse_args().cohorts
    with tempfile.TemporaryDirectory() as folder:
        lesions = soop(Path(folder), (40, 48, 40))

        def shuffled_score(rng: np.random.Generator) -> Case:
            chosen = rng.choice(len(lesions.values), 200, replace=False)
            coarse = lesions.values[chosen].reshape(200, 20, 2, 24, 2, 20, 2).mean(axis=(2, 4, 6))
            images = Images(coarse, Space(coarse.shape[1:], np.eye(4)), coarse[0] > 0, block=4)
            return images.procedure(), rng.permutation(lesions.outcome[chosen]), None

        cases = {
            "Smooth noise": smooth_noise,
            "Age drives images and outcome; `--covariates age`": ageing,
            "Site effects; `--covariates site --within site`": lambda rng: sites(rng, True),
            "Site effects; `--within site` alone": lambda rng: sites(rng, False),
            "200 soop lesion maps, `nihss` shuffled": shuffled_score,
            "Two classes": two_classes,
            "Two classes, age drives images and class; `--covariates age`": lambda rng: ageing(rng, "binomial"),
        }
        low, high = np.array(binom.interval(0.95, cohorts, 0.05)) / cohorts
        print(
            f"{cohorts} cohorts each, {PERMUTATIONS} permutations. An exact test gives {low:.1%} to {high:.1%} in 95% "
            "of runs."
        )
        table(
            ["No signal", "Rejected at 0.05"],
            ([name, rejection_rate(make, cohorts, k)] for k, (name, make) in enumerate(cases.items())),
        )
        simulated = brains(300, (40, 48, 40))
        fewer = Images(lesions.values[:300], lesions.space, lesions.places, lesions.block)
        runs = cohorts // 10
        table(
            [f"A planted ball, n = 300, {runs} places", "R²", "True region significant", "A false region significant"],
            (
                [name, r2, *with_a_ball(images, r2, runs)]
                for name, images in (("Simulated brains", simulated), ("soop", fewer))
                for r2 in (0.15, 0.6)
            ),
        )


if __name__ == "__main__":
    main()
