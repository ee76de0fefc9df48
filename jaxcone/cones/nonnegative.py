"""The nonnegative orthant."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcone.cones.interface import along
from jaxcone.cones.symmetric import Scaling, SymmetricCone
from jaxcone.core.pytrees import record, settings


@settings
class Nonnegative(SymmetricCone):
    """Every entry is at least 0, in an array of any shape. The entries are the eigenvalues."""

    axes: ClassVar[int] = 0

    def unlimited(self, b: Array, far: float) -> Array:
        return b >= far

    def spectrum_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def identity(self, x: Array) -> Array:
        return jnp.ones_like(x)

    def product(self, x: Array, y: Array) -> Array:
        return x * y

    def decompose(self, x: Array) -> tuple[Array, Any]:
        return x, None

    def compose(self, eigenvalues: Array, frame: Any) -> Array:
        return eigenvalues

    def expand(self, function: Partial, x: Array, eigenvalues: Array, frame: Any) -> Array:
        return function(x)

    def expand_eigenvalues(self, x: Array, eigenvalues: Array, frame: Any) -> Array:
        return x

    def scaling(self, s: Array, y: Array) -> Scaling:
        weight = jnp.sqrt(y / s)
        return _Weights(weight, weight * s)


@record
class _Weights:
    """The scaling of the orthant, which is the diagonal matrix of `weight`."""

    weight: Array
    point: Array

    def apply(self, v: Array) -> Array:
        return along(self.weight, v) * v

    transpose = apply

    def divide(self, v: Array) -> Array:
        return v / along(self.point, v)

    rates = divide
