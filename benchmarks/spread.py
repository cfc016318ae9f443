"""False evidence where some subjects' images are noisier, and the means are equal.

python -m benchmarks.spread [--runs 180] [--stream 7026]
"""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.calibration import SHAPE, smooth
from benchmarks.common import ALPHA, Images, ixi
from benchmarks.results import publish, resumable, table_options
from skpd_cli.cohort.images.space import Space
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.sandwich import Sandwich
from skpd_cli.inference.strips import Strips
from skpd_cli.inference.voxelwise import corrected_p, largest_t, null_outcomes
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.outcomes.families import family_named

SUBJECTS = 80
DRAWS = 19
NOISY_SHARES = {"Small": 0.2, "Large": 0.8}


def noisier(grey: Images, sd: np.ndarray, run: int, rng: np.random.Generator) -> Images:
    """In turn: smooth noise; real images plus noise in proportion to each voxel's SD; that on the left only."""
    factors = sd[:, None, None, None].astype(np.float32)
    if run % 3 == 0:
        return Images(smooth(rng, SUBJECTS) * factors, Space(SHAPE, np.eye(4)), np.ones(SHAPE, bool), 4)
    if run % 3 == 2:
        is_left = np.arange(grey.space.shape[0]) < grey.space.shape[0] // 2
        factors = np.where(is_left[:, None, None], factors, 1)
    values = grey.values[rng.choice(len(grey.values), SUBJECTS, replace=False)]
    noise = gaussian_filter(rng.standard_normal(values.shape, np.float32), (0, 1, 1, 1))
    noise *= np.sqrt(factors**2 - 1) * values.std(axis=0) / noise.std()
    return Images(values + noise, grey.space, grey.places, 4)


def two_classes(images: Images, noisy: np.ndarray, run: int, rng: np.random.Generator) -> tuple[Procedure, np.ndarray]:
    return images.procedure(family="binomial"), noisy


def two_sites(images: Images, noisy: np.ndarray, run: int, rng: np.random.Generator) -> tuple[Procedure, np.ndarray]:
    """In turn: a score whose noise is twice as large at the noisy site; classes, of which it has more cases."""
    if run % 2:
        return images.procedure(noisy[:, None]), noisy + (1 + noisy) * rng.standard_normal(SUBJECTS)
    labels = np.zeros(SUBJECTS)
    for site, share in enumerate((0.15, 0.5)):
        members = np.flatnonzero(noisy == site)
        labels[rng.choice(members, round(share * len(members)), replace=False)] = 1
    return images.procedure(noisy[:, None], family="binomial"), labels


def rejections(images: Images, procedure: Procedure, y: np.ndarray, seed: int) -> list[bool]:
    analysis = Analysis.fit(procedure, y, images.domain)
    working = analysis.search.working
    sample = working.image_sample(lambda: images.cells.values)
    drawn = null_outcomes(family_named(working.family)(working.y, sample), seed, range(DRAWS))
    strips = Strips(images.values, images.cells.mean, images.cells.support, sample.design)
    observed, *null = largest_t(strips, np.vstack([working.y, drawn]), sample, 1, Sandwich.of(working.y, sample))
    return [
        corrected_p(observed, null) <= ALPHA,
        analysis.p_global(DRAWS, seed) <= ALPHA,
        bool(analysis.specific(DRAWS, seed, ALPHA)),
    ]


def spread(grey: Images, stream: int, runs: int) -> None:
    rows = []
    for design, size, ratio in product((two_classes, two_sites), NOISY_SHARES, (1.5, 2)):

        def work(run: int, design=design, size=size, ratio=ratio, row=len(rows)) -> list[bool]:  # noqa: B008
            rng = np.random.default_rng([stream, row, run])
            noisy = 1.0 * (rng.permutation(SUBJECTS) < NOISY_SHARES[size] * SUBJECTS)
            images = noisier(grey, 1 + (ratio - 1) * noisy, run, rng)
            return rejections(images, *design(images, noisy, run, rng), run)

        found = np.array(resumable(f"spread {stream} {len(rows)}", work, range(runs)))
        name = design.__name__.replace("_", " ").capitalize()
        rows.append([name, size, ratio, *(f"{rate:.1%}" for rate in found.mean(axis=0))])
        print(*rows[-1], [found[k::3].mean(axis=0).round(2).tolist() for k in range(3)], flush=True)
    publish(
        "spread",
        ["Design", "Noisy group", "Ratio of SDs", "A voxel passes", "`p_global` ≤ 0.05", "A region specific"],
        rows,
    )


def main() -> None:
    arguments = table_options(__doc__, (spread,), runs=180, stream=7026)
    with tempfile.TemporaryDirectory() as folder:
        grey = ixi(Path(folder), "grey", (20, 24, 20))
        spread(grey.among(np.arange(len(grey.values))), arguments.stream, arguments.runs)


if __name__ == "__main__":
    main()
