"""How often the tests reject at 0.05 when they should not.

python -m benchmarks.calibration [--cohorts 200] [--tables independent groups clusters]
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from zlib import crc32

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit
from scipy.stats import binom

from benchmarks.common import ALPHA, Images, soop
from benchmarks.results import publish, resumable
from benchmarks.voxelwise import of_the_map
from skpd_cli.cohort.images.space import Space
from skpd_cli.domain.cells import pool
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.p_values import p_study, p_value
from skpd_cli.inference.permutation import PermutationTest
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.search import Search

PERMUTATIONS = 19
SHAPE = (16, 16, 16)
SUBJECTS = 120

Case = tuple[Images, Procedure, np.ndarray]
"""Images, a procedure on them with its study design, and an outcome."""
Trial = Callable[[np.random.Generator, int], bool]
"""Draws a cohort, and says whether the test rejects."""


def global_statistics(procedure: Procedure, y: np.ndarray, seed: int) -> list[float]:
    """That of the data, and then the permutations'. The global test needs no posterior."""
    search = Search.run(procedure, y)
    null = PermutationTest(search.procedure, search.working.y, seed).null_statistics(range(PERMUTATIONS))
    return [search.result.statistic, *(statistic for statistic, _ in null)]


def smooth(rng: np.random.Generator, count: int) -> np.ndarray:
    fields = gaussian_filter(rng.standard_normal((count, *SHAPE), np.float32), (0, 1.5, 1.5, 1.5), mode="wrap")
    return fields / fields.std()


def small(values: np.ndarray) -> Images:
    return Images(values, Space(SHAPE, np.eye(4)), np.ones(SHAPE, bool), has_sides=False)


def smooth_noise(rng: np.random.Generator) -> Case:
    images = small(smooth(rng, SUBJECTS))
    return images, images.procedure(), rng.standard_normal(SUBJECTS)


def ageing(rng: np.random.Generator, family: str = "gaussian") -> Case:
    age = rng.standard_normal(SUBJECTS)
    images = small(smooth(rng, SUBJECTS) + np.multiply.outer(age, smooth(rng, 1)[0]))
    y = (
        age + rng.standard_normal(SUBJECTS)
        if family == "gaussian"
        else 1.0 * (rng.random(SUBJECTS) < expit(1.5 * age - 0.5))
    )
    return images, images.procedure(age[:, None], family=family, shifts=2 if family == "gaussian" else 1), y


def sites(rng: np.random.Generator, adjusted: bool) -> Case:
    """Four sites, each with its own mean and spread in both the images and the outcome."""
    site = np.arange(SUBJECTS) % 4
    spread = np.array([0.6, 0.9, 1.2, 1.8])[site]
    images = small(smooth(rng, SUBJECTS) * spread[:, None, None, None] + smooth(rng, 4)[site])
    y = rng.standard_normal(4)[site] + spread * rng.standard_normal(SUBJECTS)
    return images, images.procedure(np.eye(4)[site, 1:] if adjusted else None, strata=site, shifts=1), y


def two_classes(rng: np.random.Generator) -> Case:
    images = small(smooth(rng, SUBJECTS))
    return images, images.procedure(family="binomial", shifts=1), 1.0 * (rng.random(SUBJECTS) < 0.3)


