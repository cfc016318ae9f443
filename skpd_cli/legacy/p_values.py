"""The p-values of formats 1 to 3: a backward elimination, and a gate to each region's mirror image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.inference.p_values import p_value

_USUAL_LEVEL = 0.05
_LUCK = 4.0  # what taking the stronger side and fitting its outline add to the z² of the sides' difference


@dataclass(frozen=True)
class Elimination:
    """One round of the backward elimination: the weakest region left, counted from 0, and its statistic."""

    region: int
    statistic: float


@dataclass(frozen=True)
class Mirror:
    """The evidence on the other side of one region. Regions are counted from 0."""

    region: int
    counterpart: int | None  # the region that lies there
    adds: float  # the z of the mirror image beside the region
    difference: float  # the z of the region's effect less the mirror image's


@dataclass(frozen=True)
class Observed:
    """The statistics of a fit: each region's, and those of the test of specificity."""

    regions: list[float]
    eliminations: list[Elimination]
    mirrors: Sequence[Mirror] = ()
    guards_rounds: bool = False  # whether a round counts double unless the last, with no other region, bears it out


@dataclass(frozen=True)
class PValues:
    """The dictionaries go by region, counted from 0."""

    p_fwe: list[float]
    p_specific: dict[int, float]  # none without that test
    p_mirror: dict[int, float]  # that its other side adds nothing
    p_sides: dict[int, float]  # that its other side has as large an effect

    @classmethod
    def of(
        cls,
        observed: Observed,
        null: Sequence[float],
        specific_nulls: Sequence[Sequence[float]],
        mirror_nulls: Sequence[Sequence[float]] = (),
    ) -> "PValues":
        """`specific_nulls` has a null distribution for each round of the elimination, `mirror_nulls` for each mirror.

        The elimination would end at the first significant round, and keep all the regions left. So a region gets the
        least p of the rounds up to the one that removes it. That is never under its `p_fwe`: the verdicts are nested.

        A region also passes either test if one that passes it has its mirror image there, and that image adds.
        Nothing is said of the other side of a region that is not specific itself.
        """
        mirrors = observed.mirrors
        sizes = np.abs(mirror_nulls)
        p_alone = [p_value(mirror.adds, row) for mirror, row in zip(mirrors, sizes, strict=True)]
        p_fwe = _passed_on([p_value(statistic, null) for statistic in observed.regions], mirrors, p_alone)
        searched = [1.0] * len(observed.eliminations)
        least = 1.0
        for weakest, p in zip(observed.eliminations, _p_of_rounds(observed, specific_nulls), strict=True):
            least = min(least, p)
            searched[weakest.region] = max(least, p_fwe[weakest.region])
        p_adds = [p_value(m.adds, sizes[_family(m, mirrors, searched)].max(axis=0)) for m in mirrors]
        passed_on = _passed_on(searched, mirrors, p_adds)
        p_specific = {k: max(p, p_fwe[k]) for k, p in enumerate(passed_on)}
        p_mirror = {}
        p_sides = {}
        for mirror, p, row in zip(mirrors, p_adds, sizes, strict=True):
            adds = p if mirror.counterpart is None else min(p, p_specific[mirror.counterpart])
            p_mirror[mirror.region] = max(adds, p_specific[mirror.region])
            p_sides[mirror.region] = max(_p_sides(mirror.difference, row), p_specific[mirror.region])
        return cls(p_fwe, p_specific, p_mirror, p_sides)


def other_side(p_mirror: float, p_sides: float, alpha: float) -> str:
    if p_mirror <= alpha:
        return "adds"
    return "smaller" if p_sides <= alpha else "undecided"


def _p_of_rounds(observed: Observed, nulls: Sequence[Sequence[float]]) -> list[float]:
    """Each round is one more chance for a diffuse signal to pass. Two classes need a guard against that."""
    p = [p_value(weakest.statistic, null) for weakest, null in zip(observed.eliminations, nulls, strict=True)]
    return [min(2 * each, max(each, p[-1])) for each in p] if observed.guards_rounds else p


def _passed_on(p: list[float], mirrors: Sequence[Mirror], p_adds: Sequence[float]) -> list[float]:
    """Gatekeeping: a mirror image is tested only once its region has passed."""
    passed = list(p)
    for mirror, adds in zip(mirrors, p_adds, strict=True):
        if mirror.counterpart is not None:
            passed[mirror.counterpart] = min(passed[mirror.counterpart], max(p[mirror.region], adds))
    return passed


def _family(mirror: Mirror, mirrors: Sequence[Mirror], p_specific: Sequence[float]) -> list[bool]:
    """The mirror images that are tested along with one: those of specific regions whose other side is still open."""
    level = max(p_specific[mirror.region], _USUAL_LEVEL)
    passed = {region for region, p in enumerate(p_specific) if p <= level}
    return [other is mirror or (other.region in passed and other.counterpart not in passed) for other in mirrors]


def _p_sides(z: float, null: np.ndarray) -> float:
    """The region is the luckier side, and its outline was fitted: z² is charged for that. Where the design widens the
    `null` distribution of the mirror image's z, this z is scaled alike.
    """
    from scipy.special import chdtrc

    inflation = max(float(np.square(null).mean()), 1) if null.size else 1
    return float(chdtrc(1, max(max(z, 0) ** 2 / inflation - _LUCK, 0)))
