"""Give a value the derivatives of another computation, which runs only under differentiation.

`jax.custom_jvp` would do, but `scan` drops its rule after one differentiation, and second derivatives then go silently
wrong. A primitive keeps its rule under every transformation.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcone.core.pytrees import PyTree

T = TypeVar("T")
Flat = Callable[..., list[Any]]


def graft(value: T, surrogate: Callable[..., T], *arguments: PyTree, orders: int | None = None) -> T:
    """`value`, with the derivatives of `surrogate(*arguments)`, which has the same shapes and dtypes.

    `surrogate` must not close over traced values. If only its first `orders` derivatives are right, asking for more
    raises an error.
    """
    values, out_structure = jax.tree.flatten(lax.stop_gradient(value))
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(surrogate(*jax.tree.unflatten(structure, leaves)))

    out = _graft.bind(*values, *leaves, surrogate=flat, count=len(values), taken=0, orders=orders)
    return jax.tree.unflatten(out_structure, out)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, surrogate: Flat, count: int, taken: int, orders: int | None
) -> tuple[list[Any], list[Any]]:
    if taken == orders:
        raise NotImplementedError(f"got a derivative of order {taken + 1}, but only the first {orders} are available")
    out = _graft.bind(*primals, surrogate=surrogate, count=count, taken=taken + 1, orders=orders)
    moving = [i for i in range(count, len(primals)) if not isinstance(tangents[i], ad.Zero)]

    def along(*moved: Any) -> list[Any]:
        replaced = dict(zip(moving, moved, strict=True))
        return surrogate(*(replaced.get(i, primals[i]) for i in range(count, len(primals))))

    return out, jax.jvp(along, [primals[i] for i in moving], [tangents[i] for i in moving])[1]


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, surrogate: Flat, count: int, **rest: Any
) -> tuple[list[Any], list[int]]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    values = [
        lax.broadcast(value, (size,)) if axis is None else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(operands[:count], axes[:count], strict=True)
    ]
    batched = jax.vmap(surrogate, tuple(axes[count:]), axis_size=size)
    return _graft.bind(*values, *operands[count:], surrogate=batched, count=count, **rest), [0] * count


def _values(*operands: Any, count: int, **_: Any) -> list[Any]:
    return list(operands[:count])


_graft = Primitive("jaxcone_graft")
_graft.multiple_results = True
_graft.def_impl(_values)
_graft.def_abstract_eval(_values)
mlir.register_lowering(_graft, lambda _, *operands, **params: _values(*operands, **params))
ad.primitive_jvps[_graft] = _jvp
batching.primitive_batchers[_graft] = _batch
