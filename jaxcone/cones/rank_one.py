"""A scaling as a diagonal matrix times a few updates of rank one, so that its work is linear in a cone's size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import along
from jaxcone.cones.interface import inner_products as dot


class RankOneUpdate(NamedTuple):
    """The matrix I + left·rightᵀ. Its `pivot` is 1 + leftᵀright, computed without cancellation."""

    left: Array
    right: Array
    pivot: Array


class UpdatedDiagonal(NamedTuple):
    """A stack of matrices M that apply the `diagonal` first, and then each update in turn."""

    diagonal: Array
    updates: tuple[RankOneUpdate, ...]

    def apply(self, v: Array) -> Array:
        """Mv. Here and below, `v` may have more axes in front of the stack's."""
        v = along(self.diagonal, v) * v
        for left, right, _ in self.updates:
            v = v + along(left, v) * dot(right, v)
        return v

    def transpose(self, v: Array) -> Array:
        """Mᵀv."""
        for left, right, _ in reversed(self.updates):
            v = v + along(right, v) * dot(left, v)
        return along(self.diagonal, v) * v

    @property
    def dual(self) -> "UpdatedDiagonal":
        """M⁻ᵀ, by the formula of Sherman and Morrison."""
        updates = tuple(RankOneUpdate(right, -left / pivot, 1 / pivot) for left, right, pivot in self.updates)
        return UpdatedDiagonal(1 / self.diagonal, updates)


def with_secants(root: UpdatedDiagonal, s: Array, y: Array, ds: Array, dy: Array) -> tuple[UpdatedDiagonal, Array]:
    """A W with Ws = W⁻ᵀy = λ, and that λ. WᵀW is the BFGS update that takes s to y and `ds` to `dy`.

    It updates the multiple of rootᵀroot in which s and y have equal lengths. The second condition is dropped near the
    central path, where it is rounding alone.
    """
    (s, ds), (y, dy) = root.apply(jnp.stack([s, ds])), root.dual.apply(jnp.stack([y, dy]))
    multiple = jnp.sqrt(jnp.sqrt(dot(y, y) / dot(s, s)))
    s, ds, y, dy = s * multiple, ds * multiple, y / multiple, dy / multiple
    gap, length = dot(s, y), jnp.sqrt(dot(s, s))
    axis = s / length
    first = RankOneUpdate(axis, y / jnp.sqrt(gap) - axis, jnp.sqrt(gap) / length)

    dy, across = dy - dot(s, dy) / gap * y, ds - dot(axis, ds) * axis
    bend, width = dot(across, dy), jnp.sqrt(dot(across, across))
    sound = bend > jnp.maximum(1e-3 * width * jnp.sqrt(dot(dy, dy)), 1e-4 * gap / s.shape[-1])
    left, right = (jnp.where(sound, v, 0) for v in (across / width, dy / jnp.sqrt(bend) - across / width))
    second = RankOneUpdate(left, right, jnp.where(sound, jnp.sqrt(bend) / width, 1))
    return UpdatedDiagonal(multiple * root.diagonal, (*root.updates, first, second)), jnp.sqrt(gap) * axis
