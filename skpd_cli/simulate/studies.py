"""The studies that `skpd simulate` offers: their sizes, their images and their true coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.kronecker.rearrange import rearrange

PAPER_VOLUME = (80, 96, 80)
_CIRCLES = (((16, 16), 7), ((48, 80), 13), ((112, 48), 4))
# The paper centres the balls in blocks (3, 3, 3) and (1, 1, 3) of 16 voxels. The second lies outside any
# brain, where images do not vary, so it is moved one block inward on both axes.
_BALLS = (((40, 40, 40), 6), ((24, 24, 40), 4))


def disc(shape: Sequence[int], centre: Sequence[float], radius: float) -> np.ndarray:
    """A disc or ball, in voxels."""
    offsets = [axis - at for axis, at in zip(np.indices(shape, sparse=True), centre, strict=True)]
    return np.asarray(sum(offset**2 for offset in offsets) <= radius**2)


def _discs(shape: Sequence[int], *discs: tuple[Sequence[float], float]) -> np.ndarray:
    return np.sum([disc(shape, centre, radius) for centre, radius in discs], axis=0, dtype=float)


def butterfly() -> np.ndarray:
    """Two pairs of tilted elliptical wings on a thin body."""
    down, across = np.indices((128, 128)) - np.array([61, 67.5])[:, None, None]
    across = np.abs(across)
    shape = (across <= 1.5) & (np.abs(down) <= 11)
    for row, column, long, short, tilt in ((-8, 10, 13, 6.5, -0.8), (9, 7.5, 10, 4.5, 1.0)):
        along = (across - column) * np.cos(tilt) + (down - row) * np.sin(tilt)
        normal = (down - row) * np.cos(tilt) - (across - column) * np.sin(tilt)
        shape |= (along / long) ** 2 + (normal / short) ** 2 <= 1
    return shape


def relu_response(image: np.ndarray, truth: np.ndarray) -> float:
    """Study II: each circle lies in a separate 32×32 block, and its sum goes through a ReLU."""
    return float(np.maximum(rearrange(image * truth, (32, 32)).sum(axis=1), 0).sum())


@dataclass(frozen=True)
class SimulatedStudy:
    coefficients: Callable[[np.random.Generator], np.ndarray] | None  # None: a ball or disc that the user places
    n: int = 1000
    sigma: float = 1
    on_brains: bool = False  # or else on white noise
    on_surface: bool = False  # or on cortices
    response: Callable[[np.ndarray, np.ndarray], float] = np.vdot  # the signal, from an image and the coefficients
    score: str = "outcome"
    about: str = "The outcome depends on the voxels inside `true_mask` only."


_ABOUT_TMT = "`tmt` rises with age, and as the intensity inside `true_mask` falls."
STUDIES = {
    "brains": SimulatedStudy(None, n=240, on_brains=True, score="tmt", about=_ABOUT_TMT),
    "surface": SimulatedStudy(
        None, n=240, on_surface=True, score="tmt", about=_ABOUT_TMT.replace("intensity", "thickness")
    ),
    "circle": SimulatedStudy(lambda _: _discs((128, 128), ((48, 80), 15))),
    "circles": SimulatedStudy(lambda _: _discs((128, 128), *_CIRCLES)),
    "butterfly": SimulatedStudy(lambda _: butterfly().astype(float)),
    "nonlinear": SimulatedStudy(lambda _: _discs((128, 128), *_CIRCLES), response=relu_response),
    "random-signs": SimulatedStudy(lambda rng: disc((64, 64), (24, 40), 6.3) * rng.standard_normal((64, 64))),
    "colour": SimulatedStudy(lambda _: disc((64, 64), (26, 38), 9)[:, :, None] * np.array([1, 0.5, -0.5])),
    "one-ball": SimulatedStudy(lambda _: _discs(PAPER_VOLUME, _BALLS[0]), n=1500, sigma=3, on_brains=True),
    "two-balls": SimulatedStudy(lambda _: _discs(PAPER_VOLUME, *_BALLS), n=1500, sigma=3, on_brains=True),
}
