"""Nesterov-Todd scalings and real coordinates, by cone."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.cones.nonnegative import Nonnegative
from jaxcone.cones.psd import PSD, adjoint, matmul
from jaxcone.cones.second_order import SecondOrder
from jaxcone.cones.zero import Zero
from jaxcone.core.pytrees import record

_ROOT2 = math.sqrt(2)


@record
class _Weights:
    weight: Array
    point: Array

    def apply(self, v: Array) -> Array:
        return lax.broadcast_to_rank(self.weight, v.ndim) * v

    transpose = apply

    def divide(self, v: Array) -> Array:
        return v / self.point

    def rates(self, v: Array) -> Array:
        return v / lax.broadcast_to_rank(self.point, v.ndim)


@record
class _Penalty(_Weights):
    def divide(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def rates(self, v: Array) -> Array:
        return v[..., :0]


def _reflect(v: Array) -> Array:
    return jnp.where(lax.broadcasted_iota(jnp.int32, v.shape, v.ndim - 1) == 0, v, -v)


def _dot(u: Array, v: Array) -> Array:
    return jnp.sum(lax.broadcast_to_rank(u, v.ndim) * v, -1, keepdims=True)


@record
class _Boost:
    axis: Array
    weight: Array
    determinant: Array
    point: Array

    def apply(self, v: Array) -> Array:
        axis, weight = (lax.broadcast_to_rank(a, v.ndim) for a in (self.axis, self.weight))
        return weight * (axis * _dot(axis, v) - _reflect(v))

    transpose = apply

    def divide(self, v: Array) -> Array:
        head = _dot(_reflect(self.point), v) / self.determinant
        return _ROOT2 * jnp.concatenate([head, (v[..., 1:] - head * self.point[..., 1:]) / self.point[..., :1]], -1)

    def rates(self, v: Array) -> Array:
        determinant = lax.broadcast_to_rank(self.determinant, v.ndim)
        mean = _dot(_reflect(self.point), v)
        spread = jnp.sqrt(jnp.maximum(mean**2 - determinant * _dot(_reflect(v), v), 0))
        return jnp.concatenate([mean - spread, mean + spread], -1) / determinant


@record
class _Congruence:
    factor: Array
    eigenvalues: Array
    point: Array

    def apply(self, v: Array) -> Array:
        half = jnp.einsum("...sij,skj->...sik", v, jnp.conj(self.factor))
        return jnp.einsum("...sij,ski->...skj", half, self.factor)

    def transpose(self, v: Array) -> Array:
        return matmul(matmul(adjoint(self.factor), v), self.factor)

    def divide(self, v: Array) -> Array:
        return 2 * v / (self.eigenvalues[..., :, None] + self.eigenvalues[..., None, :]).astype(v.dtype)

    def rates(self, v: Array) -> Array:
        root = lax.rsqrt(self.eigenvalues)
        weights = lax.broadcast_to_rank((root[..., :, None] * root[..., None, :]).astype(v.dtype), v.ndim)
        return jnp.linalg.eigvalsh(weights * v, symmetrize_input=False)


def scaling(cone: Any, s: Array, y: Array) -> Any:
    if isinstance(cone, Zero):
        return _Penalty(jnp.ones_like(s), jnp.zeros_like(s))
    if isinstance(cone, Nonnegative):
        weight = jnp.sqrt(y / s)
        return _Weights(weight, weight * s)
    if isinstance(cone, SecondOrder):
        sums = jnp.sum(jnp.stack([_reflect(s) * s, _reflect(y) * y, s * y]), -1, keepdims=True)
        size_s, size_y = jnp.sqrt(sums[0]), jnp.sqrt(sums[1])
        determinant = size_s * size_y
        middle = (_reflect(s) / size_s + y / size_y) * lax.rsqrt(2 + 2 * sums[2] / determinant)
        axis = (middle + (lax.broadcasted_iota(jnp.int32, s.shape, s.ndim - 1) == 0).astype(s.dtype)) * lax.rsqrt(
            middle[..., :1] + 1
        )
        weight = jnp.sqrt(size_y / size_s)
        return _Boost(axis, weight, determinant, weight * (axis * _dot(axis, s) - _reflect(s)))
    root = jnp.linalg.cholesky(y, symmetrize_input=False)
    squares, vectors = jnp.linalg.eigh(matmul(matmul(adjoint(root), s), root))
    values = jnp.sqrt(squares)
    factor = lax.rsqrt(values)[..., None].astype(s.dtype) * adjoint(matmul(root, vectors))
    return _Congruence(factor, values, values[..., None].astype(s.dtype) * cone.identity(s))


def dimension(cone: Any, shape: tuple[int, ...], is_complex: bool) -> int:
    if isinstance(cone, PSD) and not is_complex:
        return shape[-1] * (shape[-1] + 1) // 2
    return math.prod(shape)


def pack(cone: Any, x: Array) -> Array:
    if cone.axes < 2:
        return x if cone.axes else x[..., None]
    k = x.shape[-1]
    x = cone.symmetrize(x).reshape(*x.shape[:-2], k * k)
    if jnp.iscomplexobj(x):
        return x.real + x.imag
    i, j = np.tril_indices(k)
    weights = np.where(i == j, 1, _ROOT2).astype(x.dtype)
    return x.at[..., i * k + j].get(mode="promise_in_bounds") * lax.broadcast_to_rank(weights, x.ndim)


def unpack(cone: Any, v: Array, shape: tuple[int, ...], is_complex: bool) -> Array:
    if cone.axes < 2:
        return v if cone.axes else v[..., 0]
    if is_complex:
        x = v.reshape(*v.shape[:-1], *shape)
        return lax.complex(x + x.mT, x - x.mT) / 2
    i, j = np.indices(shape)
    low, high = np.minimum(i, j), np.maximum(i, j)
    x = v.at[..., high * (high + 1) // 2 + low].get(mode="promise_in_bounds")
    return x * lax.broadcast_to_rank(np.where(i == j, 1, 1 / _ROOT2).astype(v.dtype), x.ndim)
