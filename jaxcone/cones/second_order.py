"""The second-order cone."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcone.cones.differences import divided_differences, gaps
from jaxcone.cones.interface import along
from jaxcone.cones.symmetric import Scaling, SymmetricCone
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record, settings

_ROOT2 = math.sqrt(2)


def _fold(pairwise: Callable[[Array, Array], Array], reduction: Callable[..., Array], terms: Array) -> Array:
    """Sum, or maximise nonnegative terms, over the last axis and keep it. A CPU needs a short axis unrolled."""
    if 0 < terms.shape[-1] <= 8:
        return functools.reduce(pairwise, (terms[..., i : i + 1] for i in range(terms.shape[-1])))
    return reduction(terms, -1, keepdims=True, initial=0)


def _safe_factor(vectors: Array) -> Array:
    """A power of two for each vector, so exact to apply, after which its squares neither overflow nor underflow."""
    largest = _fold(jnp.maximum, jnp.max, jnp.abs(lax.stop_gradient(vectors)))
    limit = 2.0 ** (jnp.finfo(vectors.dtype).maxexp // 3)
    return jnp.where(largest > limit, limit**-2, jnp.where(largest < 1 / limit, limit**2, jnp.ones_like(largest)))


def _position(v: Array) -> Array:
    """Each entry's index within its cone. A selection by it fuses with its neighbours, where a slice would not."""
    return lax.broadcasted_iota(jnp.int32, v.shape, v.ndim - 1)


def _reflect(v: Array) -> Array:
    """Jv, for J = diag(1, −1, …, −1)."""
    return jnp.where(_position(v) == 0, v, -v)


def _dot(u: Array, v: Array) -> Array:
    return jnp.sum(along(u, v) * v, -1, keepdims=True)


@settings
class SecondOrder(SymmetricCone):
    """`x[..., 0] >= norm(x[..., 1:])`, in an array of shape `(..., d)`.

    The algebra is scaled so that the dot product is the trace of the Jordan product: the identity is `(√2, 0)` and
    the eigenvalues are `(x[0] ∓ norm(x[1:])) / √2`.
    """

    axes: ClassVar[int] = 1

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        return None if shape else "(..., d)"

    def unlimited(self, b: Array, far: float) -> Array:
        return (b[..., 0] >= far) & jnp.all(jnp.abs(b[..., 1:]) < far**0.9, -1)

    def spectrum_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], 2 if shape[-1] else 0)

    def identity(self, x: Array) -> Array:
        return jnp.where(_position(x) == 0, _ROOT2, jnp.zeros_like(x))

    def product(self, x: Array, y: Array) -> Array:
        return jnp.where(_position(x) == 0, _dot(x, y), x[..., :1] * y + y[..., :1] * x) / _ROOT2

    def decompose(self, x: Array) -> tuple[Array, Any]:
        head, tail = x[..., :1], x[..., 1:]
        factor = _safe_factor(tail)
        tail = tail * factor
        length = jnp.sqrt(_fold(jnp.add, jnp.sum, tail * tail))
        # On the axis any direction gives a frame.
        first = (_position(tail) == 0).astype(tail.dtype)
        direction = jnp.where(length > 0, tail / or_one(length), first)
        radius = length / factor
        return jnp.concatenate([head - radius, head + radius], -1) / _ROOT2, direction

    def compose(self, eigenvalues: Array, frame: Any) -> Array:
        low, high = eigenvalues[..., :1], eigenvalues[..., 1:]
        return jnp.concatenate([high + low, (high - low) * frame], -1) / _ROOT2

    def expand(self, function: Partial, x: Array, eigenvalues: Array, frame: Any) -> Array:
        """The Daleckii-Krein series of a 2×2 matrix, whose off-diagonal entry is the change across the frame."""
        value, first, second = divided_differences(function, eigenvalues)
        parallel, across, square = self._change(x, frame)
        slope, curvature = (jnp.diagonal(table, axis1=-2, axis2=-1) for table in (first, second))
        mixed = jnp.stack([second[..., 0, 1], second[..., 1, 0]], -1)
        turn = (first[..., 0, 1:] + jnp.sum(mixed * parallel, -1, keepdims=True)) * across
        in_frame = self.compose(value + (slope + curvature * parallel) * parallel + mixed * square, frame)
        return in_frame + jnp.concatenate([jnp.zeros_like(x[..., :1]), turn], -1)

    def expand_eigenvalues(self, x: Array, eigenvalues: Array, frame: Any) -> Array:
        parallel, _, square = self._change(x, frame)
        gap = gaps(eigenvalues)[..., 0, 1:]
        repulsion = square / jnp.where(gap <= self.resolution(eigenvalues), jnp.inf, gap)
        return eigenvalues + parallel + jnp.concatenate([-repulsion, repulsion], -1)

    def _change(self, x: Array, frame: Array) -> tuple[Array, Array, Array]:
        """Zeros, with the derivatives of `x` along the two idempotents, across them, and of half that part's square."""
        change = x - lax.stop_gradient(x)
        head, tail = change[..., :1], change[..., 1:]
        radial = jnp.sum(tail * frame, -1, keepdims=True)
        across = tail - radial * frame
        parallel = jnp.concatenate([head - radial, head + radial], -1) / _ROOT2
        return parallel, across, jnp.sum(across * across, -1, keepdims=True) / 2

    def scaling(self, s: Array, y: Array) -> Scaling:
        squares = jnp.sum(jnp.stack([_reflect(s) * s, _reflect(y) * y, s * y]), -1, keepdims=True)
        size_s, size_y = jnp.sqrt(squares[:2])
        determinant = size_s * size_y
        # The scaling point, of determinant 1, lies midway between y and the inverse of s. `axis` is its square root.
        middle = (_reflect(s) * size_y + y * size_s) * lax.rsqrt(2 * determinant * (determinant + squares[2]))
        axis = jnp.where(_position(s) == 0, middle + 1, middle) * lax.rsqrt(middle[..., :1] + 1)
        weight = jnp.sqrt(size_y / size_s)
        return _Boost(axis, weight, determinant, weight * (axis * _dot(axis, s) - _reflect(s)))

    def into_frame(self, v: Array, frame: Any) -> Array:
        return _turn(_mirror(v, frame), back=False) if v.shape[-1] > 1 else v

    def out_of_frame(self, v: Array, frame: Any) -> Array:
        return _mirror(_turn(v, back=True), frame) if v.shape[-1] > 1 else v

    def multipliers(self, eigenvalues: Array, like: Array) -> Array:
        low, high = eigenvalues[..., :1], eigenvalues[..., 1:]
        return jnp.where(_position(like) == 0, low, jnp.where(_position(like) == 1, high, (low + high) / 2))


