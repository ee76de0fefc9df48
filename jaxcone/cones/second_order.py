"""The second-order cone."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcone.cones.base import Cone
from jaxcone.cones.differences import divided_differences, gaps
from jaxcone.core.pytrees import settings

_ROOT2 = math.sqrt(2)


def _fold(pairwise: Callable[[Array, Array], Array], reduction: Callable[..., Array], terms: Array) -> Array:
    """Reduce nonnegative terms over the last axis, and keep it. A CPU is far faster if a short axis is unrolled."""
    if 0 < terms.shape[-1] <= 8:
        return functools.reduce(pairwise, (terms[..., i : i + 1] for i in range(terms.shape[-1])))
    return reduction(terms, -1, keepdims=True, initial=0)


def _safe_factor(vectors: Array) -> Array:
    """A power of two for each vector, so exact to apply, after which its squares neither overflow nor underflow."""
    largest = _fold(jnp.maximum, jnp.max, jnp.abs(lax.stop_gradient(vectors)))
    limit = 2.0 ** (jnp.finfo(vectors.dtype).maxexp // 3)
    return jnp.where(largest > limit, limit**-2, jnp.where(largest < 1 / limit, limit**2, jnp.ones_like(largest)))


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
        factor = _safe_factor(tail)
        tail = tail * factor
        length = jnp.sqrt(_fold(jnp.add, jnp.sum, tail * tail))
        # On the axis any direction gives a frame.
        first = jnp.zeros_like(tail).at[..., :1].set(1)
        direction = jnp.where(length > 0, tail / jnp.where(length > 0, length, 1), first)
        radius = length / factor
        return jnp.concatenate([head - radius, head + radius], -1) / _ROOT2, direction

    def compose(self, eigenvalues: Array, frame: Any) -> Array:
        low, high = eigenvalues[..., :1], eigenvalues[..., 1:]
        return jnp.concatenate([high + low, (high - low) * frame], -1) / _ROOT2

    def expand(self, function: Partial, x: Array, eigenvalues: Array, frame: Any) -> Array:
        """The Daleckii-Krein series of a 2×2 matrix, whose off-diagonal entry is the change across the frame."""
        value, first, second = divided_differences(function, eigenvalues)
        along, across, square = self._change(x, frame)
        slope, bend = (jnp.diagonal(table, axis1=-2, axis2=-1) for table in (first, second))
        mixed = jnp.stack([second[..., 0, 1], second[..., 1, 0]], -1)
        turn = (first[..., 0, 1:] + jnp.sum(mixed * along, -1, keepdims=True)) * across
        in_frame = self.compose(value + (slope + bend * along) * along + mixed * square, frame)
        return in_frame + jnp.concatenate([jnp.zeros_like(x[..., :1]), turn], -1)

    def expand_eigenvalues(self, x: Array, eigenvalues: Array, frame: Any) -> Array:
        along, _, square = self._change(x, frame)
        gap = gaps(eigenvalues)[..., 0, 1:]
        repulsion = square / jnp.where(gap <= self.resolution(eigenvalues), jnp.inf, gap)
        return eigenvalues + along + jnp.concatenate([-repulsion, repulsion], -1)

    def _change(self, x: Array, frame: Array) -> tuple[Array, Array, Array]:
        """Zeros, with the derivatives of `x` along the two idempotents, across them, and of half that part's square."""
        change = x - lax.stop_gradient(x)
        head, tail = change[..., :1], change[..., 1:]
        radial = jnp.sum(tail * frame, -1, keepdims=True)
        across = tail - radial * frame
        along = jnp.concatenate([head - radial, head + radial], -1) / _ROOT2
        return along, across, jnp.sum(across * across, -1, keepdims=True) / 2
