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
from benchmarks.scores import DRAWS
from benchmarks.voxelwise import of_the_map
from skpd_cli.cohort.images.space import Space
from skpd_cli.inference.analysis import Analysis
from skpd_cli.kronecker.procedure import Procedure

SUBJECTS = 80
MORE_FOR_THE_MAP = 5  # times the runs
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


def of_the_regions(images: Images, procedure: Procedure, y: np.ndarray, seed: int) -> list[bool]:
    analysis = Analysis.fit(procedure, y, images.domain)
    return [analysis.p_global(DRAWS, seed) <= ALPHA, bool(analysis.specific(DRAWS, seed, ALPHA))]


def spread(grey: Images, stream: int, runs: int) -> None:
    rows = []
    for design, size, ratio in product((two_classes, two_sites), NOISY_SHARES, (1.5, 2)):
        rates = []
        for test, count in ((of_the_map, MORE_FOR_THE_MAP * runs), (of_the_regions, runs)):

            def work(run: int, test=test, design=design, size=size, ratio=ratio, row=len(rows)) -> list[bool]:  # noqa: B008
                rng = np.random.default_rng([stream, row, run])
                noisy = 1.0 * (rng.permutation(SUBJECTS) < NOISY_SHARES[size] * SUBJECTS)
                images = noisier(grey, 1 + (ratio - 1) * noisy, run, rng)
                return test(images, *design(images, noisy, run, rng), run)

            rates += list(
                np.mean(resumable(f"spread {test.__name__} {stream} {len(rows)}", work, range(count)), axis=0)
            )
        rows.append([design.__name__.replace("_", " ").capitalize(), size, ratio, *(f"{rate:.1%}" for rate in rates)])
        print(*rows[-1], flush=True)
    tests = ["A voxel passes", "A cluster", "`p_global`", "A region specific"]
    publish("spread", ["Design", "Noisy group", "Ratio of SDs", *tests], rows)


def main() -> None:
    arguments = table_options(__doc__, (spread,), runs=180, stream=7026)
    with tempfile.TemporaryDirectory() as folder:
        grey = ixi(Path(folder), "grey", (20, 24, 20))
        spread(grey.among(np.arange(len(grey.values))), arguments.stream, arguments.runs)


if __name__ == "__main__":
    main()