def relatives(rng: np.random.Generator, sizes: np.ndarray, shared: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Groups, and images and noise of which each group shares that part of the variance."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    images = np.sqrt(shared) * smooth(rng, len(sizes))[groups] + np.sqrt(1 - shared) * smooth(rng, len(groups))
    noise = np.sqrt(shared) * rng.standard_normal(len(sizes))[groups] + np.sqrt(1 - shared) * rng.standard_normal(
        len(groups)
    )
    return groups, images.astype(np.float32), noise


def families(rng: np.random.Generator) -> Case:
    """Fifty of one to four members, and three of sizes that no other has."""
    groups, values, y = relatives(rng, np.r_[rng.integers(1, 5, 50), 5, 6, 8], 0.65)
    images = small(values)
    return images, images.procedure(groups=groups), y


def repeated_scans(rng: np.random.Generator) -> Case:
    groups, values, noise = relatives(rng, rng.integers(1, 4, 60), 0.9)
    age = rng.standard_normal(60)[groups] + 0.2 * (np.arange(len(groups)) - np.searchsorted(groups, groups))
    images = small(values + np.multiply.outer(age, smooth(rng, 1)[0]))
    return images, images.procedure(age[:, None], groups), age + noise


def families_in_sites(rng: np.random.Generator) -> Case:
    groups, values, noise = relatives(rng, rng.integers(1, 5, 60), 0.65)
    site = groups % 3
    spread = np.array([0.6, 1, 1.8])[site]
    images = small(values * spread[:, None, None, None] + smooth(rng, 3)[site])
    procedure = images.procedure(np.eye(3)[site, 1:], groups, site, shifts=1)
    return images, procedure, rng.standard_normal(3)[site] + spread * noise


def classes_in_families(rng: np.random.Generator) -> Case:
    """At two sites; age drives the images and the class."""
    groups, values, noise = relatives(rng, rng.integers(1, 5, 60), 0.65)
    age = 0.8 * rng.standard_normal(60)[groups] + 0.6 * rng.standard_normal(len(groups))
    site = groups % 2
    images = small(values + np.multiply.outer(age, smooth(rng, 1)[0]) + smooth(rng, 2)[site])
    y = 1.0 * (0.7 * age + 0.5 * site + noise > 0.6)
    return images, images.procedure(np.column_stack([age, site]), groups, site, family="binomial"), y


def outcome_test(make: Callable[[np.random.Generator], Case]) -> Trial:
    def rejects(rng: np.random.Generator, seed: int) -> bool:
        observed, *null = global_statistics(*make(rng)[1:], seed)
        return p_value(observed, null) <= ALPHA

    return rejects


def cluster_test(make: Callable[[np.random.Generator], Case]) -> Trial:
    return lambda rng, seed: bool(of_the_map(*make(rng), seed)[1])


def specific_in_families(family: str) -> Trial:
    """A patchy signal, so that any specific region is false."""

    def rejects(rng: np.random.Generator, seed: int) -> bool:
        groups, images, noise = relatives(rng, rng.integers(1, 5, 60), 0.65)
        signal = np.tensordot(images, gaussian_filter(rng.standard_normal(SHAPE), 2, mode="wrap"), 3)
        site = groups % 2
        y = 0.7 * signal / signal.std() + 0.5 * site + noise
        y = y if family == "gaussian" else 1.0 * (y > 0.5)
        images = pool(images, (2, 2, 2))
        cohort = Images(images, Space(images.shape[1:], np.eye(4)), images[0] != 0, block=2, has_sides=False)
        procedure = cohort.procedure(1.0 * site[:, None], groups, site, family=family)
        return bool(Analysis.fit(procedure, y, cohort.domain).specific(PERMUTATIONS, seed, ALPHA))

    return rejects


def ten_scores(rng: np.random.Generator, seed: int) -> bool:
    """They correlate 0.6, and each lacks its own twentieth of the subjects. Two hundred fits need a quick model."""
    images = smooth(rng, SUBJECTS)[:, 0]
    common = rng.standard_normal(SUBJECTS)
    results = []
    for _ in range(10):
        kept = np.flatnonzero(rng.random(SUBJECTS) > 0.05)
        y = (np.sqrt(0.6) * common + np.sqrt(0.4) * rng.standard_normal(SUBJECTS))[kept]
        cohort = Images(images[kept], Space(SHAPE[1:], np.eye(4)), np.ones(SHAPE[1:], bool), block=4, keys=kept)
        results.append(global_statistics(cohort.procedure(shifts=1, dictionary="flat"), y, seed))
    return bool(p_study(np.array(results)[:, 0], np.array(results)[:, 1:]).min() <= ALPHA)


def independent(folder: Path) -> dict[str, Trial]:
    lesions = soop(folder, (40, 48, 40))

    def shuffled_score(rng: np.random.Generator) -> Case:
        chosen = rng.choice(len(lesions.values), 200, replace=False)
        coarse = lesions.values[chosen].reshape(200, 20, 2, 24, 2, 20, 2).mean(axis=(2, 4, 6))
        images = Images(coarse, Space(coarse.shape[1:], np.eye(4)), coarse[0] > 0, block=4)
        return images, images.procedure(), rng.permutation(lesions.outcome[chosen])

    cases = {
        "Smooth noise": smooth_noise,
        "Age drives images and outcome; `--covariates age`": ageing,
        "Site effects; `--covariates site --within site --shifts 1`": lambda rng: sites(rng, True),
        "Site effects; `--within site --shifts 1`, no covariate": lambda rng: sites(rng, False),
        "200 soop lesion maps, `nihss` shuffled": shuffled_score,
        "Two classes; `--shifts 1`": two_classes,
        "Two classes, age drives images and class; `--covariates age --shifts 1`": lambda rng: ageing(rng, "binomial"),
    }
    return {name: outcome_test(make) for name, make in cases.items()}


def grouped(folder: Path) -> dict[str, Trial]:
    return {
        "Families of one to eight": outcome_test(families),
        "One to three scans a subject; `--covariates age`": outcome_test(repeated_scans),
        "Families inside sites; `--covariates site --within site --shifts 1`": outcome_test(families_in_sites),
        "Two classes in families; `--covariates age,site --within site`": outcome_test(classes_in_families),
        "`p_specific`: a patchy signal in families, at two sites": specific_in_families("gaussian"),
        "`p_specific`: the same, two classes": specific_in_families("binomial"),
        "`p_study`: ten correlated scores with gaps": ten_scores,
    }


def clusters(folder: Path) -> dict[str, Trial]:
    return {
        "A cluster: sites": cluster_test(lambda rng: sites(rng, True)),
        "A cluster: families": cluster_test(families),
        "A cluster: several scans": cluster_test(repeated_scans),
        "A cluster: families inside sites": cluster_test(families_in_sites),
        "A cluster: two classes in families": cluster_test(classes_in_families),
    }


def rate(name: str, trial: Trial, cohorts: int) -> str:
    stream = crc32(name.encode())
    rejected = resumable(
        f"calibration {name}", lambda seed: trial(np.random.default_rng([stream, seed]), seed), range(cohorts)
    )
    print(name, f"{np.mean(rejected):.1%}", flush=True)
    return f"{np.mean(rejected):.1%}"


def main() -> None:
    tables = {"groups": grouped, "independent": independent, "clusters": clusters}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=200)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    arguments = parser.parse_args()
    low, high = np.array(binom.interval(0.95, arguments.cohorts, 0.05)) / arguments.cohorts
    header = [f"{arguments.cohorts:,} cohorts each", f"Rejected at 0.05; exact: {low:.1%} to {high:.1%}"]
    for table in arguments.tables:
        with tempfile.TemporaryDirectory() as folder:
            rows = [[name, rate(name, trial, arguments.cohorts)] for name, trial in tables[table](Path(folder)).items()]
        publish(f"calibration-{table}", header, rows)


if __name__ == "__main__":
    main()
