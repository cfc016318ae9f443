"""The paper's simulations: white-noise images, and true coefficients drawn here."""

from collections.abc import Sequence

import numpy as np

from skpd_cli.model.rearrange import rearrange

STUDIES = ("circle", "circles", "butterfly", "nonlinear", "random-signs", "colour", "one-ball", "two-balls")
_CIRCLES = (((16, 16), 7), ((48, 80), 13), ((112, 48), 4))


def disc(shape: Sequence[int], centre: Sequence[float], radius: float) -> np.ndarray:
    """A disc or ball, in voxels."""
    return np.asarray(
        sum((axis - at) ** 2 for axis, at in zip(np.indices(shape, sparse=True), centre, strict=True)) <= radius**2
    )


def butterfly() -> np.ndarray:
    """Two pairs of tilted elliptical wings on a thin body."""
    down, across = np.indices((128, 128)) - np.array([61, 67.5])[:, None, None]
    across = np.abs(across)
    shape = (across <= 1.5) & (np.abs(down) <= 11)
    for row, column, long, short, tilt in ((-8, 10, 13, 6.5, -0.8), (9, 7.5, 10, 4.5, 1.0)):
        y, x = down - row, across - column
        along, normal = x * np.cos(tilt) + y * np.sin(tilt), y * np.cos(tilt) - x * np.sin(tilt)
        shape |= (along / long) ** 2 + (normal / short) ** 2 <= 1
    return shape


def true_coefficients(study: str, rng: np.random.Generator) -> np.ndarray:
    if study == "random-signs":
        return disc((64, 64), (24, 40), 6.3) * rng.standard_normal((64, 64))
    if study == "colour":
        return disc((64, 64), (26, 38), 9)[:, :, None] * np.array([1, 0.5, -0.5])
    if study in ("one-ball", "two-balls"):
        # The paper centres them in blocks (3, 3, 3) and (1, 1, 3) of 16 voxels. The second lies outside any
        # brain, where images do not vary, so it is moved one block inward on both axes.
        balls = disc((80, 96, 80), (40, 40, 40), 6)
        return (balls | (disc((80, 96, 80), (24, 24, 40), 4) & (study == "two-balls"))).astype(float)
    if study == "butterfly":
        return butterfly().astype(float)
    circles = [((48, 80), 15)] if study == "circle" else _CIRCLES
    return np.sum([disc((128, 128), centre, radius) for centre, radius in circles], axis=0, dtype=float)


def relu_response(image: np.ndarray, truth: np.ndarray) -> float:
    """Study II: each circle lies in a 32×32 block of its own, and its sum goes through a ReLU."""
    return float(np.maximum(rearrange(image * truth, (32, 32)).sum(axis=1), 0).sum())
