"""Rescale a cone program so that its rows, columns, right-hand side and costs are all of size about 1."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.core.loops import repeat
from jaxcone.methods.conic import ConicProblem, Point
from jaxcone.methods.optimality import Units, demand, or_one, units_of

_LOOSEST = 10.0
"""A row whose b is further than this is shrunk, so that a bound like 1e20 does not set the scale of the start."""


class Equilibrated(NamedTuple):
    """A rescaled problem, the caller's yardsticks in its terms, and what multiplies its points into the caller's."""

    problem: ConicProblem
    units: Units
    factors: Point

    def restore(self, point: Point) -> Point:
        """A point of the rescaled problem, in the caller's terms."""
        return Point(*(vector * factor for vector, factor in zip(point, self.factors, strict=True)))

    def adopt(self, point: Point) -> Point:
        """The inverse of `restore`."""
        return Point(*(vector / factor for vector, factor in zip(point, self.factors, strict=True)))


def equilibrate(problem: ConicProblem, passes: int) -> Equilibrated:
    """Ruiz's iteration on [[P, Aᵀ], [A, 0]]. All rows of one cone share a factor, or the cone would change."""
    P, c, At, b, blocks = problem.P, problem.c, problem.At, problem.b, problem.blocks

    def balance(factors: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = factors
        column_sizes = jnp.max(jnp.abs(At) * rows[None], 1)
        if P is not None:
            column_sizes = jnp.maximum(column_sizes, jnp.max(jnp.abs(P) * columns[:, None], 0))
        row_sizes = blocks.largest(jnp.max(jnp.abs(At) * columns[:, None], 0))
        return columns / jnp.sqrt(or_one(columns * column_sizes)), rows / jnp.sqrt(or_one(rows * row_sizes))

    columns, rows = repeat(passes, balance, (jnp.ones_like(c), jnp.ones_like(b)))

    length = jnp.maximum(1, jnp.max(rows * demand(problem)))
    rows = rows / jnp.maximum(1, blocks.largest(rows * jnp.abs(b)) / (_LOOSEST * length))
    steepness = jnp.max(columns * jnp.abs(c))
    if P is not None:
        steepness = jnp.maximum(steepness, length * jnp.mean(columns**2 * jnp.abs(jnp.diagonal(P))))
    weight = 1 / or_one(steepness)

    cost = weight / length
    scaled = dataclasses.replace(
        problem,
        P=None if P is None else P * ((weight * length) * columns[:, None] * columns[None]),
        c=weight * columns * c,
        At=At * columns[:, None] * rows[None],
        b=rows * b / length,
        offset=cost * problem.offset,
        start=None,
        smoothing=None if problem.smoothing is None else cost * problem.smoothing,
    )
    factors = Point(length * columns, length / rows, rows / weight)
    own = units_of(problem)
    units = Units(
        rows=rows / length,
        columns=weight * columns,
        cost=cost,
        primal_reach=own.primal_reach / factors.x,
        dual_reach=own.dual_reach / (rows * weight),
        curved_reach=own.curved_reach / factors.x,
    )
    return Equilibrated(scaled, units, factors)
