"""Family-wise p-values for the voxel-wise map: each draw's largest |t| over the image (Nichols and Holmes 2002)."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from skpd_cli.inference.association import centre_within, correlations, t_of
from skpd_cli.inference.p_values import TIE
from skpd_cli.model.cells import Cells, Images
from skpd_cli.model.families.base import Outcome
from skpd_cli.model.random_streams import RandomStream
from skpd_cli.model.sample import Sample
from skpd_cli.system.parallel import thread_map

SPAN = 512  # draws that share one pass over the images
_WIDTH = 128  # each product has this many draws, so that a draw's rounding does not depend on how many there are
_VOXELS_AT_ONCE = 1 << 15  # with a disk to read from, each subject's part of a slab must be long
_UNITS_AT_ONCE = 256
_CELL_VALUES_AT_ONCE = 1 << 21

Part = tuple[np.ndarray | slice, np.ndarray]  # some subjects, and their centred (subjects, voxels) values


def null_outcomes(outcome: Outcome, seed: int, indices: Iterable[int]) -> np.ndarray:
    """(draws, n): the very draws of the global test."""
    sampler = outcome.null_sampler()
    return np.array([sampler(RandomStream.PERMUTATIONS.generator(seed, index)) for index in indices])


def largest_t(
    images: Images, centre: np.ndarray, support: np.ndarray, outcomes: np.ndarray, sample: Sample, jobs: int = 1
) -> np.ndarray:
    """For each of the (draws, n) outcomes, over the `support` of (n, *shape) images. It reads them once.

    The `centre` is taken out only to spare rounding. Zeros will do for lesion maps, whose empty parts are then skipped.
    """
    directions = _directions(outcomes, sample)
    design = sample.design
    depth = max(1, _VOXELS_AT_ONCE // support[0].size)

    def parts(planes: slice) -> Iterator[Part]:
        voxels = np.flatnonzero(support[planes])
        offsets = centre[planes].ravel()[voxels].astype(np.float32)
        for subjects in _batches(sample):
            values = images[subjects, planes]
            values = values.reshape(len(values), -1)
            rows = np.arange(design.n)[subjects]
            if not design.paired and not offsets.any():
                filled = values.any(axis=1)
                rows = rows[filled]
                values = values[filled]
            values = values.take(voxels, axis=1) - offsets
            yield rows, centre_within(values, design.units[rows]) if design.paired else values

    slabs = [slice(top, top + depth) for top in range(0, len(support), depth) if support[top : top + depth].any()]
    maxima = thread_map(lambda planes: _largest_correlations(parts(planes), directions, sample), slabs, jobs)
    return t_of(np.max(list(maxima), axis=0)[: len(outcomes)], sample.dof)


def largest_t_of_cells(cells: Cells, outcomes: np.ndarray, sample: Sample, jobs: int = 1) -> np.ndarray:
    """Where the voxels were not stored."""
    directions = _directions(outcomes, sample)

    def largest(piece: np.ndarray) -> np.ndarray:
        return _largest_correlations([(slice(None), sample.design.centre(piece).T)], directions, sample)

    pieces = np.array_split(cells.values, min(1 + cells.values.size // _CELL_VALUES_AT_ONCE, len(cells.values)))
    return t_of(np.max(list(thread_map(largest, pieces, jobs)), axis=0)[: len(outcomes)], sample.dof)


def corrected_p(t: np.ndarray, null: Sequence[float]) -> np.ndarray:
    """Two-sided. The map and the draws are summed in different orders, so ties are allowed more rounding."""
    reached = len(null) - np.searchsorted(np.sort(null), np.abs(t) * (1 - 100 * TIE))
    return (1 + reached) / (1 + len(null))


def _directions(outcomes: np.ndarray, sample: Sample) -> np.ndarray:
    """(products, width, n): the outcomes without the covariates, of length 1, and zeros to fill the last product."""
    residuals = sample.whiten(outcomes)
    residuals /= np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-300)
    return np.pad(residuals.astype(np.float32), [(0, -len(outcomes) % _WIDTH), (0, 0)]).reshape(
        -1, _WIDTH, outcomes.shape[1]
    )


def _batches(sample: Sample) -> list[np.ndarray | slice]:
    """Paired scans are read with the others of their subject."""
    design = sample.design
    if not design.paired:
        return [slice(first, first + _UNITS_AT_ONCE) for first in range(0, design.n, _UNITS_AT_ONCE)]
    batch = design.units // (_UNITS_AT_ONCE // 2)
    return [np.flatnonzero(batch == k) for k in range(batch.max() + 1)]


def _largest_correlations(parts: Iterable[Part], directions: np.ndarray, sample: Sample) -> np.ndarray:
    basis = sample.basis.T.astype(np.float32)
    totals: list[np.ndarray] = []
    for subjects, values in parts:
        squares = np.einsum("nv,nv->v", values, values).astype(float)
        sums = [squares, (basis[:, subjects] @ values).astype(float), directions[:, :, subjects] @ values]
        for total, more in zip(totals, sums, strict=False):
            total += more
        totals = totals or sums
    squares, along_covariates, products = totals
    products *= correlations(np.ones(len(squares)), squares, along_covariates).astype(np.float32)
    return np.abs(products, out=products).max(axis=2).ravel()
