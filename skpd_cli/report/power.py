"""The picture of `skpd power`: how often planted regions were found, and where the cohort is blind."""

from itertools import groupby

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from skpd_cli.inference.power import BLIND
from skpd_cli.report.canvas import GREY, Layer, Marked, Painter, colour_bar, new_figure, png
from skpd_cli.run.records.power import PowerRecord

_STEPS = 12
_SHARES = (np.arange(_STEPS) + 0.5) / _STEPS
_COLOURS = ListedColormap(
    np.array(["#f3d9a4", "#a1dab4", "#41b6c4", "#225ea8"])[np.searchsorted([BLIND, 0.5, 0.75], _SHARES)]
)


def power_picture(record: PowerRecord, sensitivity: np.ndarray, painter: Painter | None) -> bytes:
    figure = new_figure(10, 6.6, managed=False)
    _curves(figure, record)
    layer = Layer(sensitivity, _COLOURS, 0, 1, label="SD / its 99th percentile")
    if painter is None:
        axes = figure.add_axes((0.1, 0.08, 0.8, 0.33))
        axes.set_axis_off()
        axes.imshow(np.atleast_2d(sensitivity.max(axis=tuple(range(2, sensitivity.ndim)))), _COLOURS, vmin=0, vmax=1)
    else:
        painter.cut(figure, (0, 0.08, 1, 0.34), layer, Marked(), ())
    figure.text(
        0.02,
        0.44,
        "Where the images vary. In the beige and the grey this cohort is blind: nothing was planted.",
        size=11,
    )
    colour_bar(figure, (0.7, 0.04, 0.25, 0.015), layer)
    return png(figure)


def _curves(figure: Figure, record: PowerRecord) -> None:
    titles = {"found": "Found and specific", "dice": "Dice overlap", "false": "A false region"}
    panels = figure.subplots(1, 3, gridspec_kw={"left": 0.06, "right": 0.99, "bottom": 0.58, "top": 0.95})
    rows = sorted(record.rows, key=lambda row: (row.n, row.radius, row.r2))
    curves = [(key, list(some)) for key, some in groupby(rows, lambda row: (row.n, row.radius))]
    widest = max(row.r2 for row in rows) or 0.1
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        for k, ((n, radius), some) in enumerate(curves):
            value, low, high = (np.array([getattr(row, name + end) for row in some]) for end in ("", "_low", "_high"))
            r2 = np.array([row.r2 for row in some]) + 0.008 * widest * (k - (len(curves) - 1) / 2)
            label = f"n = {n:,}, radius {radius:g} {record.unit}"
            axes.errorbar(r2, value, [value - low, high - value], marker="o", markersize=4, elinewidth=0.8, label=label)
        axes.set(
            title=title, xlabel="R² of the planted region", xlim=(-0.04 * widest, 1.1 * widest), ylim=(-0.03, 1.03)
        )
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].axhline(0.8, color=GREY, linewidth=0.8, linestyle="dotted")
    panels[2].axhline(record.alpha, color=GREY, linewidth=0.8, linestyle="dotted")
    panels[2].legend(frameon=False, fontsize=8)
