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


def _is_split(array: Array, axis: int) -> bool:
    """Whether a CPU would take three kernels to reduce a small array. It takes one for a pair of reductions."""
    return array.shape[axis] > 32 and array.size < 4096


def largest(array: Array, axis: int = 0) -> Array:
    """The maximum along `axis`."""
    if not _is_split(array, axis):
        return jnp.max(array, axis)
    (other,), (value,) = reduce_together([jnp.abs(array)], [array], axis)
    return jnp.where(jnp.isnan(other), other, value)


def total(array: Array, axis: int = 0) -> Array:
    """The sum along `axis`."""
    if not _is_split(array, axis):
        return jnp.sum(array, axis)
    (value,), (other,) = reduce_together([array], [array], axis)
    return jnp.where(jnp.isnan(other), other, value)


def matmul(left: Array, right: Array) -> Array:
    """The product of two matrices, or equal stacks of them, in full precision on every device."""
    if left.size * right.shape[-1] < 4096:
        # A CPU hands a product to a library, whose set-up takes longer than this little arithmetic.
        return jnp.sum(left[..., :, :, None] * right[..., None, :, :], -2)
    return jnp.matmul(left, right, precision="highest")
