"""Scores with the same subjects share their passes over the images. Each still comes out as it would alone."""

from collections.abc import Callable

import numpy as np

from skpd_cli.domain.cells import Cells
from skpd_cli.kronecker.memo import Memo
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.settings import Settings
from skpd_cli.outcomes.designs import StudyDesign

_ROOM = 40  # enough for the kernels and grids of a fit and its five folds


class SharedPasses:
    """One for a command. A score's procedure borrows from that of the score before, if their cells are the same."""

    def __init__(self, several: bool = False) -> None:
        """Unless there are `several` scores, nothing is kept."""
        self.several = several
        self._lender: Procedure | None = None

    def procedure(
        self, load_cells: Callable[[], Cells], settings: Settings, design: StudyDesign, jobs: int
    ) -> Procedure:
        if self._lender is not None and not _is_alike(self._lender, settings, design):
            self._lender = None  # before other cells take up memory
        cells = load_cells()
        if self._lender is not None and _are_equal(self._lender.cells, cells):
            return Procedure(self._lender.cells, settings, design, jobs, shared=self._lender)
        procedure = Procedure(cells, settings, design, jobs)
        if self.several:
            procedure.memo = Memo(_ROOM, folds_too=not cells.is_large)
            self._lender = procedure
        return procedure


def _is_alike(lender: Procedure, settings: Settings, design: StudyDesign) -> bool:
    shape = lender.cells.support.shape
    return (
        settings.block == lender.settings.block
        and settings.grids(shape) == lender.settings.grids(shape)
        and design.paired == lender.design.paired
        and np.array_equal(design.units, lender.design.units)
        and np.array_equal(np.asarray(design.keys), np.asarray(lender.design.keys))
    )


def _are_equal(first: Cells, second: Cells) -> bool:
    return (
        first.cell == second.cell
        and np.array_equal(first.image_support, second.image_support)
        and np.array_equal(first.image_mean, second.image_mean)
        and all(map(np.array_equal, first.pieces, second.pieces))
    )
