"""The method: when to step fast, when carefully, and when to stop."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.core.inputs import expect_count
from jaxcone.core.loops import only_if
from jaxcone.core.pytrees import all_finite, settings, where, zero_unless
from jaxcone.core.reductions import total
from jaxcone.core.status import RUNNING, Status, first_status, has_status
from jaxcone.methods.conic import ConicMethod, ConicProblem, Point
from jaxcone.methods.interior_point.embedding import Iterate, advance, first_iterate
from jaxcone.methods.interior_point.equilibration import Equilibrated, equilibrate
from jaxcone.methods.interior_point.warm_start import Warm
from jaxcone.methods.optimality import assess, certificate_tolerance

_MARGIN = 0.9
"""Stop a little inside the tolerance, so that rounding on the way back to the caller's units cannot undo the answer."""

_PATIENCE = 20
"""How many assessed steps may pass with no gain on a solution or a certificate."""


class Progress(NamedTuple):
    """The best point so far, as one vector, and the least errors as a solution and as either certificate."""

    best: Array
    errors: Array
    idle: Array
    status: Array
    centering: Array | None


class State(NamedTuple):
    """All in the units of the equilibrated problem."""

    scaled: Equilibrated
    iterate: Iterate
    progress: Progress
    careful: Array
    step_length: Array
    warm: Warm | None


@settings
class InteriorPoint(ConicMethod):
    """A primal-dual interior-point method, with Nesterov-Todd scaling and Mehrotra's predictor-corrector.

    A step costs about m·n² for m rows and n unknowns. It solves its linear system by Cholesky's method for as long as
    that is accurate enough, and from then on by QR with iterative refinement.

    Attributes:
        equilibration_passes: the most passes of Ruiz's balancing of rows and columns.
        refinement_passes: the most passes of iterative refinement in one solve.
    """

    _: dataclasses.KW_ONLY
    equilibration_passes: int = 10
    refinement_passes: int = 10

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            expect_count(name, value, 0)

    def init(self, problem: ConicProblem) -> State:
        """Equilibrate, and start from the centre or from `problem.start`."""
        scaled = equilibrate(problem, self.equilibration_passes)
        inner, warm, no = scaled.problem, None, jnp.asarray(False)
        if problem.start is not None:
            start = scaled.adopt(problem.start)
            warm = Warm.at(scaled, zero_unless(all_finite(start), start))
            inner = dataclasses.replace(inner, start=warm.fallback(inner))
        iterate = first_iterate(inner)
        errors, zero = jnp.full(3, jnp.inf, problem.c.dtype), jnp.int32(0)
        progress = Progress(
            jnp.concatenate(iterate.point), errors, zero, zero, None if problem.smoothing is None else no
        )
        return State(scaled, iterate, progress, no, jnp.zeros_like(iterate.tau), warm)

    def step(self, problem: ConicProblem, state: State) -> State:
        """One Newton step."""
        if state.warm is None:
            return self._interior_step(state)
        trying = state.warm.trying
        warm = only_if(trying, lambda warm: warm.step(state.scaled), state.warm)
        # The equilibrated data and the warm start do not move, so the branch need not copy them.
        fixed = {"scaled": None, "warm": None}
        moved = only_if(~trying, lambda _: self._interior_step(state)._replace(**fixed), state._replace(**fixed))  # type: ignore[arg-type]
        return moved._replace(scaled=state.scaled, warm=warm)

    def _interior_step(self, state: State) -> State:
        problem, progress = state.scaled.problem, state.progress
        # In a batch that steps together, an instance that is done must not hold the others to careful steps.
        careful = state.careful & (progress.status == RUNNING)
        passes = self.refinement_passes + 1
        now, length = advance(problem, state.iterate, careful, progress.centering, passes, state.scaled.negligible)
        careful = state.careful | (length == 0)

        # The full test costs a third of a step, so it starts only when a solution or a certificate may be near.
        objective = total(jnp.concatenate([problem.c * now.point.x, -problem.b * now.point.y]))
        near_solution = now.sy <= problem.tol * now.tau * (now.tau * state.scaled.units.cost + jnp.abs(objective))
        due = near_solution | (now.tau < 1e-3 * now.kappa) | careful | (progress.errors[0] < jnp.inf)
        if problem.smoothing is not None:
            due |= problem.smoothing > 0
            # Far below its goal the relative error of s∘y stays at 1, so there a rising sᵀy is the gain.
            below = 2 * now.sy < problem.blocks.rank * problem.smoothing * now.tau**2
            climbing = below & (now.sy > 1.05 * state.iterate.sy)
            progress = progress._replace(idle=jnp.where(climbing, 0, progress.idle))
        stuck = state.careful & (length == 0)
        vector, progress = only_if(due, lambda _: _review(state.scaled, now, progress, stuck), (now.vector, progress))
        return State(state.scaled, dataclasses.replace(now, vector=vector), progress, careful, length, state.warm)

    def done(self, problem: ConicProblem, state: State) -> Array:
        """`RUNNING`, or the status that the method claims."""
        if state.warm is None:
            return state.progress.status
        return first_status((state.warm.error <= _MARGIN * problem.tol, Status.SOLVED), default=state.progress.status)

    def observe(self, problem: ConicProblem, state: State) -> dict[str, Array]:
        """The objective that is minimised, the relative residuals and gap, and the length of the last step."""
        scaled, point, tau = state.scaled, state.iterate.point, state.iterate.tau
        if state.warm is not None:
            point, tau = where(state.step_length == 0, (state.warm.point, jnp.ones_like(tau)), (point, tau))
        _, _, objective, errors = assess(scaled.problem, scaled.units, point, tau)
        return {
            "objective": objective / scaled.units.cost + problem.offset,
            "primal_residual": errors.primal,
            "dual_residual": errors.dual,
            "gap": errors.gap,
            "step_length": state.step_length,
        }

    def answer(self, problem: ConicProblem, state: State, status: Array) -> Point:
        """The best iterate, or the certificate, in the caller's units."""
        now, progress = state.iterate, state.progress
        n, m = len(problem.c), len(problem.b)
        proof = has_status(status, Status.INFEASIBLE, Status.UNBOUNDED)
        latest = jnp.concatenate(now.point) / jnp.where(proof, 1, now.tau)
        point = Point(*jnp.split(jnp.where(proof | (progress.errors[0] == jnp.inf), latest, progress.best), [n, n + m]))
        if state.warm is not None:
            unassessed = (progress.errors[0] == jnp.inf) & (state.step_length > 0)
            point = where(~proof & ~unassessed & (state.warm.error < progress.errors[0]), state.warm.point, point)
        return state.scaled.restore(point)


