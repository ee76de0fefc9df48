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


def _folded(array: Array, axis: int, fill: float) -> tuple[Array, tuple[int, ...]]:
    """A CPU takes three kernels to reduce an axis longer than 32, but one for the same entries on two shorter axes."""
    length = array.shape[axis]
    if length <= 32 or length > 32 * 32 or array.size >= 4096:
        return array, (axis,)
    rows = next((k for k in range(2, 33) if length % k == 0 and length <= 32 * k), -(-length // 32))
    padding = [(0, -length % rows if k == axis else 0, 0) for k in range(array.ndim)]
    padded = lax.pad(array, array.dtype.type(fill), padding)
    return padded.reshape(*array.shape[:axis], rows, -1, *array.shape[axis + 1 :]), (axis, axis + 1)


def largest(array: Array, axis: int = 0) -> Array:
    """The maximum along `axis`."""
    return jnp.max(*_folded(array, axis, -jnp.inf))


def total(array: Array, axis: int = 0) -> Array:
    """The sum along `axis`."""
    return jnp.sum(*_folded(array, axis, 0))


def matmul(left: Array, right: Array) -> Array:
    """The product of two matrices, or equal stacks of them, in full precision on every device."""
    if left.size * right.shape[-1] < 4096:
        # A CPU hands a product to a library, whose set-up takes longer than this little arithmetic.
        return jnp.sum(left[..., :, :, None] * right[..., None, :, :], -2)
    return jnp.matmul(left, right, precision="highest")
