"""Rewrite the equations whose derivatives at 0 would not be a model's coefficients. No value changes."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.jaxprs import as_call

_MODE = lax.GatherScatterMode


def faithful(equation: Any) -> Any:
    """The equation, or another with the same results whose derivatives can be trusted."""
    name, params = equation.primitive.name, equation.params
    if name in ("dot_general", "conv_general_dilated") and params["precision"] != (lax.Precision.HIGHEST,) * 2:
        # An accelerator would otherwise round P and A to TF32 or bfloat16 before they are verified.
        return equation.replace(params=params | {"precision": (lax.Precision.HIGHEST,) * 2})
    if params.get("mode") == _MODE.PROMISE_IN_BOUNDS and name.startswith(("gather", "scatter")):
        # A gather clips an index that is out of range, and its transpose drops it. A scatter does the opposite.
        return equation.replace(params=params | {"mode": _MODE.CLIP if name == "gather" else _MODE.FILL_OR_DROP})
    return as_call(equation, _power) if name == "pow" else equation


def _power(base: Array, exponent: Array) -> Array:
    """`lax.pow`, whose own higher derivatives multiply 0 by a negative power of 0 when the exponent is 1 or 2."""
    shape = jnp.broadcast_shapes(base.shape, exponent.shape)
    base, exponent = jnp.broadcast_to(base, shape), jnp.broadcast_to(exponent, shape)
    by_hand = ((exponent == 1) | (exponent == 2)) & ((base == 0) | ~jnp.isfinite(base))
    general = lax.pow(jnp.where(by_hand, 1, base), exponent)
    base = jnp.where(by_hand, base, 0)
    return jnp.where(by_hand, jnp.where(exponent == 2, base * base, base), general)
