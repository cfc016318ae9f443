"""Skipping the subjects without a lesion changes no product."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from skpd_cli.domain.products import SparseRows, rows_of


def within_pairs(values):
    return values - values.reshape(len(values), -1, 2).mean(axis=2).repeat(2, axis=1)


@given(st.integers(0, 1000), st.integers(1, 700), st.integers(0, 9), st.sampled_from([np.asarray, within_pairs]))
def test_sparse_rows_give_the_dense_products(seed, count, lesioned, centre):
    rng = np.random.default_rng(seed)
    values = np.zeros((count, 20), np.float32)
    values[:, rng.permutation(20)[:lesioned]] = rng.integers(0, 9, (count, lesioned))
    values -= rng.uniform(0, 2, (count, 1)).astype(np.float32)
    matrix = rng.standard_normal((20, 3), np.float32)
    gains = rng.random(count, np.float32)
    rows = rows_of(values)
    assert isinstance(rows, SparseRows)
    np.testing.assert_allclose(rows.times(matrix), values.astype(float) @ matrix, atol=1e-4)
    np.testing.assert_allclose(rows.times(matrix[:, 0]), values.astype(float) @ matrix[:, 0], atol=1e-4)
    scaled = centre(values.astype(float) * gains[:, None])
    np.testing.assert_allclose(rows.cross_products(gains, centre), scaled.T @ scaled, atol=1e-4 * count)


def test_other_images_are_not_copied():
    assert not isinstance(rows_of(np.random.default_rng(0).random((300, 20), np.float32)), SparseRows)
