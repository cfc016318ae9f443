"""The two products of the bilinear model on one block grid, read straight from the cells."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.domain.cells import Cells
from skpd_cli.kronecker.rearrange import BlockGrid
from skpd_cli.system.parallel import all_at_once

_WORTH_A_THREAD = 1 << 22


class Blocks:
    """R̄ of every subject's image, without a copy: p blocks that vary, of d cells each."""

    def __init__(self, cells: Cells, grid: BlockGrid) -> None:
        rows = grid.rearrange(cells.rows, fill=-1)
        self.cells = cells
        self.grid = grid
        self.index = np.flatnonzero((rows >= 0).any(axis=1))  # where each of the p blocks lies in the whole grid
        self.rows = rows[self.index]
        self.present = self.rows >= 0
        self.sizes = self.present.sum(axis=1)
        self._rows = self.rows.astype(np.intp)
        self.positions = np.stack(np.unravel_index(self.index, grid.counts), axis=1)
        self.p, self.d = self.rows.shape
        self.jobs = 1  # threads for a large product: more than one where there are fewer grids than CPUs

    def project(self, b: np.ndarray, blocks: np.ndarray | slice = slice(None)) -> np.ndarray:
        """R̄(Xᵢ) b for each term: (d, R) -> (R · blocks, n), term after term. One pass a term."""
        parts = [self._combine(self.rows[blocks], column[None, :]) for column in b.T]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def gather(self, a: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """aᵀ R̄(Xᵢ) for each term: (blocks, R) -> (R · d, n). Only those blocks are read."""
        return np.concatenate([self._combine(self.rows[blocks].T, column[None, :]) for column in a.T])

    def read(self, blocks: np.ndarray) -> np.ndarray:
        """The blocks themselves: (blocks, d, n)."""
        return self.cells.values[self.rows[blocks]] * self.present[blocks, :, None]

    def arrange(self, per_cell: np.ndarray) -> np.ndarray:
        """One number a row of the cells -> (p, d)."""
        return np.append(per_cell, per_cell.dtype.type(0)).take(self._rows)

    def box(self, block: int) -> tuple[slice, ...]:
        """Where a block lies in the image of cells."""
        places = zip(self.positions[block].tolist(), self.grid.block, self.grid.offset, strict=True)
        return tuple(slice(max(k * d - offset, 0), (k + 1) * d - offset) for k, d, offset in places)

    @cached_property
    def flat_dictionary(self) -> np.ndarray:
        return np.full((self.d, 1), self.d**-0.5)

    @cached_property
    def flat(self) -> np.ndarray:
        """The regressors of the flat dictionary, which every fold and permutation starts from."""
        return self.project(self.flat_dictionary)

    def _combine(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σₖ weights[k] · values[rows[j, k]] for each j."""
        count = min(rows.size * self.cells.n // _WORTH_A_THREAD, len(rows), self.jobs)
        if count <= 1:
            return self._product(rows, weights)
        return np.concatenate(all_at_once(lambda piece: self._product(piece, weights), np.array_split(rows, count)))

    def _product(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        used = (rows >= 0) & (weights != 0)
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))]).astype(np.int32)
        data = np.broadcast_to(weights.astype(np.float32), rows.shape)[used]
        values = self.cells.values
        return csr_array((data, rows[used], starts), shape=(len(rows), len(values))) @ values
