"""What the rest of the code may ask of a model. A new model is a subclass in a new file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from skpd_cli.kronecker.grid import Grid
from skpd_cli.kronecker.terms import Solution
from skpd_cli.outcomes.families.base import Outcome

if TYPE_CHECKING:
    from skpd_cli.kronecker.settings import Options, Settings

FRACTIONS = tuple(float(fraction) for fraction in 0.8 ** np.arange(1, 31))
"""λ as a share of the smallest λ that selects nothing."""
PATIENCE = 3  # a path ends after so many tries without gain


@dataclass(frozen=True)
class Solver(ABC):
    settings: "Settings"
    title: ClassVar[str]
    tuning_rule: ClassVar[str]  # what chooses λ, as the methods paragraph puts it
    linear: ClassVar[bool] = True  # linear terms may be rotated and stacked, and their λ chosen by BIC or inner folds
    has_posterior: ClassVar[bool] = False  # if so, its candidates are weighed and outlined beside a background
    standardises: ClassVar[bool] = False  # if so, the outcome's direction, units and offset cannot matter to it
    spares_passes: ClassVar[bool] = False  # over the images: in a large cohort, and in permutations
    finds_textures: ClassVar[bool] = False
    needs_quorum: ClassVar[bool] = False  # regions need the grids to agree, so fits to noise end early and are quick
    absolute_lambda: ClassVar[bool] = False
    default_rank: ClassVar[int] = 1
    auto_rank: ClassVar[int] = 3  # the most terms that `rank="auto"` tries

    @abstractmethod
    def solve(self, grid: Grid, outcome: Outcome, moments: np.ndarray | None, whole_path: bool = False) -> Solution:
        """Fit one grid. `whole_path` asks for the points past the best λ too.

        `moments` is Σ rᵢ Xᵢ for each cell, r being the residual without images; it is given if `uses_moments`.
        """

    @staticmethod
    def check(options: "Options") -> None:
        """Refuse options that this solver does not support."""
        return None

    @staticmethod
    def default_shifts(axes: int) -> int:
        """For images with several blocks along so many axes: 16 grids in 2D, and 8 in 3D."""
        return 4 if axes <= 2 else 2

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


def path_down_to(given: Sequence[float], fractions: Sequence[float]) -> list[float]:
    """The `fractions`, falling. With `given` values of λ, those and the fractions on the way to them."""
    return sorted({*given, *(lam for lam in fractions if not given or lam > given[-1])}, reverse=True)
