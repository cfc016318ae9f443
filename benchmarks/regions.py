"""Regions over all kinds of truth: their extent, their probabilities, which are specific; and the background.

    python -m benchmarks.regions [--runs 200] [--stream 7001]

The method's constants were chosen on stream 1.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import RidgeCV

from benchmarks.common import Images, dice, ixi, soop
from benchmarks.results import publish, resumable
from benchmarks.truths import KINDS, draw
from skpd_cli.inference.crossval import cross_validate, scores
from skpd_cli.inference.exchange import Exchange
from skpd_cli.inference.permutation import BATCH, exceedances
from skpd_cli.inference.specificity import NullScan, all_windows, eliminate
from skpd_cli.model.background.mixed import Scores
from skpd_cli.model.extent.maps import Extents, find_extents
from skpd_cli.model.procedure import Procedure

DRAWS, ALLOWED = 79, 3
"""p ≤ 0.05 means at most 3 of 79 draws as extreme."""
SPLITS, STREAM = 5, 7001
TWO_CLASSES = ("12 mm ball", "Global", "Patchy")

Run = dict[str, Any]


@dataclass
class Tester:
    """Both tests at 0.05. `p_fwe` has one null distribution for the cohort, since every outcome's noise is normal."""

    procedure: Procedure
    name: str

    def __post_init__(self) -> None:
        self.windows = all_windows(self.procedure)
        for grid in self.procedure.grids:
            grid.contrast_gain  # noqa: B018 (made before the workers fork)
        self.threshold = np.quantile(resumable(f"null {self.name}", self._noise, range(100)), 0.95)

    def outcome(self, y: np.ndarray) -> np.ndarray:
        """Of two classes, the highest quarter are the cases."""
        return y if self.procedure.settings.family == "gaussian" else 1.0 * (y > np.quantile(y, 0.75))

    def _noise(self, seed: int) -> float:
        noise = np.random.default_rng([5, seed]).standard_normal(self.procedure.sample.n)
        return self.procedure.run(self.outcome(noise)).statistic

    def significant(self, extents: Extents) -> set[int]:
        return {label for label, region in enumerate(extents.regions, 1) if region.statistic > self.threshold}

    def specific(self, y: np.ndarray, extents: Extents, seed: int) -> set[int]:
        significant = self.significant(extents)
        return significant and significant & specific_regions(self.procedure, self.windows, y, extents, seed)


def specific_regions(procedure: Procedure, windows: Scores, y: np.ndarray, extents: Extents, seed: int) -> set[int]:
    """The answer of the full test. Each step stops drawing once that is certain."""
    steps = eliminate(procedure, y, extents.labels, extents.scores) if extents.regions else []
    order = [step.region for step in steps]
    for k, step in enumerate(steps):
        scan, count = NullScan(procedure, windows, y, extents.scores[order[k + 1 :]]), 0
        for start in range(0, DRAWS, BATCH):
            null = scan.maxima(Exchange(np.zeros(len(y))), seed, range(start, min(start + BATCH, DRAWS)))
            if (count := count + exceedances(step.statistic, null)) > ALLOWED:
                break
        else:
            return {region + 1 for region in order[k:]}
    return set()


def one_run(images: Images, tester: Tester, kind: str, r2: float, stream: int, run: int) -> Run:
    truth, y = draw(images, kind, r2, stream, run)
    y, true = tester.outcome(y), truth.mask(images.space.shape)
    result = tester.procedure.run(y)
    extents = find_extents(tester.procedure, y, result, images.space.voxel_sizes)
    hits, specific = truth.hits(extents.labels), tester.specific(y, extents, run)
    record: Run = {
        "false_significant": bool(tester.significant(extents).difference(*hits)),
        "false_specific": bool(specific.difference(*hits)),
        "specific": [bool(specific & own) for own in hits],
    }
    if truth.parts:
        assert extents.probability is not None
        shown = extents.probability > 0.01
        fifths = np.minimum(5 * extents.probability[shown], 4).astype(int)
        alone = [(extents.regions[min(own) - 1], part) for own, part in zip(hits, truth.parts, strict=True) if own]
        record |= {
            "dice": dice(extents.labels > 0, true),
            "dice_blocks": dice(images.mask(result), true),
            "fifths": [np.bincount(fifths, weights, 5) for weights in (None, extents.probability[shown], true[shown])],
            "covered": [own.voxels_interval[0] <= part.sum() <= own.voxels_interval[1] for own, part in alone],
        }
    return record


