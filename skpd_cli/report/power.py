"""The picture of `skpd power`: how often planted regions were found, and where the cohort is blind."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from skpd_cli.cohort.images.space import Space, resample, resample_nearest
from skpd_cli.inference.power import BLIND
from skpd_cli.report.brain import frame_of
from skpd_cli.report.canvas import GREY, new_figure, png
from skpd_cli.report.slices import Slices
from skpd_cli.run.records.power import PowerRecord

_BOUNDS = (0, BLIND, 0.5, 0.75, 1)
_STYLE: dict[str, Any] = {
    "cmap": ListedColormap(["#bbbbbb", "#a1dab4", "#41b6c4", "#225ea8"]),
    "norm": BoundaryNorm(_BOUNDS, 4),
}
_LEAST_BRAIN = 0.2  # of the template's brightest value


def power_picture(
    record: PowerRecord, sensitivity: np.ndarray, space: Space | None, template: tuple[np.ndarray, Space] | None
) -> bytes:
    """`sensitivity` lies on `space`, unless it is a plain array."""
    figure = new_figure(10, 6.6, managed=False)
    _curves(figure, record)
    if space is None:
        axes = figure.add_axes((0.1, 0.02, 0.7, 0.38))
        axes.set_axis_off()
        drawn = axes.imshow(np.atleast_2d(sensitivity.max(axis=tuple(range(2, sensitivity.ndim)))), **_STYLE)
    else:
        brain, brain_space = template or (1.0 * (sensitivity > 0), space)
        frame = frame_of(brain, brain_space, sensitivity >= BLIND, space)
        inside = resample(brain, brain_space, frame) > _LEAST_BRAIN
        shown = np.maximum(resample_nearest(sensitivity, space, frame), 1e-3 * inside)
        drawn = Slices(figure, (0.02, 0.02, 0.83, 0.38), frame, (-24, -18, 18)).image(shown, **_STYLE)
    figure.text(
        0.02, 0.43, "Where the images vary. In the grey, this cohort is blind, and nothing was planted.", size=11
    )
    bar = figure.add_axes((0.88, 0.06, 0.015, 0.3))
    figure.colorbar(drawn, bar, label="SD / its 99th percentile", format="%.2f", spacing="proportional")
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
