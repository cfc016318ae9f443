"""False evidence in the corrected voxel-wise map and its clusters, under the null hypotheses of `benchmarks.scores`.

python -m benchmarks.voxelwise [--runs 400] [--stream 7005]
"""

import argparse
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from zlib import crc32

import numpy as np

from benchmarks.common import ALPHA, Images, smoothed
from benchmarks.results import publish, resumable
from benchmarks.scores import DRAWS, NULLS, VARIANTS, Cohort, real_cohorts, shown, subset
from skpd_cli.domain.neighbours import OnLattice
from skpd_cli.inference.clusters import Excursions
from skpd_cli.inference.sandwich import Sandwich
from skpd_cli.inference.strips import Strips
from skpd_cli.inference.voxelwise import corrected_p, largest_t, null_outcomes
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.outcomes.families import family_named

SUSPECT = 0.075


def of_the_map(images: Images, procedure: Procedure, y: np.ndarray, seed: int) -> list[bool]:
    """Whether a voxel passes, and whether a cluster does."""
    working = procedure.working(y)
    sample = working.image_sample(lambda: images.cells.values)
    drawn = null_outcomes(family_named(working.family)(working.y, sample), seed, range(DRAWS))
    strips = Strips(images.values, images.cells.mean, images.cells.support, sample.design)
    excursions = Excursions(sample.dof, OnLattice(images.space.shape))
    maxima = largest_t(strips, np.vstack([working.y, drawn]), sample, 1, Sandwich.of(working.y, sample), excursions)
    return [corrected_p(data, null) <= ALPHA for data, *null in (maxima, excursions.largest_masses(1 + DRAWS))]


def rejections(name: str, cohort: Cohort, stream: int, runs: int, variant: int) -> list[np.ndarray]:
    """Outcomes whose working models have the same terms share a pass over the images."""
    rng = np.random.default_rng([stream, crc32(name.encode()), variant])
    images, procedure, draw = NULLS[name](subset(cohort, stream, variant), rng, variant)
    samples = {}
    outcomes = defaultdict(list)
    for run in range(runs):
        working = procedure.working(draw(rng))
        terms = run if working.choice.uneven_images else working.choice.knots
        samples[terms] = sample = working.image_sample(lambda: images.cells.values)
        outcome = family_named(working.family)(working.y, sample)
        outcomes[terms] += [working.y, *null_outcomes(outcome, int(rng.integers(1 << 31)), range(DRAWS))]
    rejected = []
    centre = 0 * images.cells.mean if cohort.lesions else images.cells.mean
    for terms, sample in samples.items():
        strips = Strips(images.values, centre, images.cells.support, sample.design)
        excursions = Excursions(sample.dof, OnLattice(centre.shape))
        sandwich = Sandwich.of(outcomes[terms][0], sample)
        maxima = largest_t(strips, np.array(outcomes[terms]), sample, 1, sandwich, excursions)
        both = np.array([maxima, excursions.largest_masses(len(maxima))]).reshape(2, -1, 1 + DRAWS).swapaxes(0, 1)
        rejected += [np.array([corrected_p(data, null) <= ALPHA for data, *null in run]) for run in both]
    return rejected


def rate(name: str, cohort: Cohort, stream: int, runs: int) -> np.ndarray:
    """Of voxels, and of clusters."""
    found = resumable(
        f"voxelwise {cohort.name} {name} {stream} {runs}",
        lambda variant: rejections(name, cohort, stream, runs // VARIANTS, variant),
        range(VARIANTS),
    )
    return np.mean(found, axis=(0, 1))


def entry(name: str, cohort: Cohort, stream: int, runs: int) -> str:
    """Among so many entries one may be high by chance. That is checked on other seeds, with more runs."""
    first = rate(name, cohort, stream, runs)
    text = "{:.1%}; {:.1%}".format
    if first.max() <= SUSPECT:
        return text(*first)
    return f"{text(*first)} (again: {text(*rate(name, cohort, stream + 1000, 4 * runs))})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--stream", type=int, default=7005)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        few, lesions, grey = real_cohorts(Path(folder))
        cohorts = [few, lesions, grey, replace(grey, name="ixi smoothed", images=smoothed(grey.images))]
        for cohort in cohorts[1:]:
            cohort.images.procedure()  # the cells are made before the workers fork
        rows = (
            [name, *(entry(name, cohort, arguments.stream, arguments.runs) for cohort in cohorts)] for name in NULLS
        )
        publish("voxelwise-null", ["Outcome", *(cohort.name for cohort in cohorts)], shown(rows))


if __name__ == "__main__":
    main()
