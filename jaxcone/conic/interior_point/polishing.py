"""When the interior point tries the polish.

A warm start is polished before any step. Otherwise the first attempt comes shortly before the iterates reach `tol`,
since it then saves as many steps as it takes. An attempt that fails has the wrong face. The iterates then go on, and a
little beyond `tol`, until slacks and duals have drawn far enough apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.equilibration import Equilibrated
from jaxcone.conic.optimality import MARGIN
from jaxcone.conic.polish import Candidate, exact_error, polished, polished_error
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.pytrees import where
from jaxcone.core.status import RUNNING, Status, has_status

_STEPS, _WARM_STEPS = 4, 8
"""The most Newton steps of an attempt from an iterate, and from a warm start."""

_ATTEMPTS, _BETWEEN = 5, 2
"""How many attempts follow the end of the iterates, and how many more of their steps lie between two."""

_HOPELESS = 1e-2
"""On matrices, an attempt from an iterate ends with a step to this error, from which the rest seldom return."""

_POLISHED_TOL = 7e-4
"""A caller who asks for less gets one attempt after the end."""


class Polishing(NamedTuple):
    """The best point of the start and of all attempts, and the attempts to come.

    Attributes:
        warm: whether the attempt from the start is still to come.
        early: whether the attempt before the end is still to come.
        left: how many more may follow the end.
        wait: how many steps of the iterates come before the next of those.
    """

    best: Candidate
    warm: Array
    early: Array
    left: Array
    wait: Array

    @classmethod
    def of(cls, problem: ConicProblem, start: Candidate, finish: bool) -> "Polishing":
        """The state before any attempt. Unless it is to `finish` the iterates, only the `start` is polished."""
        # On an LP a wrong face has no solution at all, so an early attempt would seldom pay.
        early = jnp.asarray(finish and (problem.P is not None or not problem.blocks.is_polyhedral))
        is_open = ~(start.error <= (exact_error(problem) if finish else MARGIN * problem.tol))
        left = jnp.where(problem.tol <= _POLISHED_TOL, _ATTEMPTS, 1)
        left = jnp.where(is_open & finish, left, 0).astype(jnp.int32)
        return cls(start, is_open & (start.error < jnp.inf), early, left, jnp.int32(0))

    def is_due(self, problem: ConicProblem, status: Array, gap: Array) -> Array:
        """Whether to make an attempt now, given the status of the iterates and their relative gap."""
        ended = has_status(status, Status.SOLVED, Status.INACCURATE) | (self.wait == 1)
        near = self.early & (status == RUNNING) & (gap <= jnp.maximum(_eps(problem) ** (1 / 3), problem.tol ** (2 / 3)))
        return self.warm | ((self.left > 0) & (self.wait <= 1) & (ended | near))

    def stepped(self, stuck: Array) -> "Polishing":
        """The state after a step of the iterates. Once they are `stuck`, one more attempt is all that can help."""
        wait = jnp.where(self.wait > 1, jnp.where(stuck, 1, self.wait - 1), self.wait)
        return self._replace(wait=wait, left=jnp.where(stuck & (wait > 0), jnp.minimum(self.left, 1), self.left))

    def attempted(self, scaled: Equilibrated, point: Point, status: Array, due: Array, least: Array) -> "Polishing":
        """The state after an attempt from `point`, if one is `due`. `least` is the least error of any iterate."""
        problem, exact = scaled.problem, exact_error(scaled.problem)
        point, steps = where(self.warm, (self.best.point, _WARM_STEPS), (point, _STEPS))
        hopeless = jnp.where(self.warm, jnp.inf, _HOPELESS) if problem.blocks.has_matrices else None
        best = self.best.or_better(polished(scaled, point, steps, due, exact, hopeless))
        was_early = (status == RUNNING) & (self.wait == 0)
        stop = (best.error <= jnp.where(self.warm, MARGIN * problem.tol, polished_error(problem))) | has_status(
            status, Status.INACCURATE
        )
        stop |= ~was_early & (least <= 16 * _eps(problem))
        left = jnp.where(stop, 0, jnp.where(was_early, self.left, self.left - 1))
        wait = jnp.where(was_early | (left == 0), 0, _BETWEEN + 1).astype(jnp.int32)
        return where(due, Polishing(best, jnp.zeros_like(due), self.early & self.warm, left, wait), self)


def _eps(problem: ConicProblem) -> float:
    return float(jnp.finfo(problem.tol.dtype).eps)
