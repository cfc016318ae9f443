"""skpd beside what lesion researchers use: the corrected voxel-wise map, SVR-LSM and SCCAN.

    python -m venv .venv-ants
    .venv-ants/bin/pip install antspyx==0.6.3
    python -m benchmarks.lesion_peers .venv-ants/bin/python [--runs 12]

A method gives a mask for each of its settings, the usual one first. It is tuned by taking the setting with the best
median Dice in each row, which uses the truth.
"""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from benchmarks.peers import SHAPE
from benchmarks.regions import DRAWS, Run
from benchmarks.results import peer_options, publish, resumable
from benchmarks.truths import KINDS, draw
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.association import t_maps
from skpd_cli.inference.strips import Strips
from skpd_cli.inference.voxelwise import corrected_p, largest_t, null_outcomes
from skpd_cli.outcomes.families.gaussian import Gaussian
from skpd_cli.simulate.planting import Truth, dice

STREAM = 7006
SUBJECTS = 300
LEAST_PATIENTS = 5
PERMUTATIONS = 999
TIMED_RUNS = 4
SPARSENESS = 0.045  # LESYMAP's
SPARSENESS_FOR_A_SHARE = 3  # SCCAN's mask holds about a third of the voxels that its sparseness asks for
SVR_CUTS = np.arange(0.1, 1, 0.1)  # of the map's peak
ROWS = [(kind, "Normal") for kind in KINDS if "patchy" not in kind.lower()]
ROWS += [("12 mm ball", score) for score in ("Time", "Ceiling", "Outliers")]

Masks = tuple[list[np.ndarray], float]
"""Labels or a mask for each setting, and the seconds that the first took."""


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


def ours(study: Study, y: np.ndarray, run: int, share: float) -> Masks:
    """All candidates, then the specific ones."""
    analysis = Analysis.fit(study.images.shared_procedure(), y, study.images.domain)
    labels = analysis.findings.maps.labels
    return [labels, labels * np.isin(labels, analysis.specific(DRAWS, run, ALPHA))], np.nan


def our_seconds(study: Study, run: int) -> float:
    """From the images on, with as many permutations as the others get."""
    y = draw(study.images, "12 mm ball", R2, STREAM, run)[1]
    start = time.process_time()
    images = replace(study.images)
    Analysis.fit(images.procedure(), y, images.domain).test(PERMUTATIONS, run)
    return time.process_time() - start


def voxel_wise(study: Study, y: np.ndarray, run: int, share: float) -> Masks:
    """As `skpd permute` and `skpd export` make it."""
    start = time.process_time()
    original = study.images.shared_procedure()
    working = original.working(y)
    sample = original.on(working).sample
    strips = Strips(study.images.values, np.zeros(study.mask.shape), study.mask, sample.design)
    null = largest_t(strips, null_outcomes(Gaussian(working.y, sample), run, range(PERMUTATIONS)), sample)
    passed = corrected_p(t_maps(strips, working.y, sample)[0], null) <= ALPHA
    return [passed], time.process_time() - start


def svr(study: Study, y: np.ndarray, run: int, share: float) -> Masks:
    """Lesion maps of length 1, a radial kernel, and the dual weights projected back; a permutation p for each voxel."""
    start = time.process_time()
    lesions = normalize(study.images.values[:, study.mask])
    kernel = rbf_kernel(lesions.astype(float), gamma=5)
    rng = np.random.default_rng([STREAM, run])
    score = 100 * y / np.abs(y).max()
    duals = np.zeros((1 + PERMUTATIONS, len(y)), np.float32)
    for k, dual in enumerate(duals):
        model = SVR(kernel="precomputed", C=30, epsilon=0.1).fit(kernel, rng.permutation(score) if k else score)
        dual[model.support_] = model.dual_coef_[0]
    betas = duals @ lesions
    p = (betas >= betas[0]).mean(axis=0)
    passed = [stats.false_discovery_control(p) <= ALPHA, *(betas[0] >= cut * betas[0].max() for cut in SVR_CUTS)]
    return [study.unmask(voxels) for voxels in passed], time.process_time() - start


