"""A round on a cone program: another method, on some of the cones of each block."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import only_if
from jaxcone.cones.blocks import Blocks
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.optimality import Errors, Units, certificate_tolerance, residuals, units_of
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.working_set.rounds import Round, Rounds, RoundState
from jaxcone.core.driver import iterate
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import settings, where
from jaxcone.core.selection import leaders
from jaxcone.core.status import Status, first_status, has_status


class Choice(NamedTuple):
    """For each block the cones of the next round, the norms that violations are measured in, and the last errors."""

    chosen: tuple[Array, ...]
    norms: Array
    units: Units
    errors: Errors


@settings
class ProgramRounds(Rounds):
    """Rounds of `inner` on the layout `cut`. An estimate is a `Point` of the whole program."""

    patience: ClassVar[int] = 8

    inner: ConicMethod
    cut: Blocks
    fallback: bool

    def init(self, problem: ConicProblem) -> RoundState:
        blocks, squares = problem.blocks, problem.A.entrywise(jnp.square).apply(jnp.ones_like(problem.c))
        norms = or_one(blocks.largest(jnp.sqrt(squares)))
        x = jnp.zeros_like(problem.c) if problem.start is None else problem.start.x
        outside = _one_each(blocks, blocks.violation(problem.b - problem.A.apply(x)) / norms)
        chosen = tuple(leaders(row, block.stack) for row, block in zip(outside, self.cut.blocks, strict=True))
        point, far = Point(x, jnp.zeros_like(norms), jnp.zeros_like(norms)), jnp.full_like(problem.tol, jnp.inf)
        return RoundState.of(Round(point, Choice(chosen, norms, units_of(problem), Errors(*[far] * 5)), far, -far))

    def play(self, problem: ConicProblem, latest: Point, guide: Choice) -> Round:
        blocks = problem.blocks
        places = blocks.coordinates(jnp.arange(blocks.size, dtype=jnp.int32))
        rows = jnp.concatenate([place[index].ravel() for place, index in zip(places, guide.chosen, strict=True)])
        cut = blocks.take(guide.chosen)
        part = dataclasses.replace(
            problem, blocks=cut, A=problem.A.take_rows(rows), b=problem.b[rows], start=None, sizes=None
        )
        (x, s, y), claim = self._solve(part)

        is_ray = has_status(claim, Status.UNBOUNDED)
        slack = jnp.where(is_ray, 0, problem.b) - problem.A.apply(x)
        point = Point(x, blocks.project(slack).at[rows].set(s), jnp.zeros_like(slack).at[rows].add(y))
        outside = blocks.violation(slack) / guide.norms
        tightness = outside + jnp.where(is_ray, 0, blocks.largest(jnp.abs(point.y)) * guide.norms)
        chosen = tuple(map(_exchange, guide.chosen, _one_each(blocks, tightness), _one_each(blocks, outside)))
        final = ~(jnp.max(outside.at[rows].set(-1)) > 0) | has_status(claim, Status.INFEASIBLE)
        return _judge(problem, guide._replace(chosen=chosen), point, claim)._replace(final=final)

    def step(self, problem: ConicProblem, state: RoundState) -> RoundState:
        def whole(state: RoundState) -> RoundState:
            found = _judge(problem, state.guide, *self._solve(problem))
            return self.conclude(state, found._replace(final=True))

        state = super().step(problem, state)
        if not self.fallback:
            return state
        return only_if(has_status(self.done(problem, state), Status.INACCURATE), whole, state)

    def _solve(self, problem: ConicProblem) -> tuple[Point, Array]:
        run = iterate(self.inner, problem, max_steps=self.inner.default_max_steps)
        return self.inner.answer(problem, run.state, run.status), run.status

    def done(self, problem: ConicProblem, state: RoundState) -> Array:
        errors, strict = state.guide.errors, certificate_tolerance(problem.tol)
        return first_status(
            (state.best.error <= problem.tol, Status.SOLVED),
            (errors.infeasibility <= strict, Status.INFEASIBLE),
            (errors.unboundedness <= strict, Status.UNBOUNDED),
            (self.has_stalled(state), Status.INACCURATE),
        )

    def observe(self, problem: ConicProblem, state: RoundState) -> dict[str, Array]:
        errors = state.guide.errors
        return {"primal_residual": errors.primal, "dual_residual": errors.dual, "gap": errors.gap, "bound": state.bound}

    def answer(self, problem: ConicProblem, state: RoundState, status: Array) -> Point:
        return where(has_status(status, Status.INFEASIBLE, Status.UNBOUNDED), state.latest, state.best.estimate)


def _one_each(blocks: Blocks, vector: Array) -> list[Array]:
    """One entry for each cone, of a vector that is constant within a cone."""
    return [part[:, 0] for part in blocks.coordinates(vector)]


def _exchange(chosen: Array, tightness: Array, outside: Array) -> Array:
    """The tighter half of the chosen cones, and the most violated of the others."""
    if chosen.size == outside.size:
        return chosen
    kept = chosen[lax.top_k(tightness[chosen], chosen.size // 2)[1]]
    return jnp.concatenate([kept, leaders(outside.at[kept].set(-jnp.inf), chosen.size - kept.size)])


def _judge(problem: ConicProblem, guide: Choice, point: Point, claim: Array) -> Round:
    """A round's answer against every constraint. A certificate is no estimate, and bounds nothing."""
    _, _, value, errors = residuals(problem, guide.units, point)
    proof, noise = (
        has_status(claim, Status.INFEASIBLE, Status.UNBOUNDED),
        problem.tol * jnp.abs(value) + problem.tol**1.5,
    )
    error, bound = jnp.where(proof, jnp.inf, errors.worst), jnp.where(proof, -jnp.inf, value)
    return Round(point, guide._replace(errors=errors), error, bound, noise)
