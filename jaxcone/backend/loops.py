"""Control flow that also works inside `shard_map`, where a carry must vary over the same mesh axes as its data."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcone.backend import jaxprs
from jaxcone.backend.varying import vary_like

T = TypeVar("T")


def while_loop(go_on: Callable[[T], Any], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, with the carry cast to vary over every mesh axis that a step's output does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.while_loop(go_on, body, first)
    # A trial trace shows which axes the closed-over data bring in. If they bring none, the loop reuses it.
    step = jax.jit(lambda carry: body(carry))
    first = vary_like(first, (first, [out.aval for out in jaxprs.trace(step, first)[0].jaxpr.outvars], go_on(first)))
    return lax.while_loop(go_on, lambda carry: vary_like(step(carry), first), first)


def repeat(count: Any, body: Callable[[T], T], first: T) -> T:
    """Apply `body` `count` times."""
    carry = while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(c[1])), (jnp.int32(0), first))
    return carry[1]


def only_if(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`. See `either`."""
    return either(condition, lambda: change(value), lambda: value)


def either(condition: Any, rare: Callable[[], T], usual: Callable[[], T]) -> T:
    """`rare()` if `condition`, else `usual()`. Not differentiable.

    Under `vmap` a `lax.cond` always runs both branches. This runs `rare` only when some instance needs it.
    """
    if condition is False:
        return usual()
    (first, first_constants), (second, second_constants) = _closed(rare), _closed(usual)
    return _guarded(first, second)(condition, first_constants, second_constants)


def _closed(function: Callable[[], T]) -> tuple[Callable[[list[Any]], T], list[Any]]:
    """`function` with what it closes over as an argument, which `custom_vmap` insists on."""
    # Under `jit` it is one equation, so that running it again, or batching it again, does not repeat all of its own.
    (jaxpr, held), shapes = jaxprs.trace(jax.jit(function))
    structure = jax.tree.structure(shapes)
    return lambda constants: jax.tree.unflatten(structure, jaxprs.run(jaxpr, *constants)), held


def _guarded(rare: Callable[[Any], T], usual: Callable[[Any], T]) -> Callable[[Any, Any, Any], T]:
    @jax.custom_batching.custom_vmap
    def call(*arguments: Any) -> T:
        condition, first, second = arguments
        return lax.cond(
            condition, lambda: vary_like(rare(first), arguments), lambda: vary_like(usual(second), arguments)
        )

    @call.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
        value = jax.vmap(lambda _, __, second: usual(second), axes)(*arguments)

        @functools.partial(jax.vmap, in_axes=(*axes[:2], 0))
        def mend(condition: Any, first: Any, old: T) -> T:
            return jax.tree.map(functools.partial(jnp.where, condition), rare(first), old)

        out = _guarded(lambda rest: mend(*rest), lambda old: old)(jnp.any(arguments[0]), (*arguments[:2], value), value)
        return out, jax.tree.map(lambda _: True, out)

    return call
