"""A matrix held as an array."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.core.numerics import cholesky, dot, or_one
from jaxcone.core.pytrees import record


@record
class Dense:
    """A map held as an array whose last axis runs over the unknowns. With two real axes it is a `Matrix`."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def apply(self, x: Array) -> Array:
        return dot(self.array, x.astype(self.dtype))

    def adjoint(self, y: Array) -> Array:
        return jnp.real(jnp.tensordot(jnp.conj(y), self.array, y.ndim, precision="highest"))

    def magnitude(self, x: Array) -> Array:
        """|A||x|, the size of the terms of each entry of `apply(x)`."""
        return jnp.sum(jnp.abs(self.array) * lax.expand_dims(jnp.abs(x), range(self.array.ndim - 1)), -1)

    def divided(self, divisors: Array, keep: Array) -> "Dense":
        """Each row over its divisor, and exactly zero where `keep` is false."""
        return Dense(jnp.where(keep[..., None], self.array / divisors[..., None].astype(self.dtype), 0))

    def row_norms(self) -> Array:
        """The norm of each row, without overflow or underflow. It is not finite where an entry is not."""
        unit = or_one(jnp.max(jnp.abs(self.array), -1, initial=0))
        return unit * jnp.sqrt(jnp.sum(jnp.abs(self.array / unit[..., None].astype(self.dtype)) ** 2, -1))

    def entrywise(self, function: Callable[[Array], Array]) -> "Dense":
        return Dense(function(self.array))

    def scaled(self, rows: Array, columns: Array) -> "Dense":
        return Dense(self.array * rows[:, None] * columns[None])

    def row_maxima(self, weights: Array) -> Array:
        return jnp.max(jnp.abs(self.array) * lax.expand_dims(weights, range(self.array.ndim - 1)), -1)

    def column_maxima(self, weights: Array) -> Array:
        return jnp.max((jnp.abs(self.array) * weights[..., None]).reshape(-1, self.shape[-1]), 0)

    def take_rows(self, index: Array) -> "Dense":
        return Dense(self.array[index])

    def to_array(self) -> Array:
        return self.array

    def diagonal(self) -> Array:
        return jnp.diagonal(self.array)

    def is_definite(self, shift: Array) -> Array:
        return jnp.isfinite(cholesky(self.array + jnp.diag(shift))[-1, -1])


@record
class Columns:
    """A dense `Matrix` held as its transpose, so that each column is a vector along the last axis, where cones act."""

    transpose: Dense

    @property
    def shape(self) -> tuple[int, ...]:
        return self.transpose.shape[::-1]

    def apply(self, x: Array) -> Array:
        return self.transpose.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.transpose.apply(y)

    def entrywise(self, function: Callable[[Array], Array]) -> "Columns":
        return Columns(self.transpose.entrywise(function))

    def scaled(self, rows: Array, columns: Array) -> "Columns":
        return Columns(self.transpose.scaled(columns, rows))

    def row_maxima(self, weights: Array) -> Array:
        return self.transpose.column_maxima(weights)

    def column_maxima(self, weights: Array) -> Array:
        return self.transpose.row_maxima(weights)

    def take_rows(self, index: Array) -> "Columns":
        return Columns(Dense(self.transpose.array[:, index]))

    def to_columns(self) -> "Columns":
        return self


def semidefinite_root(P: Array, floor: Array) -> tuple[Array, Array]:
    """A shift of P's diagonal, as little above `floor` as lets Cholesky's method succeed, and the factor."""
    sizes, diagonal = jnp.sum(jnp.abs(P), 1), jnp.eye(len(P), dtype=bool)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = 100 * carry[0]
        shifted = jnp.where(diagonal, P + (floor + share * sizes)[:, None], P)
        return share, cholesky(shifted)

    first = (jnp.asarray(jnp.finfo(P.dtype).eps / 10, P.dtype), jnp.full_like(P, jnp.nan))
    share, root = while_loop(lambda carry: jnp.isnan(carry[1][-1, -1]) & (carry[0] < 2), attempt, first)
    return floor + share * sizes, root
