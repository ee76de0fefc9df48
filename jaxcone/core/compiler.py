"""Every trick that is written for XLA's CPU compiler and not for the mathematics, each with its reason.

On a small program the number of kernels sets the time, not their work. And the runtime hands work to another thread as
soon as nine kernels are ready at once, which costs more than all nine. So these make few kernels, in a chain.
"""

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


def total_of(*vectors: Array) -> Array:
    """The sum of all entries of several vectors. Joined first, they take one kernel in place of one each."""
    return total(jnp.concatenate(vectors))


def largest_entry(*vectors: Array) -> Array:
    """The largest absolute entry of several vectors, in one kernel."""
    return largest(jnp.abs(jnp.concatenate(vectors)))


def after(vector: Array, flag: Array) -> Array:
    """`flag`, but not before `vector` is computed, so that what depends on it is not among the first kernels ready.

    It is true if `vector` starts with a NaN. The compiler would drop a dependence that changed nothing at all.
    """
    return flag | jnp.isnan(vector[0])


def opaque(array: Array) -> Array:
    """Hide a constant from the compiler, whose folding of one reduction over a million points takes half a minute."""
    return lax.optimization_barrier(array)
