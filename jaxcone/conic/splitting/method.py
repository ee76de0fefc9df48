"""Douglas-Rachford splitting on the reduced program, in rounds that each end with an attempt to polish."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if, repeat
from jaxcone.cones.blocks import Blocks
from jaxcone.conic.kkt.reduction import Reduction, reduction_of
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.optimality import figures
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.splitting.face import ReducedPoint, polish_reduced
from jaxcone.core.inputs import expect_count
from jaxcone.core.numerics import largest_entry, or_one
from jaxcone.core.pytrees import settings, where
from jaxcone.core.status import RUNNING, Status, first_status

_RELAXATION = 1.7

_FIRST_PENALTY = 3.0
"""For rows of length 1 in the metric of P."""


class SplitState(NamedTuple):
    """The reduced program's g and h, the iterate s − y/ρ − h with its penalty ρ, and the best point so far.

    The iterate leaves h out, which may be huge. A `warm` one is tried as it stands before any sweep.
    """

    reduction: Reduction
    g: Array
    h: Array
    iterate: Array
    penalty: Array
    best: ReducedPoint
    warm: Array | None


@settings
class Splitting(ConicMethod):
    """Operator splitting with a polish, for batches that share `P` and `A`.

    The equalities are eliminated and the rest diagonalised once for the whole batch. A sweep is then two matrix
    products across it, and each instance adapts its own penalty at no cost. A step is a round of sweeps and a few
    Newton steps on the face that they found. It takes every cone, works in dense matrices, and is at its best on
    strictly convex programs. It proves neither infeasibility nor unboundedness.

    It allows for four redundant equalities. On a linear program or near a vertex it may end `INACCURATE` or
    `MAX_STEPS`, so the default gives it three rounds and then turns to the interior point.

    Attributes:
        sweeps: how many make a round. By default 20, or 50 if a cone is curved, where a Newton step costs more.
    """

    default_max_steps: ClassVar[int] = 100

    _: dataclasses.KW_ONLY
    sweeps: int | None = None

    def __post_init__(self) -> None:
        expect_count("sweeps", self.sweeps, 1, optional=True)

    def sweeps_on(self, cones: Blocks) -> int:
        """How many sweeps a round has on these cones."""
        return self.sweeps or (20 if cones.is_polyhedral else 50)

    def factor(self, problem: ConicProblem) -> Reduction:
        """Eliminate the equalities, and diagonalise."""
        if not problem.blocks.degree:
            raise TypeError(
                "method: Splitting needs a cone besides equalities; InteriorPoint() and WorkingSet() need none"
            )
        return reduction_of(problem)

    def init(self, problem: ConicProblem) -> SplitState:
        """Start from y = 0 and w = 0, or from `problem.start`."""
        reduction = self.factor(problem) if problem.factors is None else problem.factors
        (g, h), sizes = reduction.vectors(problem), reduction.sizes
        penalty, unknown = jnp.asarray(_FIRST_PENALTY, g.dtype), jnp.asarray(jnp.inf, g.dtype)
        if problem.start is None:
            first = ReducedPoint(jnp.zeros_like(g), h, unknown)
            return SplitState(reduction, g, h, jnp.zeros_like(h), penalty, first, None)
        s, y = sizes.split(problem.start.s)[1] * reduction.rows, sizes.split(problem.start.y)[1] / reduction.rows
        usable = jnp.isfinite(s - y).all()
        first = ReducedPoint(jnp.zeros_like(g), jnp.where(usable, s - y, h), unknown)
        return SplitState(reduction, g, h, jnp.where(usable, -y / penalty, 0), penalty, first, usable)

    def step(self, problem: ConicProblem, state: SplitState) -> SplitState:
        """One round."""

        def swept(_: tuple[Array, Array, ReducedPoint]) -> tuple[Array, Array, ReducedPoint]:
            return self._sweep(problem.blocks.inner, state)

        held = (state.iterate, state.penalty, state.best)
        iterate, penalty, start = swept(held) if state.warm is None else only_if(~state.warm, swept, held)
        # In a batch that steps together, an instance that is done takes no Newton step.
        start = where(self.done(problem, state) == RUNNING, start, state.best)
        found = polish_reduced(problem.blocks.inner, state.reduction, state.g, state.h, start, _enough(problem))
        best = where(found.error < state.best.error, found, state.best)
        warm = None if state.warm is None else jnp.zeros_like(state.warm)
        return state._replace(iterate=iterate, penalty=penalty, best=best, warm=warm)

    def _sweep(self, cones: Blocks, state: SplitState) -> tuple[Array, Array, ReducedPoint]:
        """The iterate after a round, the penalty that would balance its residuals, and the point that it stands for."""
        reduction, g, h, penalty = state.reduction, state.g, state.h, state.penalty
        G, curvature = reduction.G, reduction.curvature
        inverse, offset = 1 / (curvature / penalty + (1 - curvature)), g / penalty

        def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            iterate, y = carry[0], cones.project_dual(-carry[0] - h)
            w = -inverse * (offset + (iterate + 2 * y) @ G)
            return iterate - _RELAXATION * (G @ w + iterate + y), w

        iterate, w = repeat(self.sweeps_on(cones), sweep, (state.iterate, jnp.zeros_like(g)))
        y = cones.project_dual(-iterate - h)
        slack, y, moved = iterate + y, penalty * y, G @ w
        pull = y @ G
        primal = largest_entry(moved + slack) / or_one(largest_entry(moved, slack))
        lagging = largest_entry(curvature * w + g + pull) / or_one(largest_entry(g, pull))
        change = jnp.where((primal > 0) & (lagging > 0), jnp.clip(jnp.sqrt(primal / lagging), 0.1, 10), 1)
        penalty = jnp.clip(penalty * change, 1e-6, 1e6)
        return slack - y / penalty, penalty, ReducedPoint(w, slack + h - y, jnp.full_like(penalty, jnp.inf))

    def done(self, problem: ConicProblem, state: SplitState) -> Array:
        """`RUNNING`, or the status that the method claims."""
        broken = ~jnp.isfinite(state.iterate[0] + state.g[0])
        return first_status((state.best.error <= _enough(problem), Status.SOLVED), (broken, Status.INACCURATE))

    def observe(self, problem: ConicProblem, state: SplitState) -> dict[str, Array]:
        """The objective, the relative residuals and the gap of the best point, and the penalty."""
        return figures(problem, self.answer(problem, state, jnp.int32(RUNNING))) | {"penalty": state.penalty}

    def answer(self, problem: ConicProblem, state: SplitState, status: Array) -> Point:
        """The best point, in the caller's units."""
        cones, (w, difference, _) = problem.blocks.inner, state.best
        return state.reduction.restore(problem, w, cones.project(difference), cones.project_dual(-difference))


def _enough(problem: ConicProblem) -> Array:
    """Well within `tol`, which is measured in other units, but above rounding."""
    return jnp.maximum(1e-3 * problem.tol, 50 * float(jnp.finfo(problem.tol.dtype).eps))
