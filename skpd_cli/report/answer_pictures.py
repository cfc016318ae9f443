"""Pictures of the named signals, and of the effects in each level of `--by`."""

from collections.abc import Sequence
from itertools import groupby
from textwrap import shorten

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from skpd_cli.report.answers import leading_differences, signal_title
from skpd_cli.report.canvas import GREY, PRINT_DPI, new_figure, png
from skpd_cli.run.questions import Answers, DifferenceRow

_MOST_ROWS = 80
_ROW_INCHES = 0.24


def forest(answers: Answers) -> bytes | None:
    """Each region's effect in each level, with its 95% interval."""
    rows = leading_differences(answers)
    groups = [list(some) for _, some in groupby(rows, lambda row: row.region)]
    groups = [some for some in groups if any(row.effect is not None for row in some)]
    if not groups:
        return None
    groups = groups[: max(1, _MOST_ROWS // (len(groups[0]) + 1))]
    figure = new_figure(9, 0.9 + _ROW_INCHES * sum(len(some) + 1 for some in groups))
    _forest(figure, answers, groups)
    return png(figure, PRINT_DPI)


def _forest(figure: Figure, answers: Answers, groups: Sequence[Sequence[DifferenceRow]]) -> None:
    axes = figure.subplots()
    no_effect = float(answers.fit.family.effect(np.zeros(1))[0])
    axes.axvline(no_effect, color=GREY, linewidth=0.8)
    labels = []
    for rows in groups:
        p = rows[0].p_difference
        title = signal_title(rows[0].region)
        labels.append(shorten(title[0].upper() + title[1:], 50) + ("" if p is None else f": p_difference = {p:.3g}"))
        for k, row in enumerate(rows):
            _interval(axes, row, len(labels), f"C{k % 10}")
            labels.append(f"{row.level[:30]} (n = {row.n:,})")
    axes.set_yticks(range(len(labels)), labels, parse_math=False, size=9)
    for label in axes.get_yticklabels()[:: len(groups[0]) + 1]:
        label.set_fontweight("bold")
    axes.set(ylim=(len(labels) - 0.4, -0.6), xscale="log" if no_effect else "linear")
    axes.set_xlabel(f"{answers.fit.words.effect_heading} for one SD", parse_math=False)
    if no_effect:
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)


def _interval(axes: Axes, row: DifferenceRow, place: int, colour: str) -> None:
    if row.effect is None or row.effect_low is None or row.effect_high is None:
        axes.text(0.01, place, "n/a", transform=axes.get_yaxis_transform(), va="center", size=9, color=GREY)
        return
    axes.plot([row.effect_low, row.effect_high], [place, place], color=colour, linewidth=1.5)
    axes.plot(row.effect, place, "o", color=colour, markersize=5)