def sccan(study: Study, y: np.ndarray, run: int, share: float) -> Masks:
    """With LESYMAP's sparseness, and with one that suits the truth's size."""
    sparsenesses = [SPARSENESS, SPARSENESS_FOR_A_SHARE * share] if share else [SPARSENESS]
    name = str(crc32(y.tobytes()))
    np.save(study.folder / f"{name}.npy", y)
    command = [study.python, Path(__file__).with_name("sccan.py"), study.folder, name, *map(str, sparsenesses)]
    subprocess.run(command, check=True, env=os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"})
    result = np.load(study.folder / f"{name}-sccan.npz")
    return list(result["masks"]), float(result["seconds"][0])


Method = Callable[[Study, np.ndarray, int, float], Masks]
"""From a score, the run's number and the truth's share of the mask."""

COLUMNS: dict[str, tuple[Method, int | None]] = {
    "`skpd`": (ours, 0),
    "`skpd`, specific": (ours, 1),
    "Voxel-wise": (voxel_wise, 0),
    "SVR-LSM": (svr, 0),
    "SVR-LSM, tuned": (svr, None),
    "SCCAN": (sccan, 0),
    "SCCAN, tuned": (sccan, None),
}
"""Each with its setting, or None for the best."""


def has_false_region(truth: Truth, found: np.ndarray) -> bool:
    """A mask's regions are its sets of touching voxels."""
    labels = ndimage.label(found, np.ones((3, 3, 3)))[0] if found.dtype == bool else found
    return bool(set(np.unique(labels[labels > 0]).tolist()).difference(*truth.hits(labels)))


def one_run(study: Study, method: Method, kind: str, score: str, run: int) -> Run:
    truth, latent = draw(study.images, kind, R2, STREAM, run)
    y = SCORES[score](stats.zscore(latent), np.random.default_rng([STREAM, run]))
    true = truth.mask(study.mask.shape) & study.mask
    found, seconds = method(study, y, run, true.sum() / study.mask.sum())
    return {
        "dice": [dice((labels > 0) & study.mask, true) if true.any() else np.nan for labels in found],
        "false": [has_false_region(truth, labels) for labels in found],
        "seconds": seconds,
    }


def compare(study: Study, runs: int) -> None:
    overlaps = []
    false = {column: {True: [], False: []} for column in COLUMNS}
    seconds = {column: [] for column in COLUMNS}
    for kind, score in ROWS:
        medians = []
        for column, (method, setting) in COLUMNS.items():
            work = partial(one_run, study, method, kind, score)
            found = resumable(f"lesion peers {method.__name__} {kind} {score}", work, range(runs))
            by_setting = np.median([run["dice"] for run in found], axis=0)
            chosen = int(np.nan_to_num(by_setting).argmax()) if setting is None else setting
            medians.append(by_setting[chosen])
            false[column][kind == "Global"] += [run["false"][chosen] for run in found]
            seconds[column] += [run["seconds"] for run in found]
        if kind != "Global":
            lead = medians[0] - max(medians[2:])
            overlaps.append([kind, score, *(f"{median:.2f}" for median in medians), f"{lead:+.2f}"])
            print(*overlaps[-1], flush=True)
    publish("lesion-peers", ["Truth", "Score", *COLUMNS, "`skpd` less the best"], overlaps)
    unit = np.median(resumable("lesion peers seconds", partial(our_seconds, study), range(TIMED_RUNS)))
    rows = [
        ["A false region beside a true one", *(f"{np.mean(false[column][False]):.0%}" for column in COLUMNS)],
        ["A region, for a global signal", *(f"{np.mean(false[column][True]):.0%}" for column in COLUMNS)],
        ["Time", *(f"{np.nan_to_num(np.median(seconds[column]), nan=unit) / unit:.2f} ×" for column in COLUMNS)],
    ]
    publish("lesion-peers-false", ["", *COLUMNS], rows)
    print(f"skpd took {unit:.1f} s.")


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
