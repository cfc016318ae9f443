"""What the pictures share: a figure that needs no display, its colours, and what a painter of maps is asked to do."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from PIL import Image

from skpd_cli.report.maps import GRADIENTS, RegionStyle

BLUE = "#2166ac"
RED = "#b2182b"
GREY = "#666666"
DIVERGING = "RdBu_r"
SIGNED = LinearSegmentedColormap.from_list(
    "signed", list(zip((0, 0.4999, 0.5001, 1), (*GRADIENTS[-1][::-1], *GRADIENTS[1]), strict=True))
)
SCREEN_DPI = 110
PRINT_DPI = 300
PAGE_INCHES = 7.2  # two columns of a journal
NUMBERS: dict[str, Any] = {"size": 8, "weight": "bold", "path_effects": [withStroke(linewidth=2, foreground="white")]}

Box = tuple[float, float, float, float]  # left, bottom, width and height, as shares of a figure


@dataclass(frozen=True)
class Layer:
    """A map on the analysis grid. Values no larger in size than `least` are transparent."""

    values: np.ndarray
    colours: Colormap | str
    low: float
    high: float
    least: float = 1e-6
    label: str = ""  # of its colour bar, if it has one


@dataclass(frozen=True)
class Marked:
    """What is drawn over a layer: the outlines of some masks, and numbers at the places of rows with x, y and z."""

    masks: dict[RegionStyle, np.ndarray] = field(default_factory=dict)
    numbers: dict[int, Any] = field(default_factory=dict)


class Painter(Protocol):
    def heights(self, places: Sequence[Any]) -> tuple[float, float]:
        """In inches, at the page's width: of `cut` through those places, and of `whole`. It is 0 if there is none."""

    def cut(self, figure: Figure, box: Box, layer: Layer, marked: Marked, places: Sequence[Any]) -> None:
        """Views in which each of the `places` can be seen."""

    def whole(self, figure: Figure, box: Box, layer: Layer, marked: Marked) -> None:
        """Views in which all of the layer can be seen."""


def new_figure(width: float, height: float, managed: bool = True) -> Figure:
    figure = Figure((width, height), dpi=SCREEN_DPI, facecolor="white", layout="constrained" if managed else None)
    FigureCanvasAgg(figure)
    return figure


def colour_bar(figure: Figure, box: Box, layer: Layer) -> None:
    scale = ScalarMappable(Normalize(layer.low, layer.high), layer.colours)
    bar = figure.colorbar(scale, figure.add_axes(box), orientation="horizontal")
    bar.ax.tick_params(labelsize=7, length=2)
    bar.ax.text(-0.04, 0.5, layer.label, transform=bar.ax.transAxes, ha="right", va="center", size=8, parse_math=False)


def png(figure: Figure, dpi: int = SCREEN_DPI) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def for_screen(picture: bytes) -> bytes:
    """One that was drawn for print, at half its size."""
    image = Image.open(io.BytesIO(picture))
    if image.info.get("dpi", [0])[0] < PRINT_DPI - 1:
        return picture
    buffer = io.BytesIO()
    image.convert("RGB").reduce(2).save(buffer, "png", compress_level=4)
    return buffer.getvalue()
