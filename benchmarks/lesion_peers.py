"""skpd beside what lesion researchers use: the corrected voxel-wise map, SVR-LSM and SCCAN.

    python -m venv .venv-ants
    .venv-ants/bin/pip install antspyx==0.6.3
    python -m benchmarks.lesion_peers .venv-ants/bin/python [--runs 12]

Each gives the map that it would publish, at its usual settings.
"""

import os
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from zlib import crc32

import numpy as np
from scipy import ndimage, stats
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import normalize
from sklearn.svm import SVR

from benchmarks.common import ALPHA, Images, soop
from benchmarks.outcomes import R2, SCORES
from benchmarks.regions import DRAWS
from benchmarks.results import peer_options, publish, resumable
from benchmarks.truths import draw
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.association import t_maps
from skpd_cli.inference.strips import Strips
from skpd_cli.inference.voxelwise import corrected_p, largest_t, null_outcomes
from skpd_cli.outcomes.families.gaussian import Gaussian
from skpd_cli.simulate.planting import Truth, dice

STREAM = 7006
SHAPE = (40, 48, 40)
SUBJECTS = 300
LEAST_PATIENTS = 5
PERMUTATIONS = 999
SPARSENESS = 0.045  # LESYMAP's
ROWS = [(kind, "Normal") for kind in ("12 mm ball", "20 mm ball", "Atlas area", "Both sides", "Three balls", "Global")]
ROWS += [("12 mm ball", "Outliers")]


@dataclass
class Study:
    images: Images
    folder: Path
    python: str

    @cached_property
    def mask(self) -> np.ndarray:
        return (self.images.values >= 0.5).sum(axis=0) >= LEAST_PATIENTS

    def write_for_sccan(self) -> None:
        """LESYMAP ranks each voxel's values, which antspyx leaves to its caller."""
        values = np.array([image.T[self.mask.T] for image in self.images.values])
        ranks = stats.zscore(stats.rankdata(values, axis=0)).astype(np.float32)
        np.savez(self.folder / "lesions.npz", mask=self.mask, spacing=self.images.space.voxel_sizes, ranks=ranks)

    def unmask(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros(self.mask.shape, values.dtype)
        image[self.mask] = values
        return image


def ours(study: Study, y: np.ndarray, run: int) -> np.ndarray:
    """The specific regions."""
    analysis = Analysis.fit(study.images.shared_procedure(), y, study.images.domain)
    labels = analysis.findings.maps.labels
    return labels * np.isin(labels, analysis.specific(DRAWS, run, ALPHA))


def voxel_wise(study: Study, y: np.ndarray, run: int) -> np.ndarray:
    """As `skpd permute` and `skpd export` make it."""
    original = study.images.shared_procedure()
    working = original.working(y)
    sample = original.on(working).sample
    strips = Strips(study.images.values, np.zeros(study.mask.shape), study.mask, sample.design)
    null = largest_t(strips, null_outcomes(Gaussian(working.y, sample), run, range(PERMUTATIONS)), sample)
    return corrected_p(t_maps(strips, working.y, sample)[0], null) <= ALPHA


def svr(study: Study, y: np.ndarray, run: int) -> np.ndarray:
    """Lesion maps of length 1, a radial kernel, and the dual weights projected back.

    Each voxel has a permutation p, and the false discovery rate is held at 5%.
    """
    lesions = normalize(study.images.values[:, study.mask])
    kernel = rbf_kernel(lesions.astype(float), gamma=5)
    rng = np.random.default_rng([STREAM, run])
    score = 100 * y / np.abs(y).max()
    duals = np.zeros((1 + PERMUTATIONS, len(y)), np.float32)
    for k, dual in enumerate(duals):
        model = SVR(kernel="precomputed", C=30, epsilon=0.1).fit(kernel, rng.permutation(score) if k else score)
        dual[model.support_] = model.dual_coef_[0]
    betas = duals @ lesions
    return study.unmask(stats.false_discovery_control((betas >= betas[0]).mean(axis=0)) <= ALPHA)


def sccan(study: Study, y: np.ndarray, run: int) -> np.ndarray:
    """With LESYMAP's default sparseness. Its search for a better one is left out."""
    name = str(crc32(y.tobytes()))
    np.save(study.folder / f"{name}.npy", y)
    command = [study.python, Path(__file__).with_name("sccan.py"), study.folder, name, str(SPARSENESS)]
    subprocess.run(command, check=True, env=os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"})
    return np.load(study.folder / f"{name}-sccan.npz")["masks"][0]


Method = Callable[[Study, np.ndarray, int], np.ndarray]
METHODS: dict[str, Method] = {"`skpd`": ours, "Voxel-wise": voxel_wise, "SVR-LSM": svr, "SCCAN": sccan}


def has_false_region(truth: Truth, found: np.ndarray) -> bool:
    """A mask's regions are its sets of touching voxels."""
    labels = ndimage.label(found, np.ones((3, 3, 3)))[0] if found.dtype == bool else found
    return bool(set(np.unique(labels[labels > 0]).tolist()).difference(*truth.hits(labels)))


def one_run(study: Study, method: Method, kind: str, score: str, run: int) -> tuple[float, bool]:
    truth, latent = draw(study.images, kind, R2, STREAM, run)
    y = SCORES[score](stats.zscore(latent), np.random.default_rng([STREAM, run]))
    true = truth.mask(study.mask.shape) & study.mask
    found = method(study, y, run)
    return dice((found > 0) & study.mask, true) if true.any() else 0.0, has_false_region(truth, found)


def compare(study: Study, runs: int) -> None:
    rows = []
    for kind, score in ROWS:
        cells = []
        for method in METHODS.values():
            work = partial(one_run, study, method, kind, score)
            overlap, false = np.mean(
                resumable(f"lesion peers {method.__name__} {kind} {score}", work, range(runs)), axis=0
            )
            cells.append(f"{'–' if kind == 'Global' else format(overlap, '.2f')}; {false:.0%}")
        rows.append([kind if score == "Normal" else f"{kind}, {score.lower()}", *cells])
        print(*rows[-1], flush=True)
    publish("lesion-peers", ["Truth", *METHODS], rows)


def main() -> None:
    arguments = peer_options(__doc__)
    with tempfile.TemporaryDirectory() as name:
        lesions = soop(Path(name, "soop"), SHAPE)
        rows = np.sort(np.random.default_rng(STREAM).choice(len(lesions.values), SUBJECTS, replace=False))
        study = Study(lesions.among(rows), Path(name), arguments.python)
        study.images.places &= study.mask
        study.write_for_sccan()
        study.images.prepare()
        compare(study, arguments.runs)


if __name__ == "__main__":
    main()
