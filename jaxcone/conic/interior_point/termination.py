"""When to test an iterate, and what a test concludes."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.conic.equilibration import Equilibrated
from jaxcone.conic.interior_point.iterate import Iterate
from jaxcone.conic.optimality import MARGIN, certificate_tolerance, residuals
from jaxcone.conic.problem import ConicProblem
from jaxcone.core.pytrees import where
from jaxcone.core.status import RUNNING, Status, first_status

_PATIENCE = 20
"""How many tested steps may pass with no gain on a solution or a certificate."""


class Progress(NamedTuple):
    """The best point so far, as one vector, and the least errors as a solution and as either certificate."""

    best: Array
    errors: Array
    idle: Array
    status: Array
    centering: Array | None


def relative_gap(scaled: Equilibrated, now: Iterate) -> Array:
    """sᵀy over the size of the objective, which takes no product with a matrix."""
    objective = scaled.problem.c @ now.x - scaled.problem.b @ now.y
    return now.sy / (now.tau * (now.tau * scaled.units.cost + jnp.abs(objective)))


def review(
    scaled: Equilibrated, before: Iterate, now: Iterate, progress: Progress, refine: Array, stuck: Array
) -> tuple[Iterate, Progress]:
    """Test the new iterate once an end may be near, and not before, since a test costs a third of a step."""
    problem = scaled.problem
    near_solution = relative_gap(scaled, now) <= problem.tol
    due = near_solution | (now.tau < 1e-3 * now.kappa) | refine | (progress.errors[0] < jnp.inf)
    if problem.smoothing is not None:
        due |= problem.smoothing > 0
        # Far below its goal the relative error of s∘y stays at 1, so there a rising sᵀy is the gain.
        below = 2 * now.sy < problem.blocks.degree * problem.smoothing * now.tau**2
        progress = progress._replace(idle=jnp.where(below & (now.sy > 1.05 * before.sy), 0, progress.idle))
    return only_if(due, lambda _: _test(scaled, now, progress, stuck), (now, progress))


def _nudged(problem: ConicProblem, now: Iterate) -> Iterate:
    """`now` with s and y moved a few roundings into the cone."""
    blocks = problem.blocks
    s, y = (v + 2 * jnp.finfo(v.dtype).eps * blocks.largest(jnp.abs(v)) * blocks.centre(v) for v in (now.s, now.y))
    return dataclasses.replace(now, s=s, y=y)


def _test(scaled: Equilibrated, now: Iterate, old: Progress, stuck: Array) -> tuple[Iterate, Progress]:
    """Test an iterate. It comes back with its true residuals, in place of those that steps have been updating."""
    problem, wait = scaled.problem, old.idle + 1
    if jnp.finfo(now.sy.dtype).bits == 32:
        # The default tolerance is so near rounding that a step can land just outside the cone. Go on from inside it.
        now = where(stuck, _nudged(problem, now), now)
        wait, stuck = jnp.where(stuck, wait + _PATIENCE // 3, wait), jnp.zeros_like(stuck)
    rx, ry, _, errors = residuals(problem, scaled.units, now.point, now.tau)
    figures = jnp.stack([errors.worst, errors.infeasibility, errors.unboundedness])
    best = jnp.where(errors.worst < old.errors[0], jnp.concatenate(now.point) / now.tau, old.best)
    idle = jnp.where(jnp.any(figures < 0.95 * old.errors), 0, wait)
    centering = old.centering
    if centering is not None and problem.smoothing is not None:
        feasible = jnp.maximum(errors.primal, errors.dual) <= jnp.sqrt(problem.tol)
        arrived = (
            feasible & (now.sy <= 10 * problem.blocks.degree * problem.smoothing * now.tau**2) & (problem.smoothing > 0)
        )
        idle, centering = jnp.where(arrived & ~centering, 0, idle), centering | arrived
    strict = MARGIN * certificate_tolerance(problem.tol)
    status = first_status(
        (errors.worst <= MARGIN * problem.tol, Status.SOLVED),
        (errors.infeasibility <= strict, Status.INFEASIBLE),
        (errors.unboundedness <= strict, Status.UNBOUNDED),
        (stuck | (idle > _PATIENCE), Status.INACCURATE),
        default=RUNNING,
    )
    return dataclasses.replace(now, rx=rx, ry=ry), Progress(
        best, jnp.fmin(figures, old.errors), idle, status, centering
    )
