"""The paper's simulations: our medians beside its own.

python -m benchmarks.paper [--seeds 20] [--studies NAME…] [--picture docs/images/study1.png]
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import brains, shared_data
from benchmarks.results import publish, resumable
from skpd_cli import NonlinearSKPDRegressor, SKPDRegressor
from skpd_cli.inference.analysis import Analysis
from skpd_cli.report.canvas import DIVERGING, new_figure, png
from skpd_cli.simulate.studies import STUDIES, relu_response

# Wu and Feng's Table 1. (FPR, TPR, RMSE) for one term and for R terms, and the least RMSE of any method.
PAPER = {
    ("circle", 500, 1): ((2.3, 98.7, 9.4), (1.8, 96.7, 10.0), 6.3),
    ("circle", 500, 3): ((2.3, 98.0, 9.5), (1.9, 96.7, 10.1), 6.1),
    ("circle", 1000, 1): ((2.6, 100, 8.7), (2.6, 100, 7.2), 6.1),
    ("circle", 1000, 3): ((2.6, 100, 8.8), (2.8, 100, 7.4), 6.0),
    ("circles", 500, 1): ((4.1, 93.8, 14.4), (3.5, 91.7, 15.4), 7.6),
    ("circles", 500, 3): ((4.0, 93.8, 14.4), (3.5, 91.1, 15.9), 7.6),
    ("circles", 1000, 1): ((4.1, 96.8, 13.3), (5.0, 98.4, 10.1), 8.4),
    ("circles", 1000, 3): ((4.0, 96.7, 13.3), (5.5, 98.4, 10.4), 8.5),
    ("butterfly", 500, 1): ((3.1, 95.1, 12.6), (3.0, 94.4, 14.0), 11.6),
    ("butterfly", 500, 3): ((3.3, 95.1, 12.7), (3.0, 94.7, 14.1), 11.7),
    ("butterfly", 1000, 1): ((3.4, 97.5, 11.7), (3.5, 98.4, 10.6), 10.6),
    ("butterfly", 1000, 3): ((3.3, 97.5, 11.7), (3.6, 98.4, 10.8), 10.8),
}
MODELS = {
    "paper, one term": partial(SKPDRegressor, preset="paper"),
    "paper, R terms": partial(SKPDRegressor, preset="paper", rank="auto"),
    "default": SKPDRegressor,
}


def signal(name: str) -> np.ndarray:
    return np.load(shared_data() / "paper_signals" / f"{name}.npy")


def rates(found: np.ndarray, truth: np.ndarray) -> list[float]:
    return [100 * found[truth == 0].mean(), 100 * found[truth != 0].mean()]


def linear_fits(truth: np.ndarray, n: int, sigma: float, seed: int, names: list[str]) -> list[SKPDRegressor]:
    rng = np.random.default_rng([n, int(sigma), seed])
    images = rng.standard_normal((n, *truth.shape), np.float32)
    y = np.tensordot(images, truth) + sigma * rng.standard_normal(n)
    return [MODELS[name]().fit(images, y) for name in names]


def figures(truth: np.ndarray, n: int, sigma: float, names: list[str], seed: int) -> list[list[float]]:
    fits = linear_fits(truth, n, sigma, seed, names)
    return [[*rates(fit.region_mask_, truth), 100 * np.sqrt(np.mean((fit.coef_ - truth) ** 2))] for fit in fits]


def listed(values: list[float]) -> str:
    return ", ".join(f"{value:.1f}" for value in values)


def medians(cell: tuple[str, int, int], model: str, seeds: range) -> str:
    work = partial(figures, signal(cell[0]), *cell[1:], [model])
    return listed(np.median(resumable(f"study one {cell} {model}", work, seeds), axis=0)[0])


def default(seeds: range) -> None:
    rows = [[*cell, PAPER[cell][2], medians(cell, "default", seeds)] for cell in PAPER]
    publish("paper-default", ["Signal", "n", "σ", "The paper's best RMSE", "Our default"], rows)


def preset(seeds: range) -> None:
    rows = [
        [
            *cell,
            listed(one),
            medians(cell, "paper, one term", seeds),
            listed(many),
            medians(cell, "paper, R terms", seeds),
        ]
        for cell, (one, many, _) in PAPER.items()
    ]
    publish("paper-preset", ["Signal", "n", "σ", "Paper, one term", "Ours", "Paper, R terms", "Ours"], rows)


def study_two(seeds: range) -> None:
    truth = signal("circles")

    def run(seed: int) -> list[list[float]]:
        rng = np.random.default_rng([2, seed])
        images = rng.standard_normal((1200, 128, 128), np.float32)
        y = np.array([relu_response(image, truth) for image in images]) + rng.standard_normal(1200)
        fits = [
            model.fit(images[:1000], y[:1000])
            for model in (NonlinearSKPDRegressor(), NonlinearSKPDRegressor(preset="paper"), SKPDRegressor())
        ]
        return [
            [*rates(fit.region_mask_, truth), np.sqrt(np.mean((fit.predict(images[1000:]) - y[1000:]) ** 2))]
            for fit in fits
        ]

    ours = np.median(resumable("study two", run, seeds), axis=0)
    names = ["`--activation relu`", "`--activation relu --preset paper`", "Default (linear)"]
    publish(
        "paper-nonlinear",
        ["Model", "FPR, TPR, prediction error"],
        [["Paper, nonlinear", "7.0, 84.1, 14.9"], *zip(names, map(listed, ours), strict=True)],
    )


def random_signs(seeds: range) -> None:
    def run(seed: int) -> list[float]:
        return figures(STUDIES["random-signs"].coefficients(np.random.default_rng(seed)), 1000, 1, ["default"], seed)[0]

    ours = np.median(resumable("random signs", run, seeds), axis=0)
    publish("paper-signs", ["Model", "FPR, TPR, RMSE"], [["Paper", "6.3, 100.0, 3.3"], ["Default", listed(ours)]])


def balls(seeds: range) -> None:
    """As in the paper, the images stay and the noise is drawn anew."""
    cohort = brains(1500)
    procedure = cohort.shared_procedure()
    rows = []
    for study, theirs in (("one-ball", "3.2, 100.0"), ("two-balls", "3.7, 85.2")):
        truth = STUDIES[study].coefficients(np.random.default_rng(0))
        total = cohort.values[:, truth != 0].sum(axis=1, dtype=float)

        def run(seed: int, truth: np.ndarray = truth, total: np.ndarray = total) -> list[float]:
            y = total + 3 * np.random.default_rng(seed).standard_normal(1500)
            return rates(Analysis.fit(procedure, y, cohort.domain).findings.maps.labels > 0, truth)

        rows.append([study, theirs, "{:.2f}, {:.1f}".format(*np.median(resumable(study, run, seeds), axis=0))])
    publish("paper-balls", ["Signal", "Paper's best FPR, TPR", "Default"], rows)


def draw(path: Path) -> None:
    """On the shapes that `skpd simulate` draws."""
    figure = new_figure(9, 7)
    for row, name in zip(figure.subplots(3, 4), ("circle", "circles", "butterfly"), strict=True):
        truth = STUDIES[name].coefficients(np.random.default_rng(0))
        images = [truth, *(fit.coef_ for fit in linear_fits(truth, 1000, 1, 0, list(MODELS)))]
        for axes, image, title in zip(row, images, ["truth", *MODELS], strict=True):
            axes.imshow(image, cmap=DIVERGING, vmin=-1.3, vmax=1.3, interpolation="nearest")
            axes.set(title=title if name == "circle" else "", xticks=[], yticks=[])
    path.write_bytes(png(figure))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--picture", type=Path)
    studies = {study.__name__: study for study in (default, random_signs, balls, study_two, preset)}
    parser.add_argument("--studies", nargs="+", choices=studies, default=studies)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The solver did not converge")  # the paper's algorithm has a fixed length
    for name in arguments.studies:
        studies[name](range(arguments.seeds))
    if arguments.picture:
        draw(arguments.picture)


if __name__ == "__main__":
    main()
