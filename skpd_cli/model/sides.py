"""A region and its mirror image in the other hemisphere.

The two sides of a brain are alike, so a sparse model takes one and is silent about the other. But once a region is
known, its mirror image is one hypothesis named in advance, and owes no correction for a search.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.model.background.diffuse import DiffuseNull
from skpd_cli.model.background.mixed import MixedModel, PreparedSums, Response, Sums
from skpd_cli.model.cells import Cells
from skpd_cli.model.frame import Frame
from skpd_cli.model.influence import hangs_on_few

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


def mirror_tests(
    null: DiffuseNull, frame: Frame | None, labels: np.ndarray, signs: Sequence[int]
) -> list["MirrorTest"]:
    """For each region that lies off the midline."""
    if frame is None or frame.mirror is None or not null.problem.settings.further_regions:
        return []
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
        self.null = null
        self.sides = sides
        self._others = [region for region in range(len(null.signals)) if region != sides.counterpart]
        self._model, self._sampler = null.beside(self._others, sides.near)
        self._far = _prepared(self._model, sides.sign * sides.far)

    def adds(self) -> float:
        """A z, positive if its effect has the region's sign. One or two subjects are no evidence."""
        if hangs_on_few(self.sides.far, self._model.sample):
            return 0.0
        return _z(self._model, self._far, self._model.observed)

    def null_z(self, rng: np.random.Generator) -> float:
        return _z(self._model, self._far, self._model.response(self._sampler(rng)))

    def difference(self) -> float:
        """A z, positive if a voxel of the region has a larger effect than one of the mirror image."""
        sides = self.sides
        model, _ = self.null.beside([other for other in self._others if other != sides.region], sides.near + sides.far)
        return _z(model, _prepared(model, sides.sign * (sides.near - sides.far)), model.observed)


def _prepared(model: MixedModel, signal: np.ndarray) -> PreparedSums:
    unit = (signal / (np.abs(signal).max() or 1)).astype(np.float32)
    return model.prepare(Sums.of(unit[None], model.sample, model.spectrum))


def _z(model: MixedModel, signal: PreparedSums, response: Response) -> float:
    """The signed root of the likelihood ratio statistic."""
    correlations = model.correlations(signal, response)
    sign = np.sign(correlations[0, response.deviances.argmin()])
    return float(sign * np.sqrt(model.gains(correlations, response)[0].clip(0)))
