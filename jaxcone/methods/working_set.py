"""Solve a tall cone program through a few of its constraints at a time."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.cones.blocks import Blocks
from jaxcone.core.driver import iterate
from jaxcone.core.inputs import expect_count, expect_flag
from jaxcone.core.loops import only_if
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record, settings, where
from jaxcone.core.status import Status, first_status, has_status
from jaxcone.methods.conic import ConicMethod, ConicProblem, Point
from jaxcone.methods.interior_point import InteriorPoint
from jaxcone.methods.optimality import Errors, Units, assess, certificate_tolerance, units_of
from jaxcone.methods.selection import leaders

_PATIENCE = 8
"""Rounds in a row that may fail to raise the bound."""


@record
class WorkingState:
    """`chosen` lists, for each block, the cones of the next round. `point` is the last answer, at full size."""

    units: Units
    norms: Array
    chosen: tuple[Array, ...]
    point: Point
    errors: Errors
    best: Point
    best_error: Array
    bound: Array
    idle_rounds: Array


@settings
class WorkingSet(ConicMethod):
    """Another method, run on a few constraints at a time, for problems with far more constraints than unknowns.

    A step is one round: solve with the working set alone, scan all constraints, keep the tighter half of the set and
    fill it up with the most violated. A round's value bounds the optimum. There are finitely many sets, so either
    the rounds end at the answer or that bound stops rising, and then `inner` is given the whole program.

    Attributes:
        inner: the method of a round. None picks the best for the problem: `InteriorPoint()` in `solve`, and an exact
            active-set method for balls and hulls.
        size: how many rows, or cones of one shape, a round has. None is four for each unknown, and at least 64.
            Equalities are always kept. For balls and hulls it counts the points that join the support.
        fallback: whether to give `inner` the whole program when the bound stops rising. False ends `INACCURATE`
            instead, and halves the time to compile.
    """

    inner: ConicMethod | None = None
    _: dataclasses.KW_ONLY
    size: int | None = None
    fallback: bool = True

    def __post_init__(self) -> None:
        if not (self.inner is None or isinstance(self.inner, ConicMethod)):
            raise TypeError(f"inner: got {self.inner!r}, expected a method for solve, such as InteriorPoint()")
        expect_count("size", self.size, 2, optional=True)
        expect_flag("fallback", self.fallback)

    @property
    def _inner(self) -> ConicMethod:
        return InteriorPoint() if self.inner is None else self.inner

    def _cut(self, problem: ConicProblem) -> Blocks:
        """The layout of a round. Every constraint moves a smoothed solution, so then nothing is left out."""
        size = self.size or max(4 * problem.c.size, 64)
        return Blocks(
            tuple(
                block._replace(stack=size)
                if block.cone.has_interior and block.stack > 2 * size and problem.smoothing is None
                else block
                for block in problem.blocks.blocks
            )
        )

    def _is_short(self, problem: ConicProblem) -> bool:
        """Whether there is nothing to leave out, so that this method is `inner`, step for step."""
        return self._cut(problem) == problem.blocks

    def init(self, problem: ConicProblem) -> Any:
        if self._is_short(problem):
            return self._inner.init(problem)
        blocks, units = problem.blocks, units_of(problem)
        norms = or_one(blocks.largest(jnp.linalg.norm(problem.At, axis=0)))
        x = jnp.zeros_like(problem.c) if problem.start is None else problem.start.x
        outside = _one_each(blocks, blocks.violation(problem.b - x @ problem.At) / norms)
        chosen = tuple(leaders(row, block.stack) for row, block in zip(outside, self._cut(problem).blocks, strict=True))
        point, far = Point(x, jnp.zeros_like(norms), jnp.zeros_like(norms)), jnp.full_like(problem.tol, jnp.inf)
        return WorkingState(units, norms, chosen, point, Errors(*[far] * 5), point, far, -far, jnp.int32(0))

    def step(self, problem: ConicProblem, state: Any) -> Any:
        if self._is_short(problem):
            return self._inner.step(problem, state)
        blocks, cut = problem.blocks, self._cut(problem)
        places = blocks.coordinates(jnp.arange(blocks.size, dtype=jnp.int32))
        rows = jnp.concatenate([place[own].ravel() for place, own in zip(places, state.chosen, strict=True)])
        part = dataclasses.replace(problem, blocks=cut, At=problem.At[:, rows], b=problem.b[rows], start=None)
        (x, s, y), claim = self._solve(part)

        is_ray = has_status(claim, Status.UNBOUNDED)
        slack = jnp.where(is_ray, 0, problem.b) - x @ problem.At
        point = Point(x, blocks.project(slack).at[rows].set(s), jnp.zeros_like(slack).at[rows].add(y))
        state, value = _arrive(problem, state, point, claim)

        outside = blocks.violation(slack) / state.norms
        tightness = outside + jnp.where(is_ray, 0, blocks.largest(jnp.abs(point.y)) * state.norms)
        chosen = tuple(map(_exchange, state.chosen, _one_each(blocks, tightness), _one_each(blocks, outside)))
        bounded = ~is_ray & ~has_status(claim, Status.INFEASIBLE)
        rose = bounded & (value - problem.tol * jnp.abs(value) - problem.tol**1.5 > state.bound)
        # If no constraint outside the set is violated, another round would only repeat this one.
        spent = ~(jnp.max(outside.at[rows].set(-1)) > 0) | has_status(claim, Status.INFEASIBLE)
        state = dataclasses.replace(
            state,
            chosen=chosen,
            bound=jnp.where(rose, value, state.bound),
            idle_rounds=jnp.where(spent, _PATIENCE, jnp.where(rose, 0, state.idle_rounds + 1)),
        )
        if not self.fallback:
            return state
        stuck = has_status(self.done(problem, state), Status.INACCURATE)
        return only_if(stuck, lambda state: _arrive(problem, state, *self._solve(problem))[0], state)

    def _solve(self, problem: ConicProblem) -> tuple[Point, Array]:
        run = iterate(self._inner, problem, max_steps=self._inner.default_max_steps)
        return self._inner.answer(problem, run.state, run.status), run.status

    def done(self, problem: ConicProblem, state: Any) -> Array:
        if self._is_short(problem):
            return self._inner.done(problem, state)
        strict = certificate_tolerance(problem.tol)
        return first_status(
            (state.best_error <= problem.tol, Status.SOLVED),
            (state.errors.infeasibility <= strict, Status.INFEASIBLE),
            (state.errors.unboundedness <= strict, Status.UNBOUNDED),
            (state.idle_rounds >= _PATIENCE, Status.INACCURATE),
        )

    def observe(self, problem: ConicProblem, state: Any) -> dict[str, Array]:
        if self._is_short(problem):
            return self._inner.observe(problem, state)
        errors = state.errors
        return {"primal_residual": errors.primal, "dual_residual": errors.dual, "gap": errors.gap, "bound": state.bound}

    def answer(self, problem: ConicProblem, state: Any, status: Array) -> Point:
        if self._is_short(problem):
            return self._inner.answer(problem, state, status)
        return where(has_status(status, Status.INFEASIBLE, Status.UNBOUNDED), state.point, state.best)


def _one_each(blocks: Blocks, vector: Array) -> list[Array]:
    """One entry for each cone, of a vector that is constant within a cone."""
    return [part[:, 0] for part in blocks.coordinates(vector)]


def _exchange(chosen: Array, tightness: Array, outside: Array) -> Array:
    """The tighter half of the chosen cones, and the most violated of the others."""
    if chosen.size == outside.size:
        return chosen
    kept = chosen[lax.top_k(tightness[chosen], chosen.size // 2)[1]]
    return jnp.concatenate([kept, leaders(outside.at[kept].set(-jnp.inf), chosen.size - kept.size)])


def _arrive(problem: ConicProblem, state: WorkingState, point: Point, claim: Array) -> tuple[WorkingState, Array]:
    """Judge a round's answer against every constraint. Returns the new state and the answer's objective."""
    assessment = assess(problem, state.units, point, jnp.ones_like(problem.tol))
    errors, proof = assessment.errors, has_status(claim, Status.INFEASIBLE, Status.UNBOUNDED)
    better = ~proof & (errors.worst < state.best_error)
    best, best_error = where(better, (point, errors.worst), (state.best, state.best_error))
    return dataclasses.replace(
        state, point=point, errors=errors, best=best, best_error=best_error
    ), assessment.objective
