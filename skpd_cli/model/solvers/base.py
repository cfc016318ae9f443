"""What the procedure needs to know of a model. A new model is a subclass in a file of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skpd_cli.model.grid import Grid
from skpd_cli.model.outcome import Outcome
from skpd_cli.model.settings import Settings
from skpd_cli.model.terms import Solution

FRACTIONS = tuple(float(fraction) for fraction in 0.8 ** np.arange(1, 31))
"""λ as a share of the smallest λ that selects nothing."""


@dataclass(frozen=True)
class Solver(ABC):
    settings: Settings
    linear: ClassVar[bool] = True
    """Linear terms may be rotated and refitted together, and their λ chosen by inner folds."""
    needs_quorum: ClassVar[bool] = False
    """Whether every region rests on the agreement of the grids."""

    @abstractmethod
    def solve(self, grid: Grid, outcome: Outcome, moments: np.ndarray | None, whole_path: bool = False) -> Solution:
        """Fit one grid. `whole_path` asks for the steps past the best λ too.

        `moments` is Σ rᵢ Xᵢ for each cell, r being the residual without images; it is given if `uses_moments`.
        """

    @property
    def uses_moments(self) -> bool:
        """Whether the dictionary has a spectral start."""
        return self.linear and self.settings.dictionary != "flat" and self.settings.dictionary_size > 1

    @property
    def uses_cell_variances(self) -> bool:
        return False

    def lambdas(self, solve: Callable[[], Solution]) -> tuple[float, ...]:
        """The candidates for inner cross-validation, falling; none stands for `FRACTIONS`."""
        return self.settings.lam

    def whole_blocks(self, grids: int) -> bool:
        """Whether regions are the non-zero coefficients, as in the paper, and not a cut from the weights."""
        return False

    def leading_grid(self, solutions: Sequence[Solution]) -> int | None:
        """The grid that predicts far better alone than the mean of all does, if there is one."""
        return None