def _sign(direction: Array) -> Array:
    return jnp.where(direction[..., :1] < 0, -1, 1).astype(direction.dtype)


def _mirror(v: Array, direction: Array) -> Array:
    """An orthogonal map of the tail, its own inverse, that swaps `direction` and the tail's first axis."""
    sign, tail = _sign(direction), v[..., 1:]
    normal = jnp.where(_position(direction) == 0, direction + sign, direction)
    overlap = _fold(jnp.add, jnp.sum, along(normal, v) * tail)
    mirrored = tail - along(normal / (1 + jnp.abs(direction[..., :1])), v) * overlap
    return jnp.concatenate([v[..., :1], along(-sign, v) * mirrored], -1)


def _turn(v: Array, back: bool) -> Array:
    """Rotate the first two entries by 45°, to those along the two idempotents, or `back`."""
    first, second = v[..., :1], -v[..., 1:2] if back else v[..., 1:2]
    low, high = (first - second) / _ROOT2, (first + second) / _ROOT2
    return jnp.where(_position(v) == 0, low, jnp.where(_position(v) == 1, -high if back else high, v))


@record
class _Boost:
    """W = weight·(axis axisᵀ − J), a hyperbolic rotation. `determinant` is λᵀJλ."""

    axis: Array
    weight: Array
    determinant: Array
    point: Array

    def apply(self, v: Array) -> Array:
        return along(self.weight, v) * (along(self.axis, v) * _dot(self.axis, v) - _reflect(v))

    transpose = apply

    def divide(self, v: Array) -> Array:
        head = _dot(_reflect(self.point), v) / self.determinant
        return _ROOT2 * jnp.where(_position(v) == 0, head, (v - head * self.point) / self.point[..., :1])

    def rates(self, v: Array) -> Array:
        """The two roots of (v − rλ)ᵀJ(v − rλ) = 0."""
        determinant = along(self.determinant, v)
        mean, square = jnp.sum(
            jnp.stack([along(self.point, v) * v, v * v]) * _reflect(jnp.ones_like(v))[None], -1, keepdims=True
        )
        spread = jnp.sqrt(jnp.maximum(mean**2 - determinant * square, 0))
        return (mean + _reflect(jnp.broadcast_to(spread, (*v.shape[:-1], 2)))) / determinant
