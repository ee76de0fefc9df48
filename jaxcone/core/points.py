"""Check the points, labels and mask of a call on a point set.

Mistakes of shape or type raise while tracing. Bad values come back as a flag, which the call turns into
`INVALID_INPUT`. Entries that the mask switches off are never looked at: they may hold anything, NaN included.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.hints import opaque
from jaxcone.core.inputs import as_array, expect_shape, with_precision
from jaxcone.core.selection import first_true, row_of


def as_points(name: str, value: Any, dtype: Any) -> Array:
    """`value` as an array of shape `(points, dimension)`, with at least one of each."""
    points = as_array(name, value)
    if points.ndim != 2:
        hint = "; use vmap for a batch" if points.ndim > 2 else "; for points on a line pass x[:, None]"
        raise ValueError(f"{name}: got shape {points.shape}, expected (points, dimension), a point in each row{hint}")
    if 0 in points.shape:
        raise ValueError(f"{name}: got shape {points.shape}, expected at least one point and one dimension")
    return with_precision(points, dtype)


def as_mask(name: str, value: Any, count: int) -> Array:
    """Which of `count` points are in use, as booleans. None means all, and integers count where they are not 0."""
    if value is None:
        return opaque(jnp.ones(count, bool))
    mask = as_array(name, value)
    if jnp.issubdtype(mask.dtype, jnp.inexact):
        raise TypeError(f"{name}: got dtype {mask.dtype}, expected booleans; a mask does not weight the points")
    expect_shape(name, mask, (count,), "one entry for each point")
    return opaque(mask.astype(bool))


def as_signs(name: str, value: Any, mask: Array, dtype: Any) -> tuple[Array, Array]:
    """Labels as +1 for the larger of two values, −1 for the smaller and 0 where masked, and whether they are valid.

    So {0, 1}, {−1, +1} and booleans all give the same signs. They are valid if the points in use have exactly two
    distinct labels, both finite.
    """
    labels = as_array(name, value)
    expect_shape(name, labels, mask.shape, "one label for each point")
    return _signs(labels, mask, dtype)


@functools.partial(jax.jit, static_argnums=2)
def _signs(labels: Array, mask: Array, dtype: Any) -> tuple[Array, Array]:
    labels = opaque(labels.astype(jnp.int32) if labels.dtype == bool else labels)
    filled = jnp.where(mask, labels, row_of(labels, first_true(mask)))
    low, high = jnp.min(filled), jnp.max(filled)
    valid = (low < high) & jnp.all(jnp.isfinite(filled) & ((filled == low) | (filled == high)))
    signs = jnp.where(filled == high, jnp.ones((), dtype), -jnp.ones((), dtype))
    return jnp.where(mask, signs, 0), valid


def finite_rows(points: Array, mask: Array) -> Array:
    """Whether every coordinate of every point in use is finite."""
    return jnp.all(jnp.isfinite(points) | ~mask[:, None])
