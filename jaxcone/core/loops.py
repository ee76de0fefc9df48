"""Control flow that also works inside `shard_map`, where a carry must vary over the same mesh axes as its data."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcone.core.pytrees import PyTree, where

T = TypeVar("T")


def _varying_axes(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


def vary_like(tree: T, data: PyTree) -> T:
    """Cast `tree` to vary over every mesh axis that a leaf of `data` varies over. No effect outside `shard_map`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(data)))

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - _varying_axes(leaf))
        return lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def while_loop(go_on: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, with the carry cast to vary over every mesh axis that a step's output does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.while_loop(go_on, body, first)
    # One throwaway step shows which axes the closed-over data bring in. The compiler drops it.
    first = vary_like(first, (first, body(first), go_on(first)))
    return lax.while_loop(go_on, lambda carry: vary_like(body(carry), first), first)


def repeat(count: Any, body: Callable[[T], T], first: T) -> T:
    """Apply `body` `count` times."""
    carry = while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(c[1])), (jnp.int32(0), first))
    return carry[1]


def only_if(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`.

    Under `vmap` a `lax.cond` always runs both branches. This runs `change` only when some instance needs it.
    """
    traced, shapes = jax.make_jaxpr(change, return_shape=True)(value)

    def explicit(value: T, constants: list[Any]) -> T:
        leaves = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(value))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    constants = list(traced.consts)
    return _guarded(explicit)(condition, vary_like(value, (condition, value, constants)), constants)


def _guarded(change: Callable[[T, PyTree], T]) -> Callable[[Any, T, PyTree], T]:
    @jax.custom_batching.custom_vmap
    def call(condition: Any, value: T, operands: PyTree) -> T:
        return lax.cond(condition, lambda: vary_like(change(value, operands), value), lambda: value)

    @call.def_vmap
    def rule(size: int, batched: list[PyTree], condition: Any, value: T, operands: PyTree) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
        condition, value = jax.vmap(lambda c, v, _: (c, v), tuple(axes), axis_size=size)(condition, value, operands)

        def one(needed: Any, value: T, operands: PyTree) -> T:
            return where(needed, change(value, operands), value)

        every = _guarded(lambda value, rest: jax.vmap(one, (0, 0, axes[2]))(rest[0], value, rest[1]))
        return every(jnp.any(condition), value, (condition, operands)), jax.tree.map(lambda _: True, value)

    return call
