"""Rescale a cone program so that its rows, columns, right-hand side and costs are all of size about 1."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.conic.optimality import Units, demand, natural_length, units_of
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.numerics import or_one

_EVEN = 8.0
"""Balancing stops once every row and column is within this factor of 1."""

_LOOSEST = 10.0
"""A row whose b is further than this is shrunk, so that a bound like 1e20 does not set the scale of the start."""


class Equilibrated(NamedTuple):
    """A rescaled problem, the caller's units in its terms, and what multiplies its points into the caller's."""

    problem: ConicProblem
    units: Units
    factors: Point
    negligible: Array
    """A residual this small is well within the tolerance in every equation."""

    @property
    def weight(self) -> Array:
        """What multiplies the caller's objective into this one."""
        return 1 / (self.factors.s[0] * self.factors.y[0])

    def restore(self, point: Point) -> Point:
        """A point of the rescaled problem, in the caller's terms."""
        return point.times(self.factors)

    def adopt(self, point: Point) -> Point:
        """The inverse of `restore`."""
        return Point(*(vector / factor for vector, factor in zip(point, self.factors, strict=True)))


class _Balance(NamedTuple):
    columns: Array
    rows: Array
    passes: Array


def equilibrate(problem: ConicProblem, passes: int = 10) -> Equilibrated:
    """Ruiz's iteration on [[P, Aᵀ], [A, 0]]. All rows of one cone share a factor, or the cone would change."""
    P, c, A, b, blocks = problem.P, problem.c, problem.A, problem.b, problem.blocks

    def balance(now: _Balance) -> _Balance:
        column_sizes = A.column_maxima(now.rows)
        if P is not None:
            column_sizes = jnp.maximum(column_sizes, P.row_maxima(now.columns))
        column_sizes = or_one(now.columns * column_sizes)
        row_sizes = or_one(now.rows * blocks.largest(A.row_maxima(now.columns)))
        sizes = jnp.concatenate([column_sizes, row_sizes])
        even = jnp.max(jnp.maximum(sizes, 1 / sizes)) < _EVEN
        left = jnp.where(even, 0, now.passes - 1)
        return _Balance(now.columns * lax.rsqrt(column_sizes), now.rows * lax.rsqrt(row_sizes), left)

    first = _Balance(jnp.ones_like(c), jnp.ones_like(b), jnp.int32(passes))
    columns, rows, _ = while_loop(lambda now: now.passes > 0, balance, first)

    natural = natural_length(problem)
    suggested = 10 * natural[1] * jnp.max(1 / columns)
    # A cone whose rows of A are all zero, such as one that is switched off, says nothing of the size of x.
    demanded = jnp.max(jnp.where(natural[0] > 0, rows * demand(problem), 0))
    length = jnp.maximum(jnp.minimum(1, suggested), demanded)
    rows = rows / jnp.maximum(1, blocks.largest(rows * jnp.abs(b)) / (_LOOSEST * length))
    steepness = jnp.max(columns * jnp.abs(c))
    if P is not None:
        steepness = jnp.maximum(steepness, length * jnp.mean(columns**2 * jnp.abs(P.diagonal())))
    weight = 1 / or_one(steepness)

    cost = weight / length
    scaled = dataclasses.replace(
        problem,
        P=None if P is None else P.scaled((weight * length) * columns, columns),
        c=weight * columns * c,
        A=A.scaled(rows, columns),
        b=rows * b / length,
        offset=cost * problem.offset,
        start=None,
        smoothing=None if problem.smoothing is None else cost * problem.smoothing,
    )
    factors = Point(length * columns, length / rows, rows / weight)
    own = units_of(problem, natural)
    units = Units(
        rows=own.rows / factors.s,
        columns=own.columns * weight * columns,
        cost=own.cost * cost,
        primal_reach=own.primal_reach / factors.x,
        dual_reach=own.dual_reach / factors.y,
        curved_reach=own.curved_reach / factors.x,
    )
    return Equilibrated(scaled, units, factors, -0.1 * problem.tol * jnp.max(-jnp.concatenate(units[:2])))
