"""The zero cone: equalities."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcone.cones.interface import Split
from jaxcone.cones.symmetric import Scaling, SymmetricCone
from jaxcone.core.pytrees import record, settings


@settings
class Zero(SymmetricCone):
    """Every entry is 0, in an array of any shape. Its rank is 0: it has no eigenvalues, and its dual is free.

    It takes part in the Jordan algebra of a product as the algebra {0}.
    """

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
        return jnp.abs(x)

    def dual_violation(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def project_dual(self, y: Array) -> Array:
        return y

    def margin(self, difference: Array) -> Array:
        return jnp.full_like(difference, jnp.inf)

    def barrier(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def complementarity(self, s: Array, y: Array, smoothing: Array | None) -> Array:
        return s

    def split(self, s: Array, y: Array, smoothing: Array | None) -> Split:
        zeros = jnp.zeros_like(y)
        return Split(zeros, y, None, self.pack(zeros), self.pack(zeros) + 1)

    def expand(self, function: Partial, x: Array, eigenvalues: Array, frame: Any) -> Array:
        return jnp.zeros_like(x)

    def expand_eigenvalues(self, x: Array, eigenvalues: Array, frame: Any) -> Array:
        return eigenvalues

    def scaling(self, s: Array, y: Array) -> Scaling:
        return _Unscaled(jnp.zeros_like(s))


@record
class _Unscaled:
    """The scaling of equalities, which have no slack to scale and no boundary to meet."""

    point: Array

    def apply(self, v: Array) -> Array:
        return v

    transpose = apply

    def divide(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def rates(self, v: Array) -> Array:
        return v[..., :0]
