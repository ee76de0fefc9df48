"""The cone of positive semidefinite matrices, real or Hermitian."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcone.cones.base import Cone
from jaxcone.cones.differences import divided_differences, gaps
from jaxcone.core.pytrees import settings, times


def adjoint(x: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return jnp.conj(jnp.swapaxes(x, -1, -2))


def matmul(x: Array, y: Array) -> Array:
    """A matrix product in full precision on every device."""
    return jnp.matmul(x, y, precision="highest")


@settings
class PSD(Cone):
    """Positive semidefinite matrices, in an array of shape `(..., k, k)`. A complex dtype makes them Hermitian.

    Only the symmetric (Hermitian) part of a matrix counts.
    """

    axes: ClassVar[int] = 2
    allows_complex: ClassVar[bool] = True

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        return None if len(shape) >= 2 and shape[-1] == shape[-2] else "(..., k, k)"

    def symmetrize(self, x: Array) -> Array:
        return (x + adjoint(x)) / 2

    def spectrum_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:-1]

    def identity(self, x: Array) -> Array:
        return jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape)

    def product(self, x: Array, y: Array) -> Array:
        return self.symmetrize(matmul(x, y))

    def quadratic(self, x: Array, y: Array) -> Array:
        return self.symmetrize(matmul(matmul(x, y), x))

    def decompose(self, x: Array) -> tuple[Array, Any]:
        eigenvalues, vectors = jnp.linalg.eigh(x)
        return eigenvalues, vectors

    def compose(self, eigenvalues: Array, frame: Any) -> Array:
        return self.symmetrize(matmul(frame * eigenvalues[..., None, :].astype(frame.dtype), adjoint(frame)))

    def expand(self, function: Partial, x: Array, eigenvalues: Array, frame: Any) -> Array:
        """The Daleckii-Krein series: in the frame, f(Λ + E)ᵢₗ = f(Λ)ᵢₗ + f[λᵢ, λₗ]Eᵢₗ + Σⱼ f[λᵢ, λⱼ, λₗ]EᵢⱼEⱼₗ + …

        The sum needs no k×k×k array. Where λᵢ and λₗ are apart, f[λᵢ, λⱼ, λₗ] = (f[λₗ, λⱼ] − f[λᵢ, λⱼ])/(λₗ − λᵢ).
        Where that would cancel, it is the mean of f[λᵢ, λᵢ, λⱼ] and f[λₗ, λₗ, λⱼ], to second order in their distance.
        """
        value, first, second = divided_differences(function, eigenvalues)
        change, gap = self._change(x, frame), gaps(eigenvalues)
        fixed = lax.stop_gradient(first)

        eps = float(jnp.finfo(gap.dtype).eps)
        slope, bend = (jnp.max(jnp.abs(table), -1, keepdims=True) for table in (fixed, second))
        cancels = jnp.abs(gap) * bend <= eps**0.3 * slope
        close = cancels & (jnp.abs(gap) <= eps**0.25 * jnp.maximum(jnp.abs(eigenvalues), 1)[..., None])
        close = (close & adjoint(close)) | (gap == 0)

        near, far = (matmul(times(table, change), change) for table in (second, fixed))
        far = (adjoint(far) - far) / jnp.where(close, 1, gap).astype(x.dtype)
        series = times(first, change) + jnp.where(close, self.symmetrize(near), far)
        series += times(value[..., None], self.identity(x))
        return self.symmetrize(matmul(matmul(frame, series), adjoint(frame)))

    def expand_eigenvalues(self, x: Array, eigenvalues: Array, frame: Any) -> Array:
        change, gap = self._change(x, frame), gaps(eigenvalues)
        tied = jnp.abs(gap) <= self.resolution(eigenvalues)[..., None]
        repulsion = jnp.real(change * jnp.conj(change)) / jnp.where(tied, jnp.inf, gap)
        return eigenvalues + jnp.real(jnp.diagonal(change, axis1=-2, axis2=-1)) - jnp.sum(repulsion, -1)

    def _change(self, x: Array, frame: Array) -> Array:
        """Zero, with the derivative of `x` as seen in the frame."""
        return self.symmetrize(matmul(matmul(adjoint(frame), x - lax.stop_gradient(x)), frame))
