"""Dense factorisations whose calls of LAPACK are too small to wake OpenBLAS's threads.

From the sizes below it hands work to them, in QR for every column. On a busy machine each hand-over waits for the
scheduler, and on an idle one the threads go on spinning against XLA's. So on a CPU a matrix of middling size is cut
into pieces below those sizes, which matrix products join. A large one is left whole, since there the threads pay.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.core.numerics import dot
from jaxcone.core.transforms.varying import vary_like

_ORDER, _SIDES, _PANEL = 127, 1023, 8192
"""What one thread takes at most: the order of a Cholesky factor, the entries of right-hand sides, those of a QR."""

_LARGE, _TALL = 320, 1024
"""A matrix with more columns than the first, or a QR with more rows than the second, is left whole."""


def _on_cpu(cut: bool, pieces: Callable[..., Any], whole: Callable[..., Any], *arrays: Array) -> Any:
    return lax.platform_dependent(*arrays, cpu=pieces, default=whole) if cut else whole(*arrays)


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle. Its last entry is NaN unless the matrix is positive definite."""
    whole = partial(lax.linalg.cholesky, symmetrize_input=False)
    return _on_cpu(_ORDER < len(matrix) <= _LARGE, _by_halves, whole, matrix)


def _by_halves(matrix: Array) -> Array:
    if len(matrix) <= _ORDER:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    half = len(matrix) // 2
    first = _by_halves(matrix[:half, :half])
    below = _by_columns(first, matrix[half:, :half].T, transposed=False).T
    last = _by_halves(matrix[half:, half:] - dot(below, below.T))
    return jnp.block([[first, jnp.zeros_like(below.T)], [below, last]])


def divide(root: Array, columns: Array, *, transposed: bool = False) -> Array:
    """The inverse of the lower triangular `root`, or of its transpose, times a matrix."""
    pieces, whole = (partial(way, transposed=transposed) for way in (_by_columns, _at_once))
    return _on_cpu(columns.size > _SIDES and len(root) <= _LARGE, pieces, whole, root, columns)


def _at_once(root: Array, columns: Array, *, transposed: bool) -> Array:
    return lax.linalg.triangular_solve(root, columns, left_side=True, lower=True, transpose_a=transposed)


def _by_columns(root: Array, columns: Array, *, transposed: bool) -> Array:
    (n, count), width = columns.shape, _SIDES // len(root)
    groups = jnp.pad(columns.T, ((0, -count % width), (0, 0))).reshape(-1, width, n)
    return lax.map(lambda group: _at_once(root, group.T, transposed=transposed).T, groups).reshape(-1, n)[:count].T


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin Q and R of a real matrix with at least as many rows as columns."""
    cut = matrix.size > _PANEL and matrix.shape[1] <= _LARGE and len(matrix) <= _TALL
    return _on_cpu(cut, _by_panels, lambda matrix: tuple(jnp.linalg.qr(matrix)), matrix)


def _by_panels(matrix: Array) -> tuple[Array, Array]:
    """Householder's method, with the reflections of a panel of columns joined as I − VTVᵀ."""
    m, n = matrix.shape
    width = min(_PANEL // (m + 31), 31)
    matrix = jnp.pad(matrix, ((0, max(n + -n % width - m, 0)), (0, -n % width)))
    rows = jnp.arange(len(matrix), dtype=jnp.int32)[:, None]

    def reflect(matrix: Array, start: Array) -> tuple[Array, tuple[Array, Array]]:
        panel = jnp.where(rows >= start, lax.dynamic_slice_in_dim(matrix, start, width, 1), 0)
        packed, factors = jnp.linalg.qr(jnp.roll(panel, -start, 0), mode="raw")
        V = jnp.roll(jnp.tril(packed.T, -1) + jnp.eye(panel.shape[0], panel.shape[1], dtype=panel.dtype), start, 0)
        overlaps = factors[:, None] * dot(V.T, V)
        T = lax.linalg.triangular_solve(overlaps, jnp.diag(factors), left_side=True, unit_diagonal=True)
        return matrix - dot(V, dot(T.T, dot(V.T, matrix))), (V, T)

    def undo(Q: Array, reflections: tuple[Array, Array]) -> tuple[Array, None]:
        V, T = reflections
        return Q - dot(V, dot(T, dot(V.T, Q))), None

    R, reflections = lax.scan(reflect, matrix, jnp.arange(0, n, width, dtype=jnp.int32))
    Q, _ = lax.scan(undo, vary_like(jnp.eye(len(matrix), n, dtype=R.dtype), R), reflections, reverse=True)
    return Q[:m], jnp.triu(R[:n, :n])