def share(runs: list[Run], key: str) -> str:
    values = np.hstack([run.get(key, []) for run in runs])
    return f"{values.mean():.1%}" if values.size else "–"


def median(runs: list[Run], key: str) -> str:
    return f"{np.median([run[key] for run in runs]):.2f}" if key in runs[0] else "–"


def summary(runs: list[Run]) -> list[str]:
    shares = [share(runs, key) for key in ("covered", "specific", "false_specific", "false_significant")]
    return [median(runs, "dice"), median(runs, "dice_blocks"), *shares]


def fifths(runs: list[Run]) -> list[str]:
    count, given, true = np.sum([run["fifths"] for run in runs if "fifths" in run], axis=0)
    return [f"{p:.2f} → {t:.2f}" for p, t in zip(given / count, true / count, strict=True)]


def held_out(images: Images, name: str) -> list[str]:
    """Means over the splits. The ridge has all the cells, and its strength by leave-one-out inside each fold."""
    y, cells, shared = images.outcome, images.cells.values.T, images.procedure()
    gram = (cells @ cells.T).astype(float)
    values, vectors = np.linalg.eigh(gram)
    coordinates = vectors * np.sqrt(np.maximum(values, 0) / gram.diagonal().mean())  # the same ridge, in n columns
    shared.background.kernels  # noqa: B018 (made before the workers fork)

    def split(seed: int) -> list[float]:
        procedure = images.procedure(seed=seed)
        procedure.background = shared.background
        held, errors = cross_validate(procedure, y, 5), 0.0
        for fold in range(5):
            test = held.folds == fold
            ridge = RidgeCV(np.logspace(-3, 4, 29)).fit(coordinates[~test], y[~test])
            errors += np.square(y[test] - ridge.predict(coordinates[test])).sum()
        own = scores(held, y, "gaussian")
        ridge_r2 = 1 - errors / np.square(y - held.baseline).sum()
        return [own["cv_r2"], own["cv_r2_background"], own["cv_r2_both"], ridge_r2]

    results = np.array(resumable(f"held-out {name}", split, range(SPLITS)))
    gains = results[:, 2] - results[:, 3]
    return [*(f"{mean:.3f}" for mean in results.mean(axis=0)), f"{gains.min():+.3f} to {gains.max():+.3f}"]


def cohorts(folder: Path) -> Iterator[tuple[str, Images, float, str]]:
    """Each with the share of the outcome that the truth explains, and its real outcome's name."""
    yield "soop", soop(folder / "soop"), 0.3, "`nihss`"
    yield "ixi grey", ixi(folder / "grey", "grey"), 0.5, "age"
    yield "ixi T1", ixi(folder / "t1", "t1"), 0.5, "age"


def planted(images: Images, tester: Tester, kind: str, r2: float, stream: int, runs: int) -> list[Run]:
    name = f"regions {tester.name} {kind} {stream}"
    return resumable(name, lambda run: one_run(images, tester, kind, r2, stream, run), range(runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--stream", type=int, default=STREAM)
    arguments = parser.parse_args()
    rows, classes, chances, accuracy = [], [], [], []
    with tempfile.TemporaryDirectory() as folder:
        for name, images, r2, outcome in cohorts(Path(folder)):
            accuracy.append([f"{name}, {outcome}", *held_out(images, name)])
            tester, every = Tester(images.procedure(), name), []
            for kind in KINDS:
                every += (runs := planted(images, tester, kind, r2, arguments.stream, arguments.runs))
                rows.append([name, kind, *summary(runs)])
                print(*rows[-1], flush=True)
            chances.append([name, *fifths(every)])
            if name != "ixi T1":
                tester = Tester(images.procedure(family="binomial"), f"{name} classes")
                for kind in TWO_CLASSES:
                    runs = planted(images, tester, kind, r2 + 0.2, arguments.stream, arguments.runs // 5)
                    classes.append([name, kind, *summary(runs)])
                    print(*classes[-1], flush=True)
    header = ["Cohort", "Truth", "Dice", "Dice of the blocks", "Volume in its interval", "True region specific"]
    header += ["A false region specific", "A false region past `p_fwe`"]
    publish("regions", header, rows)
    publish("regions-classes", header, classes)
    publish("probability", ["Cohort", "Under 0.2", "0.2 to 0.4", "0.4 to 0.6", "0.6 to 0.8", "Over 0.8"], chances)
    publish("background", ["Outcome", "Regions", "Background", "Both", "Ridge", "Both, less the ridge"], accuracy)


if __name__ == "__main__":
    main()
