"""The second-order cone."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.base import Cone
from jaxcone.core.pytrees import settings

_ROOT2 = math.sqrt(2)


@settings
class SecondOrder(Cone):
    """`x[..., 0] >= norm(x[..., 1:])`, in an array of shape `(..., d)`.

    The algebra is scaled so that the dot product is the trace of the Jordan product: the identity is `(√2, 0)` and
    the eigenvalues are `(x[0] ∓ norm(x[1:])) / √2`.
    """

    axes: ClassVar[int] = 1

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        return None if shape else "(..., d)"

    def spectrum_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], 2 if shape[-1] else 0)

    def identity(self, x: Array) -> Array:
        return jnp.zeros_like(x).at[..., 0].set(_ROOT2)

    def product(self, x: Array, y: Array) -> Array:
        tail = x[..., :1] * y[..., 1:] + y[..., :1] * x[..., 1:]
        return jnp.concatenate([jnp.sum(x * y, -1, keepdims=True), tail], -1) / _ROOT2

    def decompose(self, x: Array) -> tuple[Array, Any]:
        head, tail = x[..., :1], x[..., 1:]
        radius = jnp.linalg.norm(tail, axis=-1, keepdims=True)
        # On the axis any direction gives a frame.
        first = jnp.zeros_like(tail).at[..., :1].set(1)
        direction = jnp.where(radius > 0, tail / jnp.where(radius > 0, radius, 1), first)
        return jnp.concatenate([head - radius, head + radius], -1) / _ROOT2, direction

    def compose(self, eigenvalues: Array, frame: Any) -> Array:
        low, high = eigenvalues[..., :1], eigenvalues[..., 1:]
        return jnp.concatenate([high + low, (high - low) * frame], -1) / _ROOT2
