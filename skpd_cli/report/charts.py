"""Charts of the evidence: the outcome, held-out predictions, the tuning path and the null distribution."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from skpd_cli.inference.p_values import interval
from skpd_cli.kronecker.settings import Settings
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.sample import Sample
from skpd_cli.report.canvas import BLUE, GREY, PAGE_INCHES, PRINT_DPI, RED, new_figure, png
from skpd_cli.report.maps import CANDIDATE, SPECIFIC, RegionStyle, kind_of
from skpd_cli.run.records.derived import PermutationRecord, RegionRow, RegionTest
from skpd_cli.run.records.fit import FitRecord

_BARS = "#b8c2cc"
_MOST_PANELS = 12
_MOST_MARKS = 8
_IN_A_BIN = 25  # subjects, at the least
_MOST_BARS = 50  # a score of more values is binned
Rows = Sequence[Mapping[str, str]]


def _chart(width: float = 5.6, height: float = 4) -> tuple[Figure, Axes]:
    """A managed layout would take longer than the drawing."""
    figure = new_figure(width, height, managed=False)
    figure.subplots_adjust(0.85 / width, 0.55 / height, 1 - 0.15 / width, 1 - 0.1 / height)
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def outcome(y: np.ndarray, residuals: np.ndarray, fit: FitRecord) -> bytes:
    """The score's distribution, and the working model's residuals against normal quantiles."""
    figure = new_figure(9, 3.2, managed=False)
    figure.subplots_adjust(0.08, 0.17, 0.98, 0.96, wspace=0.25)
    left, right = figure.subplots(1, 2)
    levels, counts = np.unique(y, return_counts=True)
    if len(levels) <= _MOST_BARS:
        left.bar(levels, counts, max(0.9 * np.diff(levels).min(), np.ptp(levels) / 200), color=BLUE)
    else:
        left.hist(y, 30, color=BLUE)
    left.set_xlabel(fit.outcome[:40], parse_math=False)
    left.set_ylabel("Scans" if fit.paired else "Subjects")
    quantiles = ndtri((np.arange(len(y)) + 0.5) / len(y))
    right.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    right.scatter(quantiles, np.sort(residuals) / (residuals.std() or 1), s=8, color=BLUE, linewidths=0)
    scale = {"none": "", "ranks": " of the normal scores", "log": " of the logarithm"}[fit.transform]
    right.set(xlabel="Normal quantile", ylabel=f"Residual{scale}, in SDs")
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    return png(figure)


def heldout(rows: Rows, classes: Sequence[str] | None, has_covariates: bool) -> bytes:
    """Of the fullest model."""
    names = "outcome", "both" if "both" in rows[0] else "prediction", "covariates_only"
    y, predicted, baseline = (np.array([float(row[name]) for row in rows]) for name in names)
    if classes:
        return _of_classes(y, predicted, baseline if has_covariates else None, classes[1])
    figure, axes = _chart(3.8, 3.2)
    axes.scatter(predicted, y, s=8, color=BLUE, alpha=min(0.7, 20 / np.sqrt(len(y))), linewidths=0)
    axes.axline((y.mean(), y.mean()), slope=1, color=GREY, linewidth=0.8)
    axes.set(xlabel="Held-out prediction", ylabel="Outcome")
    return png(figure, PRINT_DPI)


def _of_classes(y: np.ndarray, predicted: np.ndarray, baseline: np.ndarray | None, name: str) -> bytes:
    """The ROC curve, and the calibration in bins of equal size."""
    from sklearn.metrics import roc_curve

    figure = new_figure(PAGE_INCHES, 3.4, managed=False)
    figure.subplots_adjust(0.09, 0.15, 0.98, 0.91, wspace=0.3)
    roc, calibration = figure.subplots(1, 2)
    y = y > y.min()
    roc.plot(*roc_curve(y, predicted)[:2], color=BLUE, label="With the images")
    if baseline is not None:
        roc.plot(*roc_curve(y, baseline)[:2], color=GREY, linestyle="dashed", label="Covariates alone")
        roc.legend(frameon=False, loc="lower right")
    roc.set(title="ROC", xlabel="1 − specificity", ylabel="Sensitivity")
    bins = np.array_split(np.argsort(predicted, kind="stable"), np.clip(len(y) // _IN_A_BIN, 2, 10))
    shares = np.array([y[members].mean() for members in bins])
    bounds = np.array([interval(int(y[members].sum()), len(members)) for members in bins]).T
    means = [predicted[members].mean() for members in bins]
    calibration.errorbar(means, shares, np.abs(bounds - shares), color=BLUE, marker="o", markersize=4, elinewidth=0.7)
    calibration.set(title="Calibration", xlabel="Held-out probability")
    calibration.set_ylabel(f"Share that is {name[:25]}", parse_math=False)
    for axes in (roc, calibration):
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.6, linestyle="dotted")
        axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
        axes.spines[["top", "right"]].set_visible(False)
    return png(figure, PRINT_DPI)


def effects(
    regions: Sequence[RegionRow], means: np.ndarray, y: np.ndarray, design: StudyDesign, fit: FitRecord
) -> bytes:
    """Each region's mean against the outcome, given the `design`'s covariates and the other regions."""
    shown = regions[:_MOST_PANELS]
    columns = min(len(regions), 3)
    rows = -(-len(shown) // columns)
    width = max(2.6 * columns, 4)
    height = 2.5 * rows
    figure = new_figure(width, height, managed=False)  # a managed layout takes longer than the drawing
    figure.subplots_adjust(0.9 / width, 0.55 / height, 1 - 0.15 / width, 1 - 0.3 / height, wspace=0.3, hspace=0.55)
    style: dict[str, Any] = {"s": 8, "alpha": min(0.7, 15 / np.sqrt(len(y))), "linewidths": 0}
    adjusted = ", within subjects" if fit.paired else ", adjusted" if design.covariates.size or len(means) > 1 else ""
    for k, row in enumerate(shown):
        axes = figure.add_subplot(rows, columns, k + 1)
        axes.spines[["top", "right"]].set_visible(False)
        kind = kind_of(row)
        colour = RED if row.sign > 0 else BLUE
        others = np.delete(means, row.region - 1, axis=0)
        sample = Sample(design.with_covariates(np.hstack([design.covariates, others.T])))
        x = sample.whiten(means[row.region - 1]) + means[row.region - 1].mean()
        if fit.classes:
            axes.scatter(x, y + np.random.default_rng(0).uniform(-0.2, 0.2, len(y)), color=colour, **style)
            axes.set_yticks([0, 1], fit.classes, parse_math=False)
            for code in (0, 1):
                axes.plot([x[y == code].mean()] * 2, [code - 0.3, code + 0.3], color="black", linestyle=kind.line)
        else:
            outcome = sample.whiten(y) + y.mean()
            ends = np.array([x.min(), x.max()])
            slope = np.cov(x, outcome)[0, 1] / (x.var(ddof=1) or 1)
            axes.scatter(x, outcome, color=colour, **style)
            axes.plot(ends, y.mean() + slope * (ends - x.mean()), color="black", linestyle=kind.line, linewidth=1)
        axes.set_title(f"Region {row.region}, {kind.name}", size=10, color=kind.colour)
        axes.set_xlabel(f"Its mean{adjusted}")
        if k % columns == 0:
            axes.set_ylabel(fit.outcome[:40] + ("" if fit.classes else adjusted), parse_math=False)
    return png(figure, PRINT_DPI)


def tuning(rows: Rows, settings: Settings) -> bytes:
    table = np.array([[float(row[name]) for name in ("grid", "lambda", "criterion", "chosen")] for row in rows])
    figure, axes = _chart()
    for grid in np.unique(table[:, 0]):
        axes.plot(*table[table[:, 0] == grid, 1:3].T, color=BLUE, alpha=0.6, linewidth=1, marker=".", markersize=3)
    chosen = table[table[:, 3] == 1]
    axes.scatter(chosen[:, 1], chosen[:, 2], color=RED, s=24, zorder=3)
    by_bic = settings.criterion == "bic" and settings.solver.linear
    axes.set(
        xscale="log" if table[:, 1].min() > 0 else "linear",
        xlabel="λ" if settings.solver.absolute_lambda else "λ, as a share of the λ that selects nothing",
        ylabel="BIC, less the empty model's" if by_bic else "Held-out loss / the empty model's",
    )
    axes.invert_xaxis()
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "2357" else "")
    return png(figure)


def null_distribution(permutation: PermutationRecord) -> bytes:
    figure, axes = _chart()
    axes.hist(permutation.null_max, 30, color=_BARS)
    _mark_regions(axes, permutation, [row.statistic for row in permutation.regions])
    if not permutation.regions:
        _mark(axes, permutation.statistic, "best block", CANDIDATE, 0)
    axes.set(xlabel="Largest statistic of each permutation", ylabel="Permutations")
    return png(figure)


def specific_null(permutation: PermutationRecord, fit: FitRecord) -> bytes:
    """Most draws give no evidence at all, so the counts are on a log scale."""
    figure, axes = _chart()
    null = permutation.null_specific or []
    statistics = [region.specific_statistic or 0.0 for region in fit.regions]
    axes.hist(null, 30, range=(0, max(1, *null, *statistics)), color=_BARS, log=True)
    _mark_regions(axes, permutation, statistics)
    axes.set(xlabel="Log odds of the likeliest place (0 if under even)", ylabel="Permutations", ylim=(0.7, None))
    axes.yaxis.set_major_formatter("{x:g}")
    return png(figure)


def _mark_regions(axes: Axes, permutation: PermutationRecord, statistics: Sequence[float]) -> None:
    """Regions with one statistic share a line."""
    sharing: dict[float, list[RegionTest]] = {}
    for row, statistic in zip(permutation.regions[:_MOST_MARKS], statistics, strict=False):
        sharing.setdefault(statistic, []).append(row)
    for k, (statistic, rows) in enumerate(sharing.items()):
        name = f"region{'s' * (len(rows) > 1)} {', '.join(str(row.region) for row in rows)}"
        _mark(axes, statistic, name, SPECIFIC if all(map(permutation.is_specific, rows)) else CANDIDATE, k)


def _mark(axes: Axes, value: float, name: str, kind: RegionStyle, turn: int) -> None:
    upright: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "top", "size": 9}
    axes.axvline(value, color=kind.colour, linestyle=kind.line, linewidth=1)
    axes.text(
        value, 0.98 - 0.22 * (turn % 4), f"{name} ", color=kind.colour, transform=axes.get_xaxis_transform(), **upright
    )
