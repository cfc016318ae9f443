"""skpd beside what a user would pick instead, all on one 40×48×40 grid, each fit on one core.

    python -m benchmarks.peers [--places 5]

For each size of ball, a peer's map is cut at the one threshold, as a share of its peak, that gives it the best median
Dice over the places. That uses the truth, which skpd never sees. A quarter of the subjects are held out for R².
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nilearn.decoding import FREMRegressor, SpaceNetRegressor
from nilearn.mass_univariate import permuted_ols
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score

from benchmarks.common import Images, ixi, soop
from benchmarks.results import publish, resumable
from skpd_cli import SKPDRegressor
from skpd_cli.simulate.brains import add_noise
from skpd_cli.simulate.planting import dice

SHAPE = (40, 48, 40)
RADII = (8, 16)
STREAM = 7003
CUTS = np.arange(0.02, 1, 0.02)

Fitted = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray] | None]
"""A map, and a function from images to predictions."""


def methods(cohort: Images) -> dict[str, Callable[[np.ndarray, np.ndarray], Fitted]]:
    inside = cohort.cells.support
    affine = cohort.space.affine
    mask = nib.Nifti1Image(inside.astype(np.uint8), affine)

    def as_image(values: np.ndarray) -> nib.Nifti1Image:
        return nib.Nifti1Image(np.moveaxis(values, 0, -1), affine)

    def unmask(values: np.ndarray) -> np.ndarray:
        image = np.zeros(SHAPE)
        image[inside] = np.nan_to_num(values.ravel())
        return image

    def ours(images: np.ndarray, y: np.ndarray) -> Fitted:
        model = SKPDRegressor(block=cohort.block).fit(images, y)
        return model.region_mask_, model.predict

    def decoder(model: Any, predicts: bool = True) -> Callable[[np.ndarray, np.ndarray], Fitted]:
        def fit(images: np.ndarray, y: np.ndarray) -> Fitted:
            model.fit(as_image(images), y)
            # nilearn would standardise the test set by its own spread, so scale it as the training set was.
            centre = images[:, inside].mean(axis=0)
            spread = images[:, inside].std(axis=0, ddof=1)
            weights = np.ravel(model.coef_) / np.where(spread > 0, spread, np.inf)
            if not predicts:  # FREM gives each voxel its whole cluster's weight, which inflates its predictions
                return unmask(np.ravel(model.coef_)), None
            return unmask(np.ravel(model.coef_)), lambda new: (new[:, inside] - centre) @ weights + y.mean()

        return fit

    def univariate(images: np.ndarray, y: np.ndarray) -> Fitted:
        return unmask(permuted_ols(y[:, None], images[:, inside], n_perm=500, random_state=0)["t"]), None

    def ridge(images: np.ndarray, y: np.ndarray) -> Fitted:
        model = RidgeCV(np.logspace(-3, 2, 21) * images[:, inside].var(axis=0).sum()).fit(images[:, inside], y)
        return unmask(model.coef_), lambda new: model.predict(new[:, inside])

    return {
        "`skpd`": ours,
        "SpaceNet, graph-net": decoder(SpaceNetRegressor(penalty="graph-net", mask=mask, verbose=0)),
        "SpaceNet, TV-L1": decoder(SpaceNetRegressor(penalty="tv-l1", mask=mask, verbose=0)),
        "FREM": decoder(FREMRegressor("ridge", mask=mask, cv=10), predicts=False),
        "`permuted_ols`, 500 permutations": univariate,
        "Ridge": ridge,
    }


def compare(name: str, cohort: Images, r2: float, places: int) -> list[list[str]]:
    held = np.random.default_rng(STREAM).permutation(len(cohort.values)) % 4 == 0
    train = cohort.values[~held]
    test = cohort.values[held]
    rows = []
    reference = None
    for method, fit in methods(cohort).items():

        def run(place: int, fit: Callable[[np.ndarray, np.ndarray], Fitted] = fit) -> dict[str, Any]:
            rng = np.random.default_rng([STREAM, place])
            truth, signal = cohort.plant(rng, RADII[place % len(RADII)])
            y = add_noise(signal, r2, rng)
            start = time.perf_counter()
            image, predict = fit(train, y[~held])
            seconds = time.perf_counter() - start
            image = np.abs(image.astype(float))
            return {
                "dice": [dice(image > cut * image.max(), truth) for cut in CUTS],
                "r2": None if predict is None else r2_score(y[held], predict(test)),
                "seconds": seconds,
            }

        runs = resumable(f"peers {name} {method}", run, range(places * len(RADII)))
        dices = [np.median([run["dice"] for run in runs[k :: len(RADII)]], axis=0).max() for k in range(len(RADII))]
        accuracy = "–" if runs[0]["r2"] is None else f"{np.median([run['r2'] for run in runs]):.2f}"
        seconds = np.median([run["seconds"] for run in runs])
        reference = reference or seconds
        rows.append([name, method, *(f"{overlap:.2f}" for overlap in dices), accuracy, f"{seconds / reference:.1f} ×"])
        print(*rows[-1], seconds, flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--places", type=int, default=5, help="for each size")
    places = parser.parse_args().places
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        rows = compare("ixi grey", ixi(Path(folder, "grey"), "grey", SHAPE), 0.5, places)
        rows += compare("soop", soop(Path(folder, "soop"), SHAPE), 0.3, places)
    publish("peers", ["Cohort", "Method", *(f"Dice, {mm} mm" for mm in RADII), "Held-out R²", "Time"], rows)


if __name__ == "__main__":
    main()
