"""Two hints to XLA's compiler, without which it takes far too long. Neither changes a value or native code."""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcone.backend.native.expansions import EXPANSIONS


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
