"""Feasibility and the widest margin through a method for cone programs.

The program is max t with Ax − te in the cone and ‖x‖ ≤ 1. Its dual is min ‖Aᵀy‖ over y in the cone with trace 1. Both
are strictly feasible whatever A is, so that every iterate brackets ρ and a closed bracket is a point or a certificate.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.packing import Packing
from jaxcone.cones.second_order import SecondOrder
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.problem import ConicProblem
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record, scale, settings, static, where
from jaxcone.core.status import RUNNING, Status, first_status
from jaxcone.feasibility.methods.base import FeasibilityMethod
from jaxcone.feasibility.methods.problem import Element, Feasibility, weighted
from jaxcone.linalg.dense import Columns, Dense


class WidthBracket(NamedTuple):
    """A unit point and its margin, and weights of trace 1 and their ‖Aᵀy‖. The width lies between the two."""

    x: Array
    margin: Array
    weights: Element
    residual: Array


@record
class MarginProgram:
    """The cone program of a system, in unknowns z with x = stretch·(basis @ z)."""

    conic: ConicProblem
    stretch: Array
    basis: Array | None
    packing: Packing = static()

    @classmethod
    def of(cls, problem: Feasibility, stretch: Array) -> "MarginProgram":
        identity = problem.identity()
        off = [cone.identity(e) - e for cone, e in zip(problem.cone, identity, strict=True)]
        columns = [jnp.moveaxis(leaf, -1, 0) for leaf in problem.matrix]
        rows = Packing.of(problem.cone, identity)
        At, basis = rows.pack(columns, stretch.shape) * stretch[:, None], None
        if At.shape[0] > At.shape[1]:
            # Only the span of the rows matters, and it is smaller than the space of the unknowns.
            basis, At = jnp.linalg.qr(At)
        n, dtype = len(At), problem.dtype
        # The ball is one more cone. Its rows go last, so that the system's own need not be packed again.
        ball = Packing.of([SecondOrder()], [jnp.zeros(n + 1, dtype)]).blocks
        blocks = type(ball)(rows.blocks.blocks + ball.blocks)
        shift = rows.pack(weighted(identity, problem.heights))
        # The two parts are padded and added, since a concatenation along sharded rows would exchange all of them.
        system, corner = jnp.concatenate([-At, shift[None]]), -jnp.eye(n + 1, k=1, dtype=dtype)
        At = jnp.pad(system, ((0, 0), (0, n + 1))) + jnp.pad(corner, ((0, 0), (system.shape[1], 0)))
        b = jnp.concatenate([rows.pack(off), jnp.zeros(n + 1, dtype).at[0].set(1)])
        c = jnp.zeros(n + 1, dtype).at[n].set(-1)
        conic = ConicProblem(blocks, None, c, Columns(Dense(At)), b, jnp.zeros((), dtype), finest(problem) / 4)
        return cls(conic, stretch, basis, rows)

    def bracket(self, problem: Feasibility, z: Array, y: Array) -> WidthBracket:
        """What an iterate of the program shows, with lengths measured in its own unknowns."""
        norm = jnp.linalg.norm(z[:-1])
        z = z[:-1] / or_one(norm)
        x = self.stretch * (z if self.basis is None else self.basis @ z)
        image = weighted(problem.operator.apply(x), problem.heights and [1 / or_one(h) for h in problem.heights])
        weights = weighted(tuple(self.packing.unpack(y[: self.packing.blocks.size])), problem.active)
        pairs = zip(weighted(problem.identity(), problem.heights), weights, strict=True)
        trace = sum(jnp.sum(jnp.real(e * leaf)) for e, leaf in pairs)
        weights = scale(1 / trace, weights)
        residual = jnp.linalg.norm(self.stretch * problem.operator.adjoint(weights))
        margin = jnp.where(norm > 0, problem.lowest(image), -jnp.inf)
        return WidthBracket(x, margin, weights, jnp.where(trace > 0, residual, jnp.inf))


class ConicState(NamedTuple):
    """The program, the inner method's state and status, and the tightest bracket so far."""

    program: MarginProgram
    inner: Any
    status: Array
    best: WidthBracket


