"""What the pictures share: a figure that needs no display, and its colours."""

import io

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

BLUE = "#2166ac"
RED = "#b2182b"
GREY = "#666666"
DIVERGING = "RdBu_r"


def new_figure(width: float, height: float, managed: bool = True) -> Figure:
    figure = Figure((width, height), dpi=110, facecolor="white", layout="constrained" if managed else None)
    FigureCanvasAgg(figure)
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 4})
    return buffer.getvalue()
