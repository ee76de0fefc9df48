"""From a point near the solution to an exact one, by Newton's method on the face that the iterates have identified.

An interior point stops at a gap of `tol`, which leaves x about √tol off on a curved cone or at a weakly active row.
The first attempt comes before that, since it then saves as many steps as it takes. One that fails has the wrong face.
The iterates then go on, and a little beyond `tol`, until slacks and duals have drawn far enough apart.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if, while_loop
from jaxcone.conic.equilibration import Equilibrated
from jaxcone.conic.interior_point.warm_start import Warm
from jaxcone.conic.kkt.linearization import quick_step
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.numerics import rounding
from jaxcone.core.pytrees import add_scaled, where
from jaxcone.core.status import RUNNING, Status, has_status

_STEPS = 4
"""The most Newton steps of an attempt."""

_ATTEMPTS, _BETWEEN = 5, 2
"""How many attempts follow the end of the iterates, and how many more of their steps lie between two."""


class Finish(NamedTuple):
    """The best point of all attempts, with its error.

    Attributes:
        early: whether the attempt before the end is still to come.
        left: how many more may be made.
        wait: how many steps of the iterates come before the next.
    """

    point: Point
    error: Array
    early: Array
    left: Array
    wait: Array

    @classmethod
    def of(cls, problem: ConicProblem, like: Point) -> "Finish":
        """Before any attempt. On an LP a wrong face has no solution at all, so an early attempt would seldom pay."""
        early = jnp.asarray(problem.P is not None or not problem.blocks.is_polyhedral)
        left = jnp.where(problem.tol <= 2 * _eps(problem) ** 0.5, _ATTEMPTS, 1).astype(jnp.int32)
        return cls(like, jnp.full_like(problem.tol, jnp.inf), early, left, jnp.int32(0))

    def is_exact(self, problem: ConicProblem) -> Array:
        """Whether the point is so far within the tolerance that its face must be the right one."""
        return self.error <= _exact(problem)

    def is_due(self, status: Array, gap: Array) -> Array:
        """Whether to make an attempt now, given the status of the iterates and their relative gap."""
        ended = has_status(status, Status.SOLVED, Status.INACCURATE) | (self.wait == 1)
        near = self.early & (status == RUNNING) & (gap <= float(jnp.finfo(gap.dtype).eps) ** (1 / 3))
        return (self.left > 0) & (self.wait <= 1) & (ended | near)

    def stepped(self) -> "Finish":
        """After a step of the iterates."""
        return self._replace(wait=jnp.where(self.wait > 1, self.wait - 1, self.wait))

    def attempted(self, scaled: Equilibrated, point: Point, status: Array, due: Array, least: Array) -> "Finish":
        """After an attempt from `point`, if one is `due`. `least` is the least error of any iterate."""
        first = _Attempt(point, jnp.full_like(self.error, jnp.inf), point, jnp.int32(0), jnp.int32(0), due)
        problem, last = scaled.problem, while_loop(lambda now: now.goes_on, partial(_newton, scaled), first)
        point, error = where(last.error < self.error, (last.point, last.error), (self.point, self.error))
        was_early = (status == RUNNING) & (self.wait == 0)
        stop = self._replace(error=error).is_exact(problem) | has_status(status, Status.INACCURATE)
        stop |= ~was_early & (least <= 16 * _eps(problem))
        left = jnp.where(stop, 0, jnp.where(was_early, self.left, self.left - 1))
        wait = jnp.where(was_early | (left == 0), 0, _BETWEEN + 1).astype(jnp.int32)
        return where(due, Finish(point, error, jnp.zeros_like(self.early), left, wait), self)


class _Attempt(NamedTuple):
    """The best point that a step has reached, with its error, and the `trial` that is to be assessed next."""

    point: Point
    error: Array
    trial: Point
    steps: Array
    setbacks: Array
    goes_on: Array


def _newton(scaled: Equilibrated, old: _Attempt) -> _Attempt:
    """Assess the trial, and step from it. In this order the split of s − y, which is long, compiles once."""
    problem, now, is_first = scaled.problem, Warm.at(scaled, old.trial), old.steps == 0
    point, error = where((now.error < old.error) & ~is_first, (now.point, now.error), (old.point, old.error))
    setbacks = jnp.where((now.error < old.error / 2) | is_first, old.setbacks, old.setbacks + 1)
    goes_on = (old.steps < _STEPS) & (setbacks < 2) & ~(error <= _exact(problem))
    trial = only_if(goes_on, lambda at: add_scaled(at, 1, quick_step(problem, now.pair, -now.rx, -now.ry)), now.point)
    return _Attempt(point, error, trial, old.steps + 1, setbacks, goes_on)


def _exact(problem: ConicProblem) -> Array:
    """An error that rounding explains."""
    return jnp.minimum(problem.tol / 10, max(rounding(sum(problem.A.shape), problem.tol.dtype), 1e-12))


def _eps(problem: ConicProblem) -> float:
    return float(jnp.finfo(problem.tol.dtype).eps)
