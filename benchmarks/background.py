"""Held-out accuracy on real scores: the regions, the background, both, and a ridge on all cells.

python -m benchmarks.background
"""

import tempfile
from pathlib import Path

import numpy as np
from sklearn.linear_model import RidgeCV

from benchmarks.common import Images, ixi, smoothed, soop
from benchmarks.results import publish, resumable
from skpd_cli.inference.crossval import cross_validate

SPLITS = 4


def held_out(images: Images, name: str) -> list[str]:
    """Means over the splits. The ridge has all the cells or vertices, and is tuned by leave-one-out in each fold."""
    y = images.outcome
    cells = images.cells.values.T if images.mesh is None else images.values - images.cells.image_mean
    gram = (cells @ cells.T).astype(float)
    values, vectors = np.linalg.eigh(gram)
    coordinates = vectors * np.sqrt(np.maximum(values, 0) / gram.diagonal().mean())  # the same ridge, in n columns
    images.procedure().background.kernels  # noqa: B018 (made before the workers fork)

    def split(seed: int) -> list[float]:
        procedure = images.procedure(seed=seed)
        held = cross_validate(procedure, y, 5)
        errors = 0.0
        for fold in range(5):
            test = held.folds == fold
            ridge = RidgeCV(np.logspace(-3, 4, 29)).fit(coordinates[~test], y[~test])
            errors += np.square(y[test] - ridge.predict(coordinates[test])).sum()
        accuracy = held.accuracies(y, procedure.family)
        ridge_r2 = 1 - errors / np.square(y - held.baseline).sum()
        return [accuracy["cv_r2"], accuracy["cv_r2_background"], accuracy["cv_r2_both"], ridge_r2]

    results = np.array(resumable(f"held-out {name}", split, range(SPLITS)))
    gains = results[:, 2] - results[:, 3]
    return [*(f"{mean:.3f}" for mean in results.mean(axis=0)), f"{gains.min():+.3f} to {gains.max():+.3f}"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        grey = ixi(Path(folder, "grey"), "grey")
        studies = {
            "soop, `nihss`": soop(Path(folder, "soop")),
            "ixi grey, age": grey,
            "ixi smoothed, age": smoothed(grey),
        }
        rows = [[name, *held_out(images, name)] for name, images in studies.items()]
    publish("background", ["Outcome", "SKPD", "Background", "Both", "Ridge", "Both, less the ridge"], rows)


if __name__ == "__main__":
    main()
