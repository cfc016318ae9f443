"""Products with some rows of (rows, n) float32 values. In lesion maps they skip the subjects who have nothing there."""

from collections.abc import Callable

import numpy as np

_ROWS_A_BAND = 256
_SAMPLED_BANDS = 4
_MOST_FILLED = 0.5  # of the subjects, in a band; with more, skipping the others does not pay

Centre = Callable[[np.ndarray], np.ndarray]


class Rows:
    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def times(self, matrix: np.ndarray) -> np.ndarray:
        return np.asarray(self.values @ matrix)

    def cross_products(self, gains: np.ndarray | None, centre: Centre) -> np.ndarray:
        """(n, n), once each row is multiplied by its gain and centred as the study design does."""
        values = centre(self.values if gains is None else self.values * gains[:, None])
        return np.asarray(values.T @ values)


class SparseRows(Rows):
    """Each row is its floor, plus what a few subjects have above that."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(values)
        self.floors = values.min(axis=1)
        bands = [slice(start, start + _ROWS_A_BAND) for start in range(0, len(values), _ROWS_A_BAND)]
        filled = [_filled(values[band]) for band in bands]
        self.bands = [
            (band, subjects, values[band].take(subjects, axis=1) - self.floors[band, None])
            for band, subjects in zip(bands, filled, strict=True)
        ]

    def times(self, matrix: np.ndarray) -> np.ndarray:
        product = np.concatenate([above @ matrix[subjects] for _, subjects, above in self.bands])
        product += np.multiply.outer(self.floors, matrix.sum(axis=0))
        return product

    def cross_products(self, gains: np.ndarray | None, centre: Centre) -> np.ndarray:
        n = self.values.shape[1]
        gains = np.ones_like(self.floors) if gains is None else gains
        floors = gains * self.floors
        products = np.zeros((n, n))
        with_floors = np.full(n, np.square(floors, dtype=float).sum() / 2)
        for band, subjects, above in self.bands:
            scaled = above * gains[band, None]
            products[np.ix_(subjects, subjects)] += scaled.T @ scaled
            with_floors[subjects] += floors[band] @ scaled
        products += np.add.outer(with_floors, with_floors)
        return centre(centre(products).T)


def rows_of(values: np.ndarray) -> Rows:
    starts = np.linspace(0, len(values), _SAMPLED_BANDS * bool(len(values)), endpoint=False).astype(int)
    filled = [len(_filled(values[start : start + _ROWS_A_BAND])) for start in starts]
    return SparseRows(values) if filled and np.mean(filled) < _MOST_FILLED * values.shape[1] else Rows(values)


def _filled(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero((values != values.min(axis=1, keepdims=True)).any(axis=0))
