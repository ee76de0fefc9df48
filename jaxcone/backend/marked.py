"""A call that stays one equation under `jit`, `vmap` and `scan`, so that a reader of the trace can find it."""

from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxcone.backend.native.expansions import EXPANSIONS


class Mark(Protocol):
    """A hashable object that computes one array, and carries along any axes that all operands have in front."""

    @property
    def value(self) -> Any:
        """The function of the operands."""


def marked(mark: Mark, *operands: Array) -> Array:
    """`mark.value(*operands)`, with its derivatives."""
    return _marked.bind(*operands, mark=mark)


def mark_of(equation: JaxprEqn) -> Any:
    """The mark of an equation that `marked` made, and None for any other."""
    return equation.params["mark"] if equation.primitive is _marked else None


def _value(*operands: Any, mark: Mark) -> Array:
    return mark.value(*operands)


def _type(*kinds: Any, mark: Mark) -> Any:
    return jax.make_jaxpr(mark.value)(*kinds).out_avals[0]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, mark: Mark) -> tuple[Array, Array]:
    moving = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def along(*moved: Any) -> Array:
        replaced = dict(zip(moving, moved, strict=True))
        return mark.value(*(replaced.get(*pair) for pair in enumerate(primals)))

    _, tangent = jax.jvp(along, [primals[place] for place in moving], [tangents[place] for place in moving])
    return marked(mark, *primals), tangent


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, mark: Mark) -> tuple[Array, int]:
    return marked(mark, *jax.vmap(lambda *arrays: arrays, tuple(axes))(*map(jnp.asarray, operands))), 0


_marked = Primitive("jaxcone_marked")
_marked.def_impl(_value)
_marked.def_abstract_eval(_type)
mlir.register_lowering(_marked, mlir.lower_fun(_value, multiple_results=False))
EXPANSIONS[_marked.name] = _value
ad.primitive_jvps[_marked] = _jvp
batching.primitive_batchers[_marked] = _batch
