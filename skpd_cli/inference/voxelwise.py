"""Family-wise p-values for the voxel-wise map: each draw's largest |t| over the image (Nichols and Holmes 2002)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from skpd_cli.domain.cells import Cells
from skpd_cli.inference.association import correlations, t_of
from skpd_cli.inference.clusters import Excursions
from skpd_cli.inference.p_values import TIE
from skpd_cli.inference.sandwich import Sandwich
from skpd_cli.inference.strips import Strips, Subjects
from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.random_streams import RandomStream

SPAN = 512  # draws that share one pass over the images
_WIDTH = 128  # each product has this many draws, so that a draw's rounding does not depend on how many there are
_SUBJECTS_AT_ONCE = 1024
_VOXELS_AT_ONCE = 2048
_CELL_VALUES_AT_ONCE = 1 << 21


class _Sums(NamedTuple):
    """Over subjects, with the voxels along the last axis."""

    squares: np.ndarray
    along_covariates: np.ndarray
    products: np.ndarray
    sandwich: np.ndarray


def null_outcomes(outcome: Outcome, seed: int, indices: Iterable[int]) -> np.ndarray:
    """(draws, n): the very draws of the global test."""
    sampler = outcome.null_sampler()
    return np.array([sampler(RandomStream.PERMUTATIONS.generator(seed, index)) for index in indices])


def largest_t(
    strips: Strips,
    outcomes: np.ndarray,
    sample: Sample,
    jobs: int = 1,
    sandwich: Sandwich | None = None,
    excursions: Excursions | None = None,
) -> np.ndarray:
    """For each of the (draws, n) outcomes. It reads the images once, and tells the `excursions` what it meets."""
    directions = _directions(outcomes, sample)
    batches = strips.batches(_SUBJECTS_AT_ONCE)

    def largest(planes: slice) -> np.ndarray:
        so_far: dict[int, _Sums] = {}
        maxima = []
        for subjects in batches:
            for k, strip in enumerate(strips.read(subjects, planes, _VOXELS_AT_ONCE)):
                sums = _sums(strip.values, strip.subjects, directions, sample, sandwich)
                for total, earlier in zip(sums, so_far.pop(k, ()), strict=False):
                    total += earlier
                if subjects is batches[-1]:
                    maxima.append(_largest_correlations(sums, sandwich, excursions, strip.voxels))
                else:
                    so_far[k] = sums
        return np.max(maxima, axis=0)

    return t_of(np.max(list(thread_map(largest, strips.slabs, jobs)), axis=0)[: len(outcomes)], sample.dof)


def largest_t_of_cells(
    cells: Cells,
    outcomes: np.ndarray,
    sample: Sample,
    jobs: int = 1,
    sandwich: Sandwich | None = None,
    excursions: Excursions | None = None,
) -> np.ndarray:
    """Where the voxels were not stored."""
    directions = _directions(outcomes, sample)
    places = np.flatnonzero(cells.rows >= 0)

    def largest(rows: np.ndarray) -> np.ndarray:
        sums = _sums_of_rows(cells.values[rows[0] : rows[-1] + 1], directions, sample, sandwich)
        return _largest_correlations(sums, sandwich, excursions, places[rows])

    pieces = np.array_split(np.arange(len(places)), min(1 + cells.values.size // _CELL_VALUES_AT_ONCE, len(places)))
    return t_of(np.max(list(thread_map(largest, pieces, jobs)), axis=0)[: len(outcomes)], sample.dof)


def largest_t_of_rows(
    values: np.ndarray, outcomes: np.ndarray, sample: Sample, sandwich: Sandwich | None = None
) -> np.ndarray:
    """Over a few centred (k, n) signals."""
    largest = _largest_correlations(_sums_of_rows(values, _directions(outcomes, sample), sample, sandwich), sandwich)
    return t_of(largest[: len(outcomes)], sample.dof)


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


def _sums_of_rows(values: np.ndarray, directions: np.ndarray, sample: Sample, sandwich: Sandwich | None) -> _Sums:
    return _sums(sample.design.centre(values).T, slice(None), directions, sample, sandwich)


def _sums(
    values: np.ndarray, subjects: Subjects, directions: np.ndarray, sample: Sample, sandwich: Sandwich | None
) -> _Sums:
    """Of some subjects' centred (subjects, voxels) values."""
    values = sample.weighted(values, subjects)
    squares = np.einsum("nv,nv->v", values, values)
    along_covariates = sample.basis[subjects].T.astype(np.float32) @ values
    further = np.empty(0) if sandwich is None else sandwich.sums(values, subjects).astype(float)
    return _Sums(squares.astype(float), along_covariates.astype(float), directions[:, :, subjects] @ values, further)


def _largest_correlations(
    sums: _Sums, sandwich: Sandwich | None, excursions: Excursions | None = None, places: np.ndarray | None = None
) -> np.ndarray:
    squares, along_covariates, products, further = sums
    factors = np.ones(len(squares)) if sandwich is None else sandwich.shrinkage(further, squares, along_covariates)
    products *= correlations(factors, squares, along_covariates).astype(np.float32)
    sizes = np.abs(products)
    if excursions is not None and places is not None:
        excursions.add(places, products, sizes)
    return np.asarray(sizes.max(axis=2).ravel())
