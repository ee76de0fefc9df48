"""The second-order cone."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcone.cones.differences import divided_differences, gaps
from jaxcone.cones.interface import along
from jaxcone.cones.interface import inner_products as dot
from jaxcone.cones.symmetric import Scaling, SymmetricCone
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record, settings

_ROOT2 = math.sqrt(2)


def _safe_factor(vectors: Array) -> Array:
    """A power of two for each vector, so exact to apply, after which its squares neither overflow nor underflow."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(vectors)), -1, keepdims=True, initial=0)
    limit = 2.0 ** (jnp.finfo(vectors.dtype).maxexp // 3)
    return jnp.where(largest > limit, limit**-2, jnp.where(largest < 1 / limit, limit**2, jnp.ones_like(largest)))


def _with_head(head: Array | float, v: Array) -> Array:
    """`v` with the first entry of each cone taken from `head`."""
    return jnp.where(lax.broadcasted_iota(jnp.int32, v.shape, v.ndim - 1) == 0, head, v)


def _reflect(v: Array) -> Array:
    """Jv, for J = diag(1, −1, …, −1)."""
    return _with_head(v, -v)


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
        return (b[..., 0] >= far) & (abs(b[..., 1:]) < far**0.9).all(-1)

    def spectrum_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], 2 if shape[-1] else 0)

    def identity(self, x: Array) -> Array:
        return _with_head(_ROOT2, jnp.zeros_like(x))

    def product(self, x: Array, y: Array) -> Array:
        return _with_head(dot(x, y), x[..., :1] * y + y[..., :1] * x) / _ROOT2

    def decompose(self, x: Array) -> tuple[Array, Any]:
        head, tail = x[..., :1], x[..., 1:]
        factor = _safe_factor(tail)
        tail = tail * factor
        length = jnp.sqrt(dot(tail, tail))
        # On the axis any direction gives a frame.
        direction = jnp.where(length > 0, tail / or_one(length), _with_head(1, jnp.zeros_like(tail)))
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
        turn = (first[..., 0, 1:] + dot(mixed, parallel)) * across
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
        radial = dot(frame, tail)
        across = tail - radial * frame
        parallel = jnp.concatenate([head - radial, head + radial], -1) / _ROOT2
        return parallel, across, dot(across, across) / 2

    def scaling(self, s: Array, y: Array) -> Scaling:
        reflected = _reflect(s)
        size_s, size_y = jnp.sqrt(dot(reflected, s)), jnp.sqrt(dot(_reflect(y), y))
        determinant = size_s * size_y
        # The scaling point, of determinant 1, lies midway between y and the inverse of s. `axis` is its square root.
        middle = (reflected * size_y + y * size_s) * lax.rsqrt(2 * determinant * (determinant + dot(s, y)))
        axis = _with_head(middle + 1, middle) * lax.rsqrt(middle[..., :1] + 1)
        weight = jnp.sqrt(size_y / size_s)
        return _Boost(axis, weight, determinant, weight * (axis * dot(axis, s) - reflected))

    def into_frame(self, v: Array, frame: Any) -> Array:
        return _turn(_mirror(v, frame), back=False) if v.shape[-1] > 1 else v

    def out_of_frame(self, v: Array, frame: Any) -> Array:
        return _mirror(_turn(v, back=True), frame) if v.shape[-1] > 1 else v

    def multipliers(self, eigenvalues: Array, like: Array) -> Array:
        across = jnp.broadcast_to(jnp.mean(eigenvalues, -1, keepdims=True), like[..., 2:].shape)
        return jnp.concatenate([eigenvalues[..., : like.shape[-1]], across], -1)


def _mirror(v: Array, direction: Array) -> Array:
    """An orthogonal map of the tail, its own inverse, that swaps `direction` and the tail's first axis."""
    sign, tail = jnp.where(direction[..., :1] < 0, -1, 1).astype(v.dtype), v[..., 1:]
    normal = _with_head(direction + sign, direction)
    mirrored = tail - along(normal / (1 + jnp.abs(direction[..., :1])), v) * dot(normal, tail)
    return jnp.concatenate([v[..., :1], along(-sign, v) * mirrored], -1)


def _turn(v: Array, back: bool) -> Array:
    """Rotate the first two entries by 45°, to those along the two idempotents, or `back`."""
    first, second = v[..., :1], -v[..., 1:2] if back else v[..., 1:2]
    low, high = (first - second) / _ROOT2, (first + second) / _ROOT2
    return jnp.concatenate([low, -high if back else high, v[..., 2:]], -1)


@record
class _Boost:
    """The scaling W = weight·(axis axisᵀ − J), a hyperbolic rotation. `determinant` is λᵀJλ."""

    axis: Array
    weight: Array
    determinant: Array
    point: Array

    def apply(self, v: Array) -> Array:
        return along(self.weight, v) * (along(self.axis, v) * dot(self.axis, v) - _reflect(v))

    transpose = apply

    def divide(self, v: Array) -> Array:
        head = dot(_reflect(self.point), v) / self.determinant
        return _ROOT2 * _with_head(head, (v - head * self.point) / self.point[..., :1])

    def rates(self, v: Array) -> Array:
        """The two roots of (v − rλ)ᵀJ(v − rλ) = 0."""
        determinant, reflected = along(self.determinant, v), _reflect(v)
        mean = dot(self.point, reflected)
        spread = jnp.sqrt(jnp.maximum(mean**2 - determinant * dot(v, reflected), 0))
        return jnp.concatenate([mean + spread, mean - spread], -1) / determinant