def _nudged(problem: ConicProblem, now: Iterate) -> Iterate:
    """`now` with s and y moved a few roundings into the cone."""
    blocks, (x, s, y, *rest) = problem.blocks, now.parts
    s, y = (v + 2 * jnp.finfo(v.dtype).eps * blocks.largest(jnp.abs(v)) * blocks.identity(v) for v in (s, y))
    return dataclasses.replace(now, vector=Iterate.join(x, s, y, *rest))


def _review(scaled: Equilibrated, now: Iterate, old: Progress, stuck: Array) -> tuple[Array, Progress]:
    """Test an iterate. Also returns its vector with the true residuals, for those that steps have been updating."""
    problem, wait = scaled.problem, old.idle + 1
    if jnp.finfo(now.sy.dtype).bits == 32:
        # The default tolerance is so near rounding that a step can land just outside the cone. Go on from inside it.
        now = where(stuck, _nudged(problem, now), now)
        wait, stuck = jnp.where(stuck, wait + _PATIENCE // 3, wait), jnp.zeros_like(stuck)
    rx, ry, _, errors = assess(problem, scaled.units, now.point, now.tau)
    figures = jnp.stack([errors.worst, errors.infeasibility, errors.unboundedness])
    best = jnp.where(errors.worst < old.errors[0], jnp.concatenate(now.point) / now.tau, old.best)
    idle = jnp.where(jnp.any(figures < 0.95 * old.errors), 0, wait)
    centering = old.centering
    if centering is not None and problem.smoothing is not None:
        feasible = jnp.maximum(errors.primal, errors.dual) <= jnp.sqrt(problem.tol)
        arrived = (
            feasible & (now.sy <= 10 * problem.blocks.rank * problem.smoothing * now.tau**2) & (problem.smoothing > 0)
        )
        idle, centering = jnp.where(arrived & ~centering, 0, idle), centering | arrived
    strict = _MARGIN * certificate_tolerance(problem.tol)
    status = first_status(
        (errors.worst <= _MARGIN * problem.tol, Status.SOLVED),
        (errors.infeasibility <= strict, Status.INFEASIBLE),
        (errors.unboundedness <= strict, Status.UNBOUNDED),
        (stuck | (idle > _PATIENCE), Status.INACCURATE),
        default=RUNNING,
    )
    vector = Iterate.join(*now.point, rx, ry, now.tau, now.kappa)
    return vector, Progress(best, jnp.fmin(figures, old.errors), idle, status, centering)
