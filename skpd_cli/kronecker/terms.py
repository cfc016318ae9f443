"""What every solver returns: the terms Σ aᵣ bᵣᵀ of one grid, and the path that led to them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from skpd_cli.kronecker.blocks import Blocks

ACTIVATIONS = {
    "identity": lambda values: values,
    "relu": lambda values: np.maximum(values, 0),
    "sigmoid": lambda values: 0.5 * np.tanh(values / 2),  # centred at zero; the intercept takes the half
}


@dataclass(frozen=True)
class Terms:
    """`a` is (selected blocks, R) and `b` is (d, R). Linear terms have no `bias`."""

    blocks: np.ndarray
    a: np.ndarray
    b: np.ndarray
    bias: np.ndarray | None = None  # (selected blocks, R): it centres each block before the activation

    @classmethod
    def empty(cls, d: int) -> "Terms":
        return cls(np.empty(0, int), np.empty((0, 0)), np.empty((d, 0)))

    @classmethod
    def from_columns(cls, columns: np.ndarray, weights: np.ndarray, p: int, b: np.ndarray) -> "Terms":
        """From the weights of some rising columns of `Blocks.project(b)`. Terms with no weight are dropped."""
        if b.shape[1] == 1 and columns.size:
            return cls(columns, weights[:, None], b)
        blocks, block = np.unique(columns % p, return_inverse=True)
        used, term = np.unique(columns // p, return_inverse=True)
        a = np.zeros((len(blocks), len(used)))
        a[block, term] = weights
        return cls(blocks, a, b[:, used])

    @property
    def rank(self) -> int:
        return self.a.shape[1]

    def orthonormal(self) -> "Terms":
        """The same a bᵀ with orthonormal a, in order of falling ‖b‖; dependent terms are merged."""
        if not self.rank:
            return self
        left, values, right = np.linalg.svd(self.a, full_matrices=False)
        kept = values > 1e-8 * values[0]
        a = left @ right if kept.sum() == self.rank else left[:, kept]
        b = self.b @ (self.a.T @ a)
        order = np.argsort(-np.linalg.norm(b, axis=0), kind="stable")
        signs = np.where(b.sum(axis=0) < 0, -1, 1)
        return Terms(self.blocks, (a * signs)[:, order], (b * signs)[:, order])

    def thresholded(self, level: float) -> "Terms":
        """Zero the entries of each unit-norm a that are at most `level` (the paper's §6.3)."""
        a = np.where(np.abs(self.a) > level * np.linalg.norm(self.a, axis=0), self.a, 0)
        rows, used = a.any(axis=1), a.any(axis=0)
        bias = None if self.bias is None else self.bias[rows][:, used]
        return Terms(self.blocks[rows], a[rows][:, used], self.b[:, used], bias)

    def scaled(self, factors: np.ndarray) -> "Terms":
        """Multiply each block's weights."""
        return replace(self, a=self.a * factors[:, None])

    def times(self, factor: float) -> "Terms":
        """Multiply the model. Linear terms keep their orthonormal A."""
        if self.bias is None:
            return replace(self, a=self.a * np.sign(factor), b=self.b * abs(factor))
        return replace(self, a=self.a * factor)

    def contributions(self, blocks: Blocks, activation: str = "identity") -> np.ndarray:
        """What each selected block adds to each subject's linear predictor: (selected blocks, n)."""
        n = blocks.cells.n
        if not self.rank:
            return np.empty((0, n))
        responses = blocks.project(self.b, self.blocks).reshape(self.rank, -1, n)
        if self.bias is not None:
            responses = ACTIVATIONS[activation](responses + self.bias.T[:, :, None])
        return np.einsum("kr,rkn->kn", self.a, responses)


@dataclass(frozen=True)
class PathPoint:
    """One λ of a path, and its criterion (lower is better)."""

    lam: float
    terms: Terms
    criterion: float


def blocks_reached(path: Sequence[PathPoint], *further: np.ndarray) -> np.ndarray:
    """The blocks that any point of the path selected, and those of `further`, in order."""
    return np.unique(np.concatenate([*further, *(point.terms.blocks for point in path)]))


@dataclass(frozen=True)
class Solution:
    terms: Terms
    lam: float
    path: list[PathPoint]
    unconverged: list[str] = field(default_factory=list)  # a phrase for each loop that ran out of iterations
    held_errors: np.ndarray | None = None  # the prediction errors on validation subjects, where the solver keeps some
    dictionary_cost: float = 0.0  # the deviance that the criterion charged for the dictionary's shape
