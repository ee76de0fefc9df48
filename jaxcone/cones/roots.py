"""The root of an increasing balance of terms, entry by entry, in a bounded number of steps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import while_loop


class _RootSearch(NamedTuple):
    """A point in its bracket, the lengths of the last two steps, and whether it is the root."""

    point: Array
    low: Array
    high: Array
    last: Array
    before: Array
    found: Array
    steps: Array


def balance(terms: Callable[[Array], Sequence[Array]], low: Array, high: Array, guess: Array) -> Array:
    """Where the sum of `terms` turns from negative to positive, between `low` and `high`.

    Newton's method runs on the logarithm of the positive terms over the negative ones, which is nearly straight where
    the terms are exponentials. Five to ten steps are usual.
    """

    def imbalance(point: Array) -> Array:
        parts = terms(point)
        return jnp.log(sum(jnp.maximum(part, 0) for part in parts) / sum(jnp.maximum(-part, 0) for part in parts))

    return increasing_root(lambda point: jax.jvp(imbalance, (point,), (jnp.ones_like(point),)), low, high, guess)


def increasing_root(evaluate: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, guess: Any) -> Array:
    """The root of an increasing function, whose value and slope `evaluate` gives, between `low` and `high`.

    Newton's method bisects when two steps have not halved the step. Its last step is from a value below about √eps.
    """
    info = jnp.finfo(low.dtype)

    def step(now: _RootSearch) -> _RootSearch:
        value, slope = evaluate(now.point)
        low, high = jnp.where(value < 0, now.point, now.low), jnp.where(value < 0, now.high, now.point)
        newton, sound = jnp.clip(now.point - value / slope, low, high), (slope > 0) & (slope < jnp.inf)
        near = sound & (jnp.abs(value) < float(info.eps) ** 0.5 / 8)
        fast = near | (sound & (2 * jnp.abs(newton - now.point) < now.before))
        point = jnp.where(now.found, now.point, jnp.where(fast, newton, (low + high) / 2))
        found = now.found | near | ~(high - low > 2 * float(info.eps) * jnp.maximum(jnp.abs(point), 1))
        return _RootSearch(point, low, high, jnp.abs(point - now.point), now.last, found, now.steps + 1)

    far = jnp.full_like(low, jnp.inf)
    first = _RootSearch(jnp.clip(guess, low, high), low, high, far, far, ~(high > low), jnp.int32(0))
    return while_loop(lambda now: ~now.found.all() & (now.steps < 3 * info.nmant), step, first).point
