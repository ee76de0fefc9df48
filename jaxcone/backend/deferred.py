"""A linear map that is traced only once it is run or differentiated.

`lax.custom_linear_solve` traces its matrix and that matrix's transpose at once, though only its own derivatives read
them. With this a first derivative does not wait for what a second one needs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcone.backend.graft import Push

Map = Callable[..., Array]


def deferred(function: Map, vector: Array, *arguments: Any) -> Array:
    """`function(vector, *arguments)`, which is linear in `vector`, has its type, and closes over no traced value."""
    leaves, structure = jax.tree.flatten(arguments)
    return _deferred.bind(
        vector, *leaves, function=lambda v, *leaves: function(v, *jax.tree.unflatten(structure, leaves))
    )


def _run(*operands: Any, function: Map) -> Array:
    return function(*operands)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, function: Map) -> tuple[Array, Array]:
    moving = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    push = Push(jax.tree.structure(tuple(primals)), list(primals), moving)
    return _deferred.bind(*primals, function=function), push(function)


def _transpose(cotangent: Any, _: Any, *leaves: Any, function: Map) -> list[Any]:
    def transposed(vector: Array, *leaves: Any) -> Array:
        return jax.linear_transpose(lambda v: function(v, *leaves), vector)(vector)[0]

    return [_deferred.bind(ad.instantiate_zeros(cotangent), *leaves, function=transposed), *(None for _ in leaves)]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, function: Map) -> tuple[Array, int]:
    vector = jax.vmap(lambda vector, *_: vector, tuple(axes))(*operands)
    return _deferred.bind(vector, *operands[1:], function=jax.vmap(function, (0, *axes[1:]))), 0


_deferred = Primitive("jaxcone_deferred")
_deferred.def_impl(_run)
_deferred.def_abstract_eval(lambda vector, *_, function: vector)
mlir.register_lowering(_deferred, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transpose
batching.primitive_batchers[_deferred] = _batch
