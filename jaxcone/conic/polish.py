"""From a point near the solution to an exact one, by Newton's method on the boundary of the cone.

An interior point gains about two digits a step however it starts, and stops at a gap of `tol`, which leaves x about
√tol off on a curved cone or at a weakly active row. With s and y taken as the two parts of s − y, the optimality
conditions are a semismooth system, on which Newton's method doubles the digits. It has no guarantee from afar, so it
gets a few steps. They finish an interior point, follow a warm start, and refine what other methods have found.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import either, while_loop
from jaxcone.cones.pair import Pair
from jaxcone.conic.equilibration import Equilibrated
from jaxcone.conic.kkt.linearization import newton_step
from jaxcone.conic.optimality import Residuals, residuals
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.numerics import rounding
from jaxcone.core.pytrees import add_scaled, where

_SETBACKS = 2
"""How many steps may fail to halve the error. One that changes the active constraints often does."""


class Candidate(NamedTuple):
    """A point, and the worst of its relative errors."""

    point: Point
    error: Array

    def or_better(self, other: "Candidate") -> "Candidate":
        """Whichever of the two has the smaller error."""
        return where(other.error < self.error, other, self)


class _Newton(NamedTuple):
    """The best point that a step has reached, and the `trial` that is to be measured next."""

    best: Candidate
    trial: Point
    steps: Array
    setbacks: Array
    goes_on: Array


def exact_error(problem: ConicProblem) -> Array:
    """An error that rounding explains, at which Newton's method stops."""
    return jnp.minimum(problem.tol / 10, max(rounding(sum(problem.A.shape), problem.tol.dtype), 1e-12))


def polished_error(problem: ConicProblem) -> Array:
    """An error so far within the tolerance that a point on the boundary must lie on the right face.

    It allows for data that were rounded to float32 and are solved in float64, whose redundant rows conflict a little.
    """
    return jnp.minimum(problem.tol / 10, jnp.maximum(exact_error(problem), problem.tol**1.5))


def on_boundary(scaled: Equilibrated, point: Point) -> tuple[Candidate, Pair, Residuals]:
    """The complementary point with the same x and s − y as `point`, its pair, and its residuals."""
    pair = Pair.of(scaled.problem.blocks, point.s, point.y, scaled.problem.smoothing)
    point = Point(point.x, pair.s, pair.y)
    found = residuals(scaled.problem, scaled.units, point, certifying=False)
    return Candidate(point, found.errors.worst), pair, found


def polished(
    scaled: Equilibrated, start: Point, steps: Any, wanted: Array, enough: Array, hopeless: Any = None
) -> Candidate:
    """`newton_polish` on an equilibrated problem, by its usual linear solver."""

    def measure(point: Point) -> tuple[Candidate, Callable[[], Point]]:
        now, pair, found = on_boundary(scaled, point)
        return now, lambda: add_scaled(now.point, 1, newton_step(scaled.problem, pair, -found.dual, -found.primal))

    return newton_polish(measure, start, steps, wanted, enough, hopeless)


def newton_polish(
    measure: Callable[[Point], tuple[Candidate, Callable[[], Point]]],
    start: Point,
    steps: Any,
    wanted: Array,
    enough: Array,
    hopeless: Any = None,
) -> Candidate:
    """The best point that up to `steps` Newton steps reach. They stop at an error of `enough`, or of `hopeless`.

    `measure` gives a point on the boundary with its error, and a function that takes the step from it. Unless the
    polish is `wanted` it takes no step, and the error is infinite.
    """

    def step(old: _Newton) -> _Newton:
        (now, moved), is_first = measure(old.trial), old.steps == 0
        best = where(is_first, old.best, old.best.or_better(now))
        setbacks = jnp.where((now.error < old.best.error / 2) | is_first, old.setbacks, old.setbacks + 1)
        goes_on = (old.steps < steps) & (setbacks < _SETBACKS) & ~(best.error <= enough)
        goes_on = goes_on if hopeless is None else goes_on & (is_first | (now.error < hopeless))
        return _Newton(best, either(goes_on, moved, lambda: now.point), old.steps + 1, setbacks, goes_on)

    first = _Newton(Candidate(start, jnp.full_like(enough, jnp.inf)), start, jnp.int32(0), jnp.int32(0), wanted)
    return while_loop(lambda now: now.goes_on, step, first).best
