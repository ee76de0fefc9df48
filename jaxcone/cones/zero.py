"""The zero cone: equalities."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcone.cones.base import Cone, Scaling
from jaxcone.core.pytrees import record, settings


@settings
class Zero(Cone):
    """Every entry is 0, in an array of any shape. Its rank is 0: it has no eigenvalues, and its dual is free."""

    axes: ClassVar[int] = 0
    has_interior: ClassVar[bool] = False

    def spectrum_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape, 0)

    def identity(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def product(self, x: Array, y: Array) -> Array:
        return jnp.zeros_like(x)

    def decompose(self, x: Array) -> tuple[Array, Any]:
        return x[..., None][..., :0], None

    def compose(self, eigenvalues: Array, frame: Any) -> Array:
        return eigenvalues.sum(-1)

    def violation(self, x: Array) -> Array:
        return jnp.max(jnp.abs(x))

    def expand(self, function: Partial, x: Array, eigenvalues: Array, frame: Any) -> Array:
        return jnp.zeros_like(x)

    def expand_eigenvalues(self, x: Array, eigenvalues: Array, frame: Any) -> Array:
        return eigenvalues

    def scaling(self, s: Array, y: Array) -> Scaling:
        return _Unscaled(jnp.zeros_like(s))

    def multipliers(self, eigenvalues: Array, like: Array) -> Array:
        return jnp.zeros_like(like)


@record
class _Unscaled:
    """Equalities have no slack to scale and no boundary to meet."""

    point: Array

    def apply(self, v: Array) -> Array:
        return v

    transpose = apply

    def divide(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def rates(self, v: Array) -> Array:
        return v[..., :0]
