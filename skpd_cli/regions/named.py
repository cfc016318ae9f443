"""Signals that were named in advance, in the posterior: their chances, and the sets of those that are alike."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.regions.outlines import EVEN, Outline
from skpd_cli.regions.posterior import Posterior
from skpd_cli.regions.shapes import ALIKE

_COVERAGE = 0.97  # of the draws that have any of the signals that are alike, a set accounts for this share


@dataclass(frozen=True)
class SignalSet:
    """Signals of which one matters, with the chance of its `outline`. The likeliest comes first."""

    members: list[int]
    outline: Outline


def outline_of(posterior: Posterior, members: list[int]) -> Outline:
    """Some signals as one. As a region does, it counts only the draws in which it has its usual sign."""
    group = np.isin(posterior.signal_of, members)
    sizes = posterior.joint.named.std(axis=1)[posterior.signal_of[group]]
    slopes = np.bincount(posterior.draw_of[group], posterior.slopes[group] * sizes, len(posterior.draws))
    sign = 1 if np.sign(slopes).sum() >= 0 else -1
    return Outline(np.empty(0, int), group, sign * slopes > 0, sign, peak=-1)


def find_sets(posterior: Posterior) -> list[SignalSet]:
    """Credible sets, as in fine mapping (Wang et al. 2020). Only those that are likelier there than not."""
    values = posterior.joint.named
    singles = [outline_of(posterior, [k]) for k in range(len(values))]
    if not singles:
        return []
    alike = np.atleast_2d(np.corrcoef(posterior.coordinates.sample.whiten(values))) >= ALIKE
    free = [k for k in np.argsort([-single.chance for single in singles], kind="stable").tolist() if singles[k].chance]
    sets = []
    while free:
        lead = free[0]
        rivals = [k for k in free if alike[lead][k] and singles[k].sign == singles[lead].sign]
        members = _fewest_covering({k: singles[k].present for k in rivals})
        outline = outline_of(posterior, members)
        if outline.chance > EVEN:
            sets.append(SignalSet(members, outline))
        free = [k for k in free if k not in (members if outline.chance > EVEN else [lead])]
    return sets


def named_disagreement(posterior: Posterior) -> float:
    """The most that two halves of the chains differ in a signal's chance."""
    halves = [np.split(outline_of(posterior, [k]).present, 2) for k in range(len(posterior.joint.named))]
    return max((abs(float(first.mean() - second.mean())) for first, second in halves), default=0.0)


def _fewest_covering(present: dict[int, np.ndarray]) -> list[int]:
    """Each in turn is the signal that is in the most draws that have none of the earlier ones."""
    uncovered = np.any(list(present.values()), axis=0)
    spare = (1 - _COVERAGE) * uncovered.sum()
    members = []
    while uncovered.sum() > spare:
        gains = {k: int((draws & uncovered).sum()) for k, draws in present.items()}
        members.append(max(gains, key=gains.__getitem__))
        uncovered &= ~present[members[-1]]
    return members
