"""Rows that bound a single unknown. A step meets them by clipping, which is exact, where a dual would lag."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.problem import ConicProblem
from jaxcone.core.numerics import rounding
from jaxcone.linalg.krylov import probe


class Box(NamedTuple):
    """The bounds on each unknown.

    Attributes:
        taken: the rows that they stand for.
        column: the unknown of each of those.
        share: 1 over the row's entry if it is the tightest on its side, and otherwise 0.
    """

    lower: Array
    upper: Array
    taken: Array
    column: Array
    share: Array

    @classmethod
    def of(cls, problem: ConicProblem) -> "Box":
        """Find the bounds by products, so a `LinearMap` has them too. Two that cross stay rows, for a certificate."""
        A, (m, n), dtype = problem.A, problem.A.shape, problem.c.dtype
        entry = A.apply(jnp.ones(n, dtype))
        column = jnp.clip(jnp.nan_to_num(jnp.round(A.apply(jnp.arange(n, dtype=dtype)) / entry)), 0, n - 1).astype(
            jnp.int32
        )
        taken = problem.blocks.inequalities & (entry != 0)
        for seed in range(2):
            vector = probe(n, seed, dtype)
            taken &= jnp.abs(A.apply(vector) - entry * vector[column]) <= rounding(4, dtype) * jnp.abs(entry)
        limit, far = problem.b / entry, jnp.full(n, jnp.inf, dtype)
        upper = far.at[column].min(jnp.where(taken & (entry > 0), limit, jnp.inf))
        lower = (-far).at[column].max(jnp.where(taken & (entry < 0), limit, -jnp.inf))
        crossed = lower > upper
        taken &= ~crossed[column]
        tightest = taken & (limit == jnp.where(entry > 0, upper[column], lower[column]))
        side, rows = 2 * column + (entry > 0).astype(jnp.int32), jnp.arange(m, dtype=jnp.int32)
        chosen = jnp.full(2 * n, -1, jnp.int32).at[side].max(jnp.where(tightest, rows, -1))
        share = jnp.where(chosen[side] == rows, 1 / entry, 0)
        return cls(jnp.where(crossed, -far, lower), jnp.where(crossed, far, upper), taken, column, share)

    def with_duals(self, y: Array, slope: Array) -> Array:
        """`y`, and on the bounds the duals that cancel as much of `slope` as their signs allow."""
        return jnp.where(self.taken, jnp.maximum(-slope[self.column] * self.share, 0), y)

    def held(self, x: Array, slope: Array) -> Array:
        """The part of `slope` that pushes x against a bound that it has reached."""
        return jnp.where(x == jnp.where(slope > 0, self.lower, self.upper), slope, 0)

    def ray(self, direction: Array) -> Array:
        """The nearest direction that no bound stops."""
        return jnp.where(jnp.isfinite(jnp.where(direction > 0, self.upper, self.lower)), 0, direction)
