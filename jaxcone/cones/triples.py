"""Vectors and matrices of order three, an array to an entry, so that a stack of them is plain entrywise arithmetic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.hints import stored
from jaxcone.cones.interface import along


class Triple(NamedTuple):
    """A vector, named for a cone whose points have t ≤ φ(u, v)."""

    t: Any
    u: Any
    v: Any

    def dot(self, other: "Triple") -> Array:
        """The inner product."""
        return self.t * other.t + self.u * other.u + self.v * other.v

    def cross(self, other: "Triple") -> "Triple":
        """The cross product."""
        (a, b, c), (d, e, f) = self, other
        return Triple(b * f - c * e, c * d - a * f, a * e - b * d)

    def times(self, factor: Any) -> "Triple":
        """A multiple."""
        return Triple(*(factor * entry for entry in self))

    def plus(self, factor: Any, other: "Triple") -> "Triple":
        """This plus a multiple of `other`."""
        return Triple(*(own + factor * entry for own, entry in zip(self, other, strict=True)))

    def unit(self) -> "Triple":
        """The multiple of length 1."""
        return self.times(lax.rsqrt(self.dot(self)))

    def kept(self) -> "Triple":
        """The same, computed once for all its readers."""
        return Triple(*stored(jnp.stack(jnp.broadcast_arrays(*self))))

    def unless(self, condition: Array, other: Sequence[Any]) -> "Triple":
        """This, but `other` where `condition` holds."""
        return Triple(*(jnp.where(condition, entry, own) for own, entry in zip(self, other, strict=True)))


def combined(vectors: Sequence[Triple], weights: Triple) -> Triple:
    """The sum of three vectors with these weights."""
    return vectors[0].times(weights.t).plus(weights.u, vectors[1]).plus(weights.v, vectors[2])


def products(rows: Sequence[Triple], vector: Triple) -> Triple:
    """The matrix of these rows times a vector."""
    return Triple(*(row.dot(vector) for row in rows))


def inverse_columns(rows: Sequence[Triple]) -> list[Triple]:
    """The columns of the inverse, by Cramer's rule, to which the scales of the rows and columns make no difference."""
    columns = [rows[1].cross(rows[2]), rows[2].cross(rows[0]), rows[0].cross(rows[1])]
    factor = 1 / rows[0].dot(columns[0])
    return [column.times(factor) for column in columns]


def apply(matrices: Array, v: Array) -> Array:
    """A stack of 3×3 arrays times a stack of vectors. Any axes of `v` before the stack's are carried along."""
    first, second, third = (along(matrices[..., j], v) * v[..., j : j + 1] for j in range(3))
    return first + second + third
