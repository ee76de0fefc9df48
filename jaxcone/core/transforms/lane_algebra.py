"""Small dense linear algebra on instances that lie along the last axis, where a library call for each would cost more.

Every array here has that axis, unless its docstring says otherwise.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.core.compiler import entry_at, fold, stored

LARGEST_FACTOR = 16
"""Beyond this order LAPACK is faster, one instance at a time."""


def _count(length: int, step: Any, first: Array) -> Array:
    carry = lax.while_loop(lambda c: c[0] < length, lambda c: (c[0] + 1, step(*c)), (jnp.int32(0), first))
    return carry[1]


def product(left: Array, right: Array, axes: tuple[int, int]) -> Array:
    """The contraction of one axis of each, with the other axes of `left` before those of `right`."""
    left, right = jnp.moveaxis(left, axes[0], 0), jnp.moveaxis(right, axes[1], 0)
    own = left.ndim - 1
    terms = jnp.expand_dims(left, range(own, own + right.ndim - 2)) * jnp.expand_dims(right, range(1, own))
    return stored(fold(lax.add, 0, terms))


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle. As from LAPACK, it is NaN unless the matrix is positive definite."""
    rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))

    def eliminate(k: Array, upper: Array) -> Array:
        row = entry_at(upper, k)
        row = stored(row * lax.rsqrt(entry_at(row, k))[None])
        return jnp.where(rows == k, row[None], jnp.where(rows > k, upper - row[:, None] * row[None], upper))

    upper = _count(len(matrix), eliminate, matrix.swapaxes(0, 1))
    return jnp.where(rows >= columns, jnp.where(upper[-1:, -1:] > 0, upper.swapaxes(0, 1), jnp.nan), 0)


def triangular_solve(matrix: Array, sides: Array, *, lower: bool, transposed: bool) -> Array:
    """The inverse of a triangular matrix, or of its transpose, times the columns `sides`."""
    size, forward = len(matrix), lower != transposed
    columns, rows = matrix if transposed else matrix.swapaxes(0, 1), lax.broadcasted_iota(jnp.int32, sides.shape, 0)

    def substitute(count: Array, sides: Array) -> Array:
        k = count if forward else size - 1 - count
        column = entry_at(columns, k)
        found = stored(entry_at(sides, k) / entry_at(column, k)[None])[None]
        return jnp.where(rows == k, found, jnp.where((rows > k) == forward, sides - column[:, None] * found, sides))

    return _count(size, substitute, sides)


def own_row(array: Array, index: Array) -> Array:
    """For each instance, the entries at its own `index` along the first axis, which stays with a length of 1."""
    places = lax.broadcasted_iota(jnp.int32, array.shape[1:], array.ndim - 2)
    for axis in range(array.ndim - 2):
        places += lax.broadcasted_iota(jnp.int32, places.shape, axis) * array[(0,) * (axis + 2)].size
    start = jnp.clip(index.astype(jnp.int32), 0, len(array) - 1) * places.size
    places += jnp.broadcast_to(start, places.shape)
    return array.ravel().at[places[None]].get(mode="promise_in_bounds", wrap_negative_indices=False)
