"""Arithmetic that keeps its digits on every device, and stays finite at zero."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def dot(left: Any, right: Any) -> Array:
    """`left @ right` in full precision, also outside `per_instance`, where an accelerator would round it."""
    return jnp.matmul(left, right, precision="highest")


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle. Its last entry is NaN unless the matrix is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def divide(root: Array, columns: Array, *, transposed: bool = False) -> Array:
    """The inverse of the lower triangular `root`, or of its transpose, times a vector or a matrix."""
    return lax.linalg.triangular_solve(root, columns, left_side=True, lower=True, transpose_a=transposed)


def rounding(size: int, dtype: Any) -> float:
    """The error to allow a sum of `size` products, as a fraction of the sum of their sizes."""
    return (2 + math.sqrt(size)) * float(jnp.finfo(dtype).eps)


def largest_entry(*arrays: Array) -> Array:
    """The largest absolute entry of several arrays."""
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(array), initial=0) for array in arrays])


def entry_at(array: Any, index: Array) -> Array:
    """`array[index]` for a traced index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def or_one(size: Any) -> Array:
    """A size that is safe to divide by."""
    return jnp.where(size > 0, size, 1)


def finite_or_zero(array: Array, keep: Array | bool) -> Array:
    """`array` where `keep` holds and it is finite, and 0 elsewhere."""
    return jnp.where(keep & jnp.isfinite(array), array, 0)


def unit(v: Array) -> tuple[Array, Array]:
    """`v` over its norm along the last axis, and that norm, without overflow. Zero stays zero."""
    largest = jnp.max(jnp.abs(v), axis=-1, keepdims=True, initial=0)
    # The compiler divides by way of the reciprocal, which must not be subnormal.
    size = jnp.where(largest > 0, jnp.minimum(largest, jnp.finfo(v.dtype).max / 8), 1)
    small = v / size.astype(v.dtype)
    length = jnp.linalg.norm(small, axis=-1, keepdims=True)
    return small / jnp.where(length > 0, length, 1).astype(v.dtype), (length * size)[..., 0]


def far_limit(dtype: Any) -> float:
    """The size from which a limit counts as +inf, and switches its row off."""
    return float(jnp.finfo(dtype).max) ** 0.9
