"""Every trick that is written for XLA's CPU compiler and not for the mathematics, each with its reason.

On a small program the number of kernels sets the time, not their work. And the runtime hands work to another thread as
soon as nine kernels are ready at once, which costs more than all nine. So these make few kernels, in a chain.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcone.backend.jaxprs import trace
from jaxcone.backend.native.expansions import EXPANSIONS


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
    return largest(jnp.concatenate([jnp.abs(vector) for vector in vectors]))


def after(vector: Array, flag: Array) -> Array:
    """`flag`, but not before `vector` is computed, so that what depends on it is not among the first kernels ready.

    It is true if `vector` starts with a NaN. The compiler would drop a dependence that changed nothing at all.
    """
    return flag | jnp.isnan(vector[0])


def entry_at(array: Array, index: Array) -> Array:
    """`array[index]` for a traced index that is not negative, without the kernel that would wrap one that is."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def opaque(array: Array) -> Array:
    """Hide a constant from the compiler, whose folding of one reduction over a million points takes half a minute."""
    return lax.optimization_barrier(array)


def stored(array: Array) -> Array:
    """`array`, computed once and kept, for readers that would otherwise each compute it again.

    A CPU fuses arithmetic into its readers, so a sum that a gather reads is summed again at every read, and a chain
    of such steps takes time exponential in its length. It drops `optimization_barrier` before it fuses. But it never
    fuses a division into a broadcast, so this is both, behind barriers that hide until then that neither does anything.
    """
    return _stored.bind(array) if jnp.issubdtype(array.dtype, jnp.floating) and array.size else array


def _disguised(array: Array) -> Array:
    # Behind a barrier of their own, the ones would be hoisted out of a loop, and read as data.
    return lax.div(*lax.optimization_barrier((array, jnp.ones_like(array))))


def _store_on_cpu(array: Array) -> list[Array]:
    return [lax.index_in_dim(opaque(lax.broadcast(_disguised(array), (2,))), 0, keepdims=False)]


_stored = Primitive("jaxcone_stored")
_stored.def_impl(lambda array: array)
_stored.def_abstract_eval(lambda kind: kind)
ad.deflinear2(_stored, lambda cotangent, _: [cotangent])
batching.primitive_batchers[_stored] = lambda operands, axes: (_stored.bind(*operands), axes[0])
EXPANSIONS[_stored.name] = lambda array: array
mlir.register_lowering(_stored, lambda _, array: [array])
mlir.register_lowering(_stored, mlir.lower_fun(_store_on_cpu), platform="cpu")

UNROLLED = 12
"""LLVM writes out a reduction of up to this many terms, and can then vectorise across the results."""


def fold(
    combine: Callable[[Array, Array], Array], first: Any, array: Array, axis: int = 0, *, kept: bool = False
) -> Array:
    """A reduction whose results lie along a long last axis, so that the work vectorises across them.

    A CPU hands a plain sum or maximum to a library, which first stores all the terms and then wakes another thread.
    With `combine` disguised, a short reduction fuses with what makes its terms. A long one would run one result at a
    time, so it becomes a tree of short ones. `kept` says that `array` is stored already.
    """
    before, size, behind = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
    if size <= UNROLLED:
        return lax.reduce(array, np.asarray(first, array.dtype), lambda a, b: combine(a, _disguised(b)), (axis,))
    # The terms of a vector's sum are long formulas, which would not be written out.
    fuses = size % 8 == 0 and array.ndim > 2
    array, fan = (array, 8) if fuses else (array if kept else stored(array), UNROLLED)
    whole, rest = lax.split(array, [size - size % fan, size % fan], axis)
    partial = fold(combine, first, whole.reshape(*before, fan, size // fan, *behind), axis)
    total = fold(combine, first, stored(partial), axis, kept=True)
    return combine(total, fold(combine, first, rest, axis)) if size % fan else total


def down_columns(array: Array, axis: int = 0, *, maximum: bool = False) -> Array:
    """The sum or the maximum over a leading axis, which a CPU finds by `fold`. Only the sum is differentiable."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return jnp.max(array, axis) if maximum else jnp.sum(array, axis)
    return _folded.bind(array, maximum=maximum, axis=axis)


def _fold_plainly(array: Array, *, maximum: bool, axis: int) -> Array:
    return (lax.reduce_max if maximum else lax.reduce_sum)(array, (axis,))


def _fold_on_cpu(array: Array, *, maximum: bool, axis: int) -> Array:
    return fold(lax.max, -np.inf, array, axis) if maximum else fold(lax.add, 0, array, axis)


def _spread_back(cotangent: Array, array: Any, *, maximum: bool, axis: int) -> list[Array]:
    return [jnp.broadcast_to(jnp.expand_dims(cotangent, axis), array.aval.shape)]


def _fold_batch(operands: Sequence[Array], axes: Sequence[int], *, maximum: bool, axis: int) -> tuple[Array, int]:
    return _folded.bind(jnp.moveaxis(operands[0], axes[0], 0), maximum=maximum, axis=axis + 1), 0


_folded = Primitive("jaxcone_folded")
_folded.def_impl(_fold_plainly)
_folded.def_abstract_eval(lambda kind, **params: trace(partial(_fold_plainly, **params), kind)[0].jaxpr.outvars[0].aval)
ad.deflinear2(_folded, _spread_back)
batching.primitive_batchers[_folded] = _fold_batch
EXPANSIONS[_folded.name] = _fold_plainly
mlir.register_lowering(_folded, mlir.lower_fun(_fold_plainly, multiple_results=False))
mlir.register_lowering(_folded, mlir.lower_fun(_fold_on_cpu, multiple_results=False), platform="cpu")
