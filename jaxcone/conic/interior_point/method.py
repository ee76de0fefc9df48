"""The method: when to step fast, when carefully, and when to stop."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.conic.equilibration import Equilibrated, equilibrate
from jaxcone.conic.interior_point.embedding import advance
from jaxcone.conic.interior_point.finish import Finish
from jaxcone.conic.interior_point.iterate import Iterate, first_iterate
from jaxcone.conic.interior_point.termination import MARGIN, Progress, relative_gap, review
from jaxcone.conic.interior_point.warm_start import Warm
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.optimality import figures
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.inputs import expect_count, expect_flag
from jaxcone.core.pytrees import all_finite, settings, where, zero_unless
from jaxcone.core.status import RUNNING, Status, first_status, has_status


class InteriorState(NamedTuple):
    """All in the units of the equilibrated problem."""

    scaled: Equilibrated
    iterate: Iterate
    progress: Progress
    careful: Array
    step_length: Array
    warm: Warm | None
    finish: Finish | None = None


@settings
class InteriorPoint(ConicMethod):
    """A primal-dual interior-point method, with Nesterov-Todd scaling and Mehrotra's predictor-corrector.

    A step costs about m·n² for m rows and n unknowns. It solves its linear system by Cholesky's method for as long as
    that is accurate enough, and from then on by QR with iterative refinement.

    Attributes:
        equilibration_passes: the most passes of Ruiz's balancing of rows and columns.
        refinement_passes: the most passes of iterative refinement in one solve.
        finish: whether to make a solution exact by Newton's method on its face. False compiles sooner, and leaves
            x and its derivatives about √tol off.
    """

    _: dataclasses.KW_ONLY
    equilibration_passes: int = 10
    refinement_passes: int = 10
    finish: bool = True

    def __post_init__(self) -> None:
        expect_count("equilibration_passes", self.equilibration_passes, 0)
        expect_count("refinement_passes", self.refinement_passes, 0)
        expect_flag("finish", self.finish)

    def init(self, problem: ConicProblem) -> InteriorState:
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
        finish = Finish.of(inner, iterate.point) if self.finish and problem.smoothing is None else None
        return InteriorState(scaled, iterate, progress, no, jnp.zeros_like(iterate.tau), warm, finish)

    def step(self, problem: ConicProblem, state: InteriorState) -> InteriorState:
        """One Newton step."""
        if state.warm is None:
            return self._interior_step(state)
        trying = state.warm.trying
        warm = only_if(trying, lambda warm: warm.step(state.scaled), state.warm)
        # The equilibrated data and the warm start do not move, so the branch need not copy them.
        fixed = {"scaled": None, "warm": None}
        moved = only_if(~trying, lambda _: self._interior_step(state)._replace(**fixed), state._replace(**fixed))  # type: ignore[arg-type]
        return moved._replace(scaled=state.scaled, warm=warm)

    def _interior_step(self, state: InteriorState) -> InteriorState:
        problem, progress = state.scaled.problem, state.progress
        # In a batch that steps together, an instance that is done must not hold the others to careful steps.
        careful = state.careful & (self.done(problem, state) == RUNNING)
        passes = self.refinement_passes + 1
        now, length = advance(problem, state.iterate, careful, progress.centering, passes, state.scaled.negligible)
        careful, stuck = state.careful | (length == 0), state.careful & (length == 0)
        now, progress = review(state.scaled, state.iterate, now, progress, careful, stuck)
        finish = None if state.finish is None else state.finish.stepped()
        return InteriorState(state.scaled, now, progress, careful, length, state.warm, finish)

    def due(self, problem: ConicProblem, state: InteriorState) -> Array | None:
        """Whether it is time for an attempt to finish, or None if it never is."""
        if state.finish is None:
            return None
        return state.finish.is_due(state.progress.status, relative_gap(state.scaled, state.iterate))

    def interlude(self, problem: ConicProblem, state: InteriorState) -> InteriorState:
        """That attempt."""
        finish, due, status = state.finish, self.due(problem, state), state.progress.status
        if finish is None or due is None:
            return state
        point = _iterate_or_best(state, has_status(status, Status.INACCURATE))
        return state._replace(finish=finish.attempted(state.scaled, point, status, due, state.progress.errors[0]))

    def done(self, problem: ConicProblem, state: InteriorState) -> Array:
        """`RUNNING`, or the status that the method claims."""
        status, bound = state.progress.status, MARGIN * problem.tol
        if state.finish is not None:
            solved = (state.progress.errors[0] <= bound) | ((state.finish.error <= bound) & (state.finish.left == 0))
            status = first_status((state.finish.wait > 0, RUNNING), (solved, Status.SOLVED), default=status)
        return (
            status if state.warm is None else first_status((state.warm.error <= bound, Status.SOLVED), default=status)
        )

    def observe(self, problem: ConicProblem, state: InteriorState) -> dict[str, Array]:
        """The objective that is minimised, the relative residuals and gap, and the length of the last step."""
        scaled, point, tau = state.scaled, state.iterate.point, state.iterate.tau
        if state.warm is not None:
            point, tau = where(state.step_length == 0, (state.warm.point, jnp.ones_like(tau)), (point, tau))
        if state.finish is not None:
            point, tau = where(state.finish.is_exact(problem), (state.finish.point, jnp.ones_like(tau)), (point, tau))
        return figures(scaled.problem, point, scaled.units, tau, scaled.weight) | {"step_length": state.step_length}

    def answer(self, problem: ConicProblem, state: InteriorState, status: Array) -> Point:
        """The best point, or the certificate, in the caller's units."""
        error, proof = state.progress.errors[0], has_status(status, Status.INFEASIBLE, Status.UNBOUNDED)
        point = _iterate_or_best(state, error < jnp.inf)
        # An iterate that has moved and was never tested is taken to be better than a point that is no solution.
        error = jnp.where((error == jnp.inf) & (state.step_length > 0), problem.tol, error)
        for other in (state.warm, state.finish):
            if other is not None:
                point, error = where(other.error < error, (other.point, other.error), (point, error))
        return state.scaled.restore(where(proof, state.iterate.point, point))


def _iterate_or_best(state: InteriorState, best: Array) -> Point:
    """The point that the iterate stands for, or the `best` that was tested."""
    now = state.iterate
    vector = jnp.where(best, state.progress.best, jnp.concatenate(now.point) / now.tau)
    return Point(*jnp.split(vector, [len(now.x), len(now.x) + len(now.s)]))
