"""The method: when to step quickly, when to refine, when to polish and when to stop."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.equilibration import Equilibrated, equilibrate
from jaxcone.conic.interior_point.embedding import advance
from jaxcone.conic.interior_point.iterate import Iterate, centre, first_iterate
from jaxcone.conic.interior_point.polishing import Polishing
from jaxcone.conic.interior_point.termination import Progress, relative_gap, review
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.optimality import MARGIN, residuals
from jaxcone.conic.polish import Candidate, on_boundary
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.inputs import expect_count, expect_flag
from jaxcone.core.pytrees import all_finite, settings, where, zero_unless
from jaxcone.core.status import RUNNING, Status, first_status, has_status

_HELPFUL = 0.9
"""The iterates begin at the centre if the start has a larger error than this."""


class InteriorPointState(NamedTuple):
    """The state, in the units of the equilibrated problem. `refine` says whether quick solves have proved inexact."""

    scaled: Equilibrated
    iterate: Iterate
    progress: Progress
    refine: Array
    step_length: Array
    polishing: Polishing | None


@settings
class InteriorPoint(ConicMethod):
    """A primal-dual interior-point method, with Nesterov-Todd scaling and Mehrotra's predictor-corrector.

    A step costs about m·n² for m rows and n unknowns. It solves its linear system by Cholesky's method for as long as
    that is accurate enough, and from then on by QR with iterative refinement.

    It follows Goulart and Chen, "Clarabel: An interior-point solver for conic programs with quadratic objectives", and
    on exponential and power cones Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric
    exponential-cone optimization". The polish takes up to four Newton steps, or eight from a warm start, which `steps`
    does not count. It is kept only if it lowers the errors. At a strictly complementary solution x is then right to
    about 1e-9, or to 1e-4 in float32 arithmetic.

    Attributes:
        equilibration_passes: the most passes of Ruiz's balancing of rows and columns.
        refinement_passes: the most passes of iterative refinement in one solve.
        finish: whether to polish a solution, by Newton's method on its face. False compiles sooner, and leaves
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

    def init(self, problem: ConicProblem) -> InteriorPointState:
        """Equilibrate, and start from the centre or from `problem.start`."""
        scaled = equilibrate(problem, self.equilibration_passes)
        cold, zero, no = centre(problem), jnp.int32(0), jnp.asarray(False)
        best = Candidate(cold, jnp.full_like(problem.tol, jnp.inf))
        start = None
        if problem.start is not None:
            given = scaled.adopt(problem.start)
            best = on_boundary(scaled, zero_unless(all_finite(given), given))[0]
            start = where(best.error < _HELPFUL, best.point, cold)
        iterate, errors = first_iterate(scaled.problem, start), jnp.full(3, jnp.inf, problem.c.dtype)
        progress = Progress(
            jnp.concatenate(iterate.point), errors, zero, zero, None if problem.smoothing is None else no
        )
        finish = self.finish and problem.smoothing is None
        polishing = Polishing.of(problem, best, finish) if finish or start is not None else None
        return InteriorPointState(scaled, iterate, progress, no, jnp.zeros_like(iterate.tau), polishing)

    def step(self, problem: ConicProblem, state: InteriorPointState) -> InteriorPointState:
        """One Newton step."""
        scaled, before, progress = state[:3]
        # In a batch that steps together, an instance that is done must not hold the others to refined steps.
        refine = state.refine & (self.done(problem, state) == RUNNING)
        now, length = advance(scaled, before, refine, progress.centering, self.refinement_passes)
        refine, stuck = state.refine | (length == 0), state.refine & (length == 0)
        now, progress = review(scaled, before, now, progress, refine, stuck)
        polishing = state.polishing and state.polishing.stepped(stuck)
        return InteriorPointState(scaled, now, progress, refine, length, polishing)

    def due(self, problem: ConicProblem, state: InteriorPointState) -> Array | None:
        """Whether it is time for an attempt to polish, or None if it never is."""
        if state.polishing is None:
            return None
        return state.polishing.is_due(problem, state.progress.status, relative_gap(state.scaled, state.iterate))

    def interlude(self, problem: ConicProblem, state: InteriorPointState) -> InteriorPointState:
        """Attempt the polish, if it is due."""
        polishing, due, (_, errors, _, status, _) = state.polishing, self.due(problem, state), state.progress
        if polishing is None or due is None:
            return state
        point = _iterate_or_best(state, has_status(status, Status.INACCURATE))
        return state._replace(polishing=polishing.attempted(state.scaled, point, status, due, errors[0]))

    def done(self, problem: ConicProblem, state: InteriorPointState) -> Array:
        """`RUNNING`, or the status that the method claims."""
        progress, polishing, bound = state.progress, state.polishing, MARGIN * problem.tol
        if polishing is None:
            return progress.status
        solved = (progress.errors[0] <= bound) | ((polishing.best.error <= bound) & (polishing.left == 0))
        return first_status((polishing.wait > 0, RUNNING), (solved, Status.SOLVED), default=progress.status)

    def observe(self, problem: ConicProblem, state: InteriorPointState) -> dict[str, Array]:
        """The objective that is minimised, the relative residuals and gap, and the length of the last step."""
        scaled, point, tau = state.scaled, state.iterate.point, state.iterate.tau
        if state.polishing is not None:
            best = state.polishing.best
            is_answer = (best.error <= MARGIN * problem.tol) & (state.polishing.left == 0)
            is_answer &= best.error <= state.progress.errors[0]
            point, tau = where(is_answer, (best.point, jnp.ones_like(tau)), (point, tau))
        found = residuals(scaled.problem, scaled.units, point, tau, certifying=False)
        return found.figures(scaled.problem.offset, scaled.weight) | {"step_length": state.step_length}

    def answer(self, problem: ConicProblem, state: InteriorPointState, status: Array) -> Point:
        """The best point, or the certificate, in the caller's units."""
        error, proof = state.progress.errors[0], has_status(status, Status.INFEASIBLE, Status.UNBOUNDED)
        # An iterate that has moved and was never tested is taken to be better than a point that is no solution.
        presumed = jnp.where((error == jnp.inf) & (state.step_length > 0), problem.tol, error)
        best = Candidate(_iterate_or_best(state, error < jnp.inf), presumed)
        best = best if state.polishing is None else best.or_better(state.polishing.best)
        # An unknown that rounding has left beside 0 might lie just outside a bound there.
        noise = jnp.where(best.error <= problem.tol / 1000, 8 * best.error + jnp.finfo(best.error.dtype).eps, 0)
        point = best.point._replace(x=jnp.where(jnp.abs(best.point.x) <= noise, 0, best.point.x))
        return state.scaled.restore(where(proof, state.iterate.point, point))


def _iterate_or_best(state: InteriorPointState, best: Array) -> Point:
    """The point that the iterate stands for, or the `best` that was tested."""
    now = state.iterate
    vector = jnp.where(best, state.progress.best, jnp.concatenate(now.point) / now.tau)
    return Point(*jnp.split(vector, [len(now.x), len(now.x) + len(now.s)]))
