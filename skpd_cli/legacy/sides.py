"""A region and its mirror image in the other hemisphere.

The two sides of a brain are alike, so a sparse model takes one and is silent about the other. But once a region is
known, its mirror image is one hypothesis named in advance, and owes no correction for a search.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.domain.cells import Cells
from skpd_cli.legacy.diffuse import DiffuseNull
from skpd_cli.legacy.frame import Frame
from skpd_cli.legacy.mixed import MixedModel, PreparedSums, Response, Sums

_MIDLINE = 0.2  # a region that shares more of itself with its mirror image has no other side
_COUNTERPART = 0.25  # of the smaller of the two: a region that overlaps a mirror image by so much lies there


@dataclass(frozen=True)
class Sides:
    """Regions are counted from 0. `near` and `far` are each subject's sums over the region and its mirror image."""

    region: int
    counterpart: int | None  # the region of the same sign that lies at the mirror image, if one does
    sign: int
    near: np.ndarray
    far: np.ndarray


def mirror_tests(null: DiffuseNull, frame: Frame, labels: np.ndarray, signs: Sequence[int]) -> list["MirrorTest"]:
    """For each region that lies off the midline."""
    return [MirrorTest(null, sides) for sides in _sides_of(null.problem.cells, frame, labels, signs)]


def _sides_of(cells: Cells, frame: Frame, labels: np.ndarray, signs: Sequence[int]) -> list[Sides]:
    sizes = np.bincount(labels[labels > 0] - 1, minlength=len(signs))
    found = []
    for region, sign in enumerate(signs):
        inside = labels == region + 1
        mirrored = frame.mirrored(inside)
        overlaps = np.bincount(labels[labels > 0] - 1, mirrored[labels > 0], len(signs))
        if overlaps[region] > _MIDLINE * sizes[region]:
            continue
        shares = overlaps / np.minimum(sizes, sizes[region]) * np.equal(signs, sign)
        counterpart = int(shares.argmax()) if shares.max() >= _COUNTERPART else None
        found.append(Sides(region, counterpart, sign, cells.sum_over(inside), cells.sum_over(mirrored * ~inside)))
    return found


class MirrorTest:
    """Does the mirror image add to the null model of specificity with all the regions, except one that lies there?"""

    def __init__(self, null: DiffuseNull, sides: Sides) -> None:
        others = [region for region in range(len(null.signals)) if region != sides.counterpart]
        self._model, self._sampler = null.beside(others, sides.near)
        self._far = _prepared(self._model, sides.sign * sides.far)

    def null_z(self, rng: np.random.Generator) -> float:
        return _z(self._model, self._far, self._model.response(self._sampler(rng)))


def _prepared(model: MixedModel, signal: np.ndarray) -> PreparedSums:
    unit = (signal / (np.abs(signal).max() or 1)).astype(np.float32)
    return model.prepare(Sums.of(unit[None], model.sample, model.spectrum))


def _z(model: MixedModel, signal: PreparedSums, response: Response) -> float:
    """The signed root of the likelihood ratio statistic."""
    correlations = model.correlations(signal, response)
    sign = np.sign(correlations[0, response.deviances.argmin()])
    return float(sign * np.sqrt(model.gains(correlations, response)[0].clip(0)))
