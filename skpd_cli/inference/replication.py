"""Is a region found again in a random half of the cohort?"""

import numpy as np

from skpd_cli.inference.shuffles import NullOutcomes, generator
from skpd_cli.model.procedure import Procedure

HALVES = 20
"""Ten splits, each with both of its halves."""
_OVERLAP = 0.25
"""Of the smaller of the two regions."""
_STREAM = 2


def can_halve(procedure: Procedure) -> bool:
    """A least-squares dictionary may need more subjects than a half has."""
    return procedure.settings.suits(procedure.sample.n // 2, procedure.sample.covariates.shape[1])


def half(nulls: NullOutcomes, index: int) -> np.ndarray:
    """An odd index takes those whom the index before it left out."""
    classes = np.zeros(len(nulls.y)) if nulls.continuous else nulls.y
    return nulls.exchange.half(classes, index % 2, generator(nulls.seed, index // 2, _STREAM))


def found_again(
    procedure: Procedure, y: np.ndarray, members: np.ndarray, labels: np.ndarray, signs: list[int]
) -> list[int]:
    """The labels that a region of the same sign overlaps, when the whole procedure is run on `members` alone."""
    maps = procedure.on(members).run(np.where(members, y, 0), paths=False).maps
    if maps is None:
        return []
    inside = maps.labels > 0
    new, old = maps.labels[inside], labels[inside]
    shared = np.zeros((len(signs) + 1, new.max() + 1))
    np.add.at(shared, (old, new), 1)
    smaller = np.minimum.outer(np.bincount(labels.ravel(), minlength=len(shared)), shared.sum(axis=0))
    alike = np.outer([0, *signs], np.bincount(new, maps.levels[inside])) > 0
    return np.flatnonzero((alike & (shared >= _OVERLAP * smaller)).any(axis=1)).tolist()