@settings
class _Conic(FeasibilityMethod):
    """Step `inner` on the program, and read a bracket from each of its iterates."""

    needs_matrix: ClassVar[bool] = True

    inner: ConicMethod

    def default_max_steps(self, problem: Feasibility) -> int:
        return self.inner.default_max_steps

    def stretch(self, problem: Feasibility) -> Array:
        """What each unknown is multiplied by."""
        return jnp.ones_like(problem.operator.origin())

    def init(self, problem: Feasibility) -> ConicState:
        program = MarginProgram.of(problem, self.stretch(problem))
        return self._arrive(problem, program, self.inner.init(program.conic), None)

    def step(self, problem: Feasibility, state: ConicState) -> ConicState:
        inner = self.inner.step(state.program.conic, state.inner)
        return self._arrive(problem, state.program, inner, state.best)

    def _arrive(self, problem: Feasibility, program: MarginProgram, inner: Any, old: WidthBracket | None) -> ConicState:
        iterate = self.inner.answer(program.conic, inner, jnp.int32(Status.MAX_STEPS))
        new = program.bracket(problem, iterate.x, iterate.y)
        if old is not None:
            point = where(new.margin > old.margin, (new.x, new.margin), (old.x, old.margin))
            weights = where(new.residual < old.residual, (new.weights, new.residual), (old.weights, old.residual))
            new = WidthBracket(*point, *weights)
        return ConicState(program, inner, self.inner.done(program.conic, inner), new)

    def observe(self, problem: Feasibility, state: ConicState) -> dict[str, Array]:
        return {"margin": state.best.margin, "residual": state.best.residual}

    def point(self, problem: Feasibility, state: ConicState) -> Array:
        return state.best.x

    def certificate(self, problem: Feasibility, state: ConicState) -> Element:
        return state.best.weights


def finest(problem: Feasibility) -> Array:
    """The narrowest bracket to ask for. A few more steps than `tol` takes tell a very thin cone from none."""
    return jnp.maximum(problem.tol * 1e-4, 32 * jnp.finfo(problem.dtype).eps)


def is_closed(problem: Feasibility, residual: Array) -> Array:
    """Whether a Newton stage may take weights with this residual for a certificate."""
    return residual <= jnp.minimum(finest(problem), problem.tol / 2)


@settings
class FirstPoint(_Conic):
    """Stop at the first iterate that is a certificate, or a point with a hundredth of the width at least.

    Short columns of A are stretched to the length of the longest. That only makes a certificate stronger, and keeps
    unknowns in small units from passing for a thin cone.
    """

    def stretch(self, problem: Feasibility) -> Array:
        flat = [leaf.reshape(-1, leaf.shape[-1]) for leaf in problem.matrix]
        sizes = Dense(jnp.stack([Dense(leaf.T).row_norms() for leaf in flat], -1)).row_norms()
        # A projection onto equalities leaves rounding errors in the columns that it empties.
        smallest = jnp.maximum(jnp.where(problem.projected, jnp.max(sizes), 0), jnp.finfo(sizes.dtype).tiny ** 0.5)
        return jnp.where(sizes > smallest, jnp.max(sizes) / sizes, 1)

    def observe(self, problem: Feasibility, state: ConicState) -> dict[str, Array]:
        best, norm = state.best, Dense(state.best.x).row_norms()
        margin = jnp.where(norm > 0, best.margin / norm, -1)
        return {"margin": margin, "residual": problem.norm(problem.operator.adjoint(best.weights))}

    def done(self, problem: Feasibility, state: ConicState) -> Array:
        return first_status(
            (state.best.margin > jnp.maximum(2 * problem.floor, state.best.residual / 100), Status.SOLVED),
            (is_closed(problem, state.best.residual), Status.INFEASIBLE),
            (state.status != RUNNING, Status.INACCURATE),
        )


@settings
class Widest(_Conic):
    """Stop when the bracket is well within `tol` of the width itself, or as narrow as the precision allows.

    The point and the weights are only about as accurate as the root of the bracket.
    """

    def done(self, problem: Feasibility, state: ConicState) -> Array:
        width = jnp.maximum(state.best.margin, 0)
        closed = state.best.residual - width <= jnp.maximum(problem.tol * width / 100, finest(problem))
        return first_status((closed, Status.SOLVED), (state.status != RUNNING, Status.INACCURATE))
