"""Three hints to XLA, without which it takes far too long to compile or to run. None changes native code."""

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

    A CPU fuses arithmetic into its readers, so a vector that a large gather reads is computed again at every read,
    which can double the time of a solve. `optimization_barrier` alone does not prevent that. But XLA never fuses a
    division into a broadcast, so this is both, behind barriers that hide that neither does anything.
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


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """The thin Q and R of a real matrix with at least as many rows as columns.

    On a GPU jaxlib forms a Q of over 128 rows one instance at a time. There it comes from matrix products instead.
    """
    if len(matrix) <= 128:
        return _qr(matrix)
    return lax.platform_dependent(matrix, cpu=_qr, default=qr_by_products)


def _qr(matrix: Array) -> tuple[Array, Array]:
    Q, R = jnp.linalg.qr(matrix)
    return Q, R


def qr_by_products(matrix: Array) -> tuple[Array, Array]:
    """`thin_qr` for an accelerator. Householder's reflections multiply to I − VTVᵀ, and T comes from a solve."""
    packed, factors = jnp.linalg.qr(matrix, mode="raw")
    n, eye = len(factors), jnp.eye(len(matrix), len(factors), dtype=matrix.dtype)
    V = jnp.tril(packed.T, -1) + eye
    overlaps, top = factors[:, None] * jnp.matmul(V.T, V, precision="highest"), factors[:, None] * V[:n].T
    solved = lax.linalg.triangular_solve(overlaps, top, left_side=True, unit_diagonal=True)
    return eye - jnp.matmul(V, solved, precision="highest"), jnp.triu(packed.T[:n])
