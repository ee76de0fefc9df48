"""From a point near the solution, Newton's method on the boundary of the cone.

An interior point gains about two digits a step however it starts. With s and y taken as the two parts of s − y, the
optimality conditions are a semismooth system, on which Newton's method doubles the digits. It has no guarantee from
afar, so it gets a few steps, and the interior-point method takes over if they fail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.pair import Pair
from jaxcone.conic.equilibration import Equilibrated
from jaxcone.conic.kkt.linearization import linearize
from jaxcone.conic.optimality import assess
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.pytrees import where

_STEPS = 8

_SETBACKS = 2
"""How many steps may fail to halve the error. One that changes the active constraints often does."""


class Warm(NamedTuple):
    """The best point with its error, and Newton's iterate with its residuals."""

    point: Point
    error: Array
    x: Array
    pair: Pair
    rx: Array
    ry: Array
    steps: Array
    setbacks: Array

    @classmethod
    def at(cls, scaled: Equilibrated, point: Point) -> "Warm":
        """The state at a point, whose s and y need be neither in the cone nor complementary."""
        pair = Pair.of(scaled.problem.blocks, point.s, point.y, scaled.problem.smoothing)
        point = Point(point.x, pair.s, pair.y)
        rx, ry, _, errors = assess(scaled.problem, scaled.units, point, jnp.ones((), point.x.dtype))
        return cls(point, errors.worst, point.x, pair, rx, ry, jnp.int32(0), jnp.int32(0))

    @property
    def trying(self) -> Array:
        """Whether another Newton step is worth its cost."""
        return (self.steps < _STEPS) & (self.setbacks < _SETBACKS) & (self.error < 0.9)

    def step(self, scaled: Equilibrated) -> "Warm":
        """One full Newton step."""
        dx, ds, dy = linearize(scaled.problem, self.pair).solve_homogeneous(-self.rx, -self.ry)
        new = Warm.at(scaled, Point(self.x + dx, self.pair.s + ds, self.pair.y + dy))
        point, error = where(new.error < self.error, (new.point, new.error), (self.point, self.error))
        setbacks = jnp.where(new.error < self.error / 2, self.setbacks, self.setbacks + 1)
        return new._replace(point=point, error=error, steps=self.steps + 1, setbacks=setbacks)

    def fallback(self, problem: ConicProblem) -> Point:
        """Where the interior-point method starts: here, or at the centre if this point is no help."""
        e = problem.blocks.centre(problem.b)
        return where(self.error < 0.9, self.point, Point(jnp.zeros_like(self.x), e, e))
