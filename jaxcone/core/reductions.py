"""Reductions that compile to one kernel. On small problems the number of kernels sets the time, not their work."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax


def reduce_together(sums: Sequence[Array], maxima: Sequence[Array], axis: int = 0) -> tuple[list[Array], list[Array]]:
    """The sums of some arrays and the maxima of others, all of one shape, along `axis` in a single pass."""
    count, dtype = len(sums), [*sums, *maxima][0].dtype

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return (*map(lax.add, left[:count], right[:count]), *map(lax.max, left[count:], right[count:]))

    first = (*[dtype.type(0)] * count, *[dtype.type(-jnp.inf)] * len(maxima))
    totals = lax.reduce((*sums, *maxima), first, combine, (axis,))
    return list(totals[:count]), list(totals[count:])


def largest(array: Array, axis: int = 0) -> Array:
    """`jnp.max` along `axis`. On a CPU that splits an axis longer than 32 over three kernels."""
    if array.shape[axis] <= 32 or array.size > 4096:
        return jnp.max(array, axis)
    return reduce_together([array], [array], axis)[1][0]
