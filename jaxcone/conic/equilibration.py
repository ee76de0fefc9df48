"""Rescale a cone program so that its rows, columns, right-hand side and costs are all of size about 1."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.balancing import ruiz
from jaxcone.conic.optimality import Units, units_of
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.sizes import sizes_of
from jaxcone.core.numerics import or_one

_HEADROOM = 3.0
"""The size of the largest demand and of the steepest slope after scaling, at which steps are fewest on the whole."""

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


class Scales(NamedTuple):
    """What multiplies the columns and the rows of A, what multiplies c, and what divides b."""

    columns: Array
    rows: Array
    weight: Array
    length: Array

    @property
    def cost(self) -> Array:
        """What multiplies the caller's objective into the rescaled one."""
        return self.weight / self.length

    @property
    def factors(self) -> Point:
        """What multiplies a point of the rescaled problem into the caller's."""
        return Point(self.length * self.columns, self.length / self.rows, self.rows / self.weight)

    def apply(self, problem: ConicProblem) -> ConicProblem:
        """The rescaled problem."""
        columns, rows, weight, length = self
        return dataclasses.replace(
            problem,
            P=None if problem.P is None else problem.P.scaled((weight * length) * columns, columns),
            c=weight * columns * problem.c,
            A=problem.A.scaled(rows, columns),
            b=rows * problem.b / length,
            offset=self.cost * problem.offset,
            start=None,
            sizes=None,
            smoothing=None if problem.smoothing is None else self.cost * problem.smoothing,
        )


def scales_of(problem: ConicProblem, passes: int = 10) -> Scales:
    """The scales that bring the sizes of the data to 1, even out the largest entries, and shrink loose limits."""
    x, rows, cost, _ = sizes_of(problem)
    # The scales of the matrices stay near 1, so that those of sparse ones neither overflow nor vanish.
    length = jnp.mean(x)
    first = Scales(x / length, length / rows, length / cost, length)
    sized = first.apply(problem)
    columns, rows = ruiz(sized, passes)
    rows = rows / jnp.maximum(1, problem.blocks.largest(rows * jnp.abs(sized.b)) / _LOOSEST)
    steepness = jnp.max(columns * jnp.abs(sized.c))
    if sized.P is not None:
        steepness = jnp.maximum(steepness, jnp.mean(columns**2 * jnp.abs(sized.P.diagonal())))
    return Scales(
        first.columns * columns, first.rows * rows, _HEADROOM * first.weight / or_one(steepness), length / _HEADROOM
    )


def equilibrate(problem: ConicProblem, passes: int = 10) -> Equilibrated:
    """The rescaled problem, which is still judged in the caller's units."""
    problem = dataclasses.replace(problem, sizes=sizes_of(problem))
    scales, given = scales_of(problem, passes), units_of(problem)
    factors = scales.factors
    units = Units(
        rows=given.rows / factors.s,
        columns=given.columns * scales.weight * scales.columns,
        cost=given.cost * scales.cost,
        primal_size=given.primal_size / factors.x,
        dual_size=given.dual_size / factors.y,
        curved_size=given.curved_size / factors.x,
    )
    return Equilibrated(scales.apply(problem), units, factors, 0.1 * problem.tol * jnp.min(jnp.concatenate(units[:2])))
