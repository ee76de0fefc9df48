"""Factorisations in pieces, against NumPy."""

import jax
import numpy as np
import pytest

from jaxcone.linalg import serial


@pytest.mark.parametrize("shape", [(200, 70), (130, 130)])
def test_qr_by_panels_also_with_dependent_and_zero_columns(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    matrix[:, 5], matrix[:, 40] = 0, matrix[:, 1]
    Q, R = jax.jit(serial.qr)(matrix)
    assert Q.shape == shape and not np.tril(R, -1).any()
    np.testing.assert_allclose(Q @ R, matrix, atol=1e-13)
    np.testing.assert_allclose(Q.T @ Q, np.eye(shape[1]), atol=1e-13)


def test_cholesky_by_halves_reads_the_lower_triangle_and_fails_on_an_indefinite_matrix():
    rows = np.random.default_rng(0).normal(size=(259, 300))
    matrix, factor = rows @ rows.T, jax.jit(serial.cholesky)
    root = factor(np.tril(matrix))
    np.testing.assert_allclose(root, np.linalg.cholesky(matrix), atol=1e-11)
    np.testing.assert_allclose(root.T @ serial.divide(root, rows[:, :10], transposed=True), rows[:, :10], atol=1e-11)
    for index in (0, 258):
        assert np.isnan(factor(matrix - 1e3 * np.diag(np.arange(259) == index))[-1, -1])
