"""Give a value the derivatives of another computation, which runs only under differentiation.

`jax.custom_jvp` would do, but `scan` drops its rule after one differentiation, and second derivatives then go silently
wrong. A primitive keeps its rule under every transformation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcone.backend.lowering import Flat
from jaxcone.backend.meshes import automatic
from jaxcone.backend.native.expansions import EXPANSIONS

T = TypeVar("T")


def graft(value: T, surrogate: Callable[..., T], *arguments: Any, orders: int | None = None) -> T:
    """`value`, with the derivatives of `surrogate(*arguments)`, which has the same shapes and dtypes.

    `surrogate` must not close over traced values. If only its first `orders` derivatives are right, asking for more
    raises an error.
    """
    return with_rule(value, lambda _, push: push(surrogate), *arguments, orders=orders)


def with_rule(value: T, rule: Callable[..., T], *arguments: Any, orders: int | None = None) -> T:
    """`value`, whose tangent is `rule(value, push)`, where `push(f)` is the tangent of `f(*arguments)`.

    `push.arguments` are the arguments. Both they and the `value` that `rule` receives are differentiable in their
    turn, so one right rule gives every order. `rule` must not close over traced values.
    """
    values, out_structure = jax.tree.flatten(lax.stop_gradient(value))
    leaves, structure = jax.tree.flatten(arguments)

    def tangent(values: list[Any], leaves: list[Any], tangents: list[Any]) -> list[Any]:
        return jax.tree.leaves(rule(jax.tree.unflatten(out_structure, values), Push(structure, leaves, tangents)))

    def flat(values: list[Any], leaves: list[Any], tangents: list[Any]) -> list[Any]:
        return automatic(tangent, values, values, leaves, tangents)

    out = _graft.bind(*values, *leaves, rule=flat, count=len(values), taken=0, orders=orders)
    return jax.tree.unflatten(out_structure, out)


class Push(NamedTuple):
    """Pushes the tangents of some arguments through a function of them. A leaf that does not move has None."""

    structure: Any
    leaves: list[Any]
    tangents: list[Any]

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The arguments themselves."""
        return jax.tree.unflatten(self.structure, self.leaves)

    def __call__(self, function: Callable[..., T]) -> T:
        moving = [i for i, tangent in enumerate(self.tangents) if tangent is not None]

        def along(*moved: Any) -> T:
            replaced = dict(zip(moving, moved, strict=True))
            return function(
                *jax.tree.unflatten(self.structure, [replaced.get(*pair) for pair in enumerate(self.leaves)])
            )

        return jax.jvp(along, [self.leaves[i] for i in moving], [self.tangents[i] for i in moving])[1]


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, rule: Flat, count: int, taken: int, orders: int | None
) -> tuple[list[Any], list[Any]]:
    if taken == orders:
        raise NotImplementedError(f"got a derivative of order {taken + 1}, but only the first {orders} are available")
    out = _graft.bind(*primals, rule=rule, count=count, taken=taken + 1, orders=orders)
    moving = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents[count:]]
    return out, rule(list(out), list(primals[count:]), moving)


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, rule: Flat, count: int, **rest: Any
) -> tuple[list[Any], list[int]]:
    mapped = jax.vmap(lambda values, _: values, (list(axes[:count]), list(axes[count:])))
    values = mapped(list(operands[:count]), list(operands[count:]))
    batched = jax.vmap(rule, (0, list(axes[count:]), list(axes[count:])))
    return _graft.bind(*values, *operands[count:], rule=batched, count=count, **rest), [0] * count


def _values(*operands: Any, count: int, **_: Any) -> list[Any]:
    return list(operands[:count])


_graft = Primitive("jaxcone_graft")
_graft.multiple_results = True
_graft.def_impl(_values)
_graft.def_abstract_eval(_values)
mlir.register_lowering(_graft, lambda _, *operands, **params: _values(*operands, **params))
EXPANSIONS[_graft.name] = _values
ad.primitive_jvps[_graft] = _jvp
batching.primitive_batchers[_graft] = _batch
