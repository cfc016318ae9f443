"""skpd beside what a user would pick instead, all on one 40×48×40 grid and the same cores.

    python -m benchmarks.peers [--places 3]

A peer's map is cut at the one threshold, as a share of its peak, that gives it the best median Dice over the
places. That uses the truth, which skpd never sees. A quarter of the subjects are held out for R².
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nilearn.decoding import FREMRegressor, SpaceNetRegressor
from nilearn.mass_univariate import permuted_ols
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score

from benchmarks.common import JOBS, Images, brains, dice, soop, table
from skpd_cli import SKPDRegressor
from skpd_cli.simulate.brains import add_noise

SHAPE = (40, 48, 40)
CUTS = np.arange(0.02, 1, 0.02)

Fitted = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray] | None]
"""A map, and a function from images to predictions."""


def methods(cohort: Images) -> dict[str, Callable[[np.ndarray, np.ndarray], Fitted]]:
    inside, affine = cohort.cells.support, cohort.space.affine
    mask = nib.Nifti1Image(inside.astype(np.uint8), affine)

    def as_image(values: np.ndarray) -> nib.Nifti1Image:
        return nib.Nifti1Image(np.moveaxis(values, 0, -1), affine)

    def unmask(values: np.ndarray) -> np.ndarray:
        image = np.zeros(SHAPE)
        image[inside] = np.nan_to_num(values.ravel())
        return image

    def ours(images: np.ndarray, y: np.ndarray) -> Fitted:
        model = SKPDRegressor(block=cohort.block, n_jobs=JOBS).fit(images, y)
        return model.region_mask_, model.predict

    def decoder(model: Any, predicts: bool = True) -> Callable[[np.ndarray, np.ndarray], Fitted]:
        def fit(images: np.ndarray, y: np.ndarray) -> Fitted:
            model.fit(as_image(images), y)
            # nilearn would standardise the test set by its own spread, so scale it as the training set was.
            centre, spread = images[:, inside].mean(axis=0), images[:, inside].std(axis=0, ddof=1)
            weights = np.ravel(model.coef_) / np.where(spread > 0, spread, np.inf)
            if not predicts:  # FREM gives each voxel its whole cluster's weight, which inflates its predictions
                return unmask(np.ravel(model.coef_)), None
            return unmask(np.ravel(model.coef_)), lambda new: (new[:, inside] - centre) @ weights + y.mean()

        return fit

    def univariate(images: np.ndarray, y: np.ndarray) -> Fitted:
        return unmask(permuted_ols(y[:, None], images[:, inside], n_perm=500, n_jobs=JOBS, random_state=0)["t"]), None

    def ridge(images: np.ndarray, y: np.ndarray) -> Fitted:
        model = RidgeCV(np.logspace(-3, 2, 21) * images[:, inside].var(axis=0).sum()).fit(images[:, inside], y)
        return unmask(model.coef_), lambda new: model.predict(new[:, inside])

    return {
        "skpd": ours,
        "SpaceNet, graph-net": decoder(SpaceNetRegressor(penalty="graph-net", mask=mask, n_jobs=JOBS, verbose=0)),
        "SpaceNet, TV-L1": decoder(SpaceNetRegressor(penalty="tv-l1", mask=mask, n_jobs=JOBS, verbose=0)),
        "FREM": decoder(FREMRegressor("ridge", mask=mask, n_jobs=JOBS, cv=10), predicts=False),
        "`permuted_ols`, 500 permutations": univariate,
        "Ridge": ridge,
    }


def compare(cohort: Images, places: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    held = rng.permutation(len(cohort.values)) % 4 == 0
    train, test = cohort.values[~held], cohort.values[held]
    balls = [cohort.plant(rng) for _ in range(places)]
    outcomes = [add_noise(signal, 0.3, rng) for _, signal in balls] + [cohort.outcome] * (cohort.outcome is not None)
    reference = None
    for name, fit in methods(cohort).items():
        maps, r2, seconds = [], [], []
        for y in outcomes:
            start = time.perf_counter()
            image, predict = fit(train, y[~held])
            seconds.append(time.perf_counter() - start)
            maps.append(np.abs(image.astype(float)))
            r2.append(np.nan if predict is None else r2_score(y[held], predict(test)))
        best = max(
            np.median([dice(image > cut * image.max(), truth) for image, (truth, _) in zip(maps, balls, strict=False)])
            for cut in CUTS
        )
        reference = reference or np.median(seconds)
        shown = ["–" if np.isnan(value) else f"{value:.2f}" for value in (np.median(r2[:places]), *r2[places:])]
        yield [name, f"{best:.2f}", *shown, f"{np.median(seconds):.1f}", f"{np.median(seconds) / reference:.1f} ×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--places", type=int, default=3)
    places = parser.parse_args().places
    warnings.simplefilter("ignore")
    table(
        ["Simulated brains, n = 400", "Dice", "Held-out R²", "Seconds", "Against skpd"],
        compare(brains(400, SHAPE), places),
    )
    with tempfile.TemporaryDirectory() as folder:
        header = ["soop, n = 944", "Dice", "Held-out R²", "Held-out R², `nihss`", "Seconds", "Against skpd"]
        table(header, compare(soop(Path(folder), SHAPE), places))


if __name__ == "__main__":
    main()
