"""Is a region found again in a random half of the cohort? The share of halves is the column `replication`."""

import numpy as np

from skpd_cli.model.procedure import Procedure
from skpd_cli.model.random_streams import RandomStream

HALVES = 20
"""Ten splits, each with both of its halves."""
_OVERLAP = 0.25
"""Of the smaller of the two regions."""


def can_halve(procedure: Procedure) -> bool:
    """A least-squares dictionary may need more subjects than a half has."""
    return procedure.settings.suits(procedure.sample.n // 2, procedure.design.covariates.shape[1])


def random_half(procedure: Procedure, y: np.ndarray, seed: int, index: int) -> np.ndarray:
    """An odd index takes those whom the index before it left out."""
    split, side = divmod(index, 2)
    return procedure.design.half(procedure.family.classes(y), side, RandomStream.HALVES.generator(seed, split))


def found_again(
    procedure: Procedure, y: np.ndarray, members: np.ndarray, labels: np.ndarray, signs: list[int]
) -> list[int]:
    """The labels that a region of the same sign overlaps, when the whole procedure is run on `members` alone."""
    maps = procedure.trained_on(members).run(np.where(members, y, 0), paths=False).maps
    if maps is None:
        return []
    inside = maps.labels > 0
    new = maps.labels[inside]
    shared = np.zeros((len(signs) + 1, new.max() + 1))
    np.add.at(shared, (labels[inside], new), 1)
    smaller = np.minimum.outer(np.bincount(labels.ravel(), minlength=len(shared)), shared.sum(axis=0))
    same_sign = np.outer([0, *signs], np.bincount(new, maps.levels[inside])) > 0
    return np.flatnonzero((same_sign & (shared >= _OVERLAP * smaller)).any(axis=1)).tolist()
