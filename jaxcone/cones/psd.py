"""The cone of positive semidefinite matrices, real or Hermitian."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.base import Cone
from jaxcone.core.pytrees import settings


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

    def eigenvalues(self, x: Array) -> Array:
        return jnp.linalg.eigvalsh(x)
