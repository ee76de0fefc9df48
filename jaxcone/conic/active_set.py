"""Goldfarb and Idnani's dual active-set method, on a tableau of fixed shape.

With P = LLᵀ and G = AL⁻ᵀ, the slacks are s = q + My for M = GGᵀ. The tableau is M swept on the active rows: its column
j says how their duals and the others' slacks move with row j. A step raises the dual of one violated row until that row
is met and joins them, or until one of their duals reaches 0 and that row leaves. Each row that joins raises the dual
objective, so no set comes twice. A row that depends on the active ones can only push one out, so they stay independent.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.conic.kkt.least_distance import LeastDistance, least_distance
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.optimality import figures
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.numerics import entry_at
from jaxcone.core.pytrees import settings
from jaxcone.core.status import RUNNING, Status, first_status, has_status


class ActiveState(NamedTuple):
    """The tableau, and for each row whether it is active and its dual if so, or else its slack.

    Attributes:
        allowance: the violation of each row that rounding explains.
        row: the row that the next step moves, which has the dual `entered` so far if it is not active.
    """

    factors: LeastDistance
    q: Array
    allowance: Array
    tableau: Array
    active: Array
    values: Array
    row: Array
    entered: Array
    status: Array


@settings
class ActiveSet(ConicMethod):
    """A dual active-set method, for small programs with a positive definite `P`, equalities and inequalities.

    A step adds or drops one row, for m² operations. The answer is exact to rounding, and infeasibility is proved. From
    `start` it begins with that result's active rows, and takes no step if they are still the right ones. If `P` turns
    out to be singular it ends `INACCURATE`.

    It follows Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex quadratic programs".
    Where the duals are not unique it gives an extreme one, at which the derivative may be one-sided.
    """

    default_max_steps: ClassVar[int] = 1000

    def factor(self, problem: ConicProblem) -> LeastDistance:
        """Factor P, and form M."""
        if problem.P is None or not problem.blocks.is_polyhedral:
            fault = "has no P" if problem.P is None else "has a curved cone"
            raise TypeError(
                f"method: ActiveSet takes a positive definite P with equalities and inequalities, and this program "
                f"{fault}; InteriorPoint(), Splitting() and WorkingSet() take it"
            )
        return least_distance(problem)

    def init(self, problem: ConicProblem) -> ActiveState:
        """Start from the minimum with no constraint, or with the active rows of `problem.start`."""
        factors = self.factor(problem) if problem.factors is None else problem.factors
        (q, sizes), zero = factors.slacks(problem), jnp.zeros_like(problem.tol)
        tableau, active, values = factors.gram, jnp.zeros(q.shape, bool), q
        if problem.start is not None:
            wanted = jnp.where(problem.blocks.equalities, problem.start.y != 0, problem.start.y > problem.start.s)
            tableau, active = factors.swept(wanted & (q < jnp.finfo(q.dtype).max ** 0.5), _dependent(q))
            values = jnp.where(active, 0, q) + jnp.where(active, 1, -1) * (tableau @ jnp.where(active, q, 0))
        allowance = float(jnp.finfo(q.dtype).eps) ** 0.8 * sizes
        state = ActiveState(factors, q, allowance, tableau, active, values, jnp.int32(0), zero, jnp.int32(RUNNING))
        return _with_next_row(problem, state, jnp.asarray(True))

    def step(self, problem: ConicProblem, state: ActiveState) -> ActiveState:
        """One row joins or leaves."""
        _, q, _, tableau, active, values, row, entered, _ = state
        column, value, is_row = (
            entry_at(tableau, row),
            entry_at(values, row),
            jnp.arange(len(q), dtype=jnp.int32) == row,
        )
        pivot, leaving = entry_at(column, row), entry_at(active, row)
        # Only an equality can be violated from above, and its dual then falls.
        sign = jnp.where(value > 0, -1, 1).astype(q.dtype)
        full = jnp.where(leaving | (pivot > _dependent(q)), jnp.abs(value / pivot), jnp.inf)
        blocks = active & problem.blocks.inequalities & (sign * column > _dependent(q)) & ~leaving
        nearest, blocker = _highest(jnp.where(blocks, -values / (sign * column), -jnp.inf))
        whole, length = full <= -nearest, jnp.minimum(full, -nearest)
        endless = ~(length < jnp.inf)
        length = jnp.where(endless, 0, sign * length)

        swept = jnp.where(whole, row, blocker)
        is_swept, line = (jnp.arange(len(q), dtype=jnp.int32) == swept) & ~endless, entry_at(tableau, swept)
        entered, values = entered + length, values + length * jnp.where(active, -column, column)
        values = jnp.where(is_swept, jnp.where(is_row, entered, 0), values)
        # With −1 for its own entry, or 1 to undo a sweep, one product gives the new row and column too.
        line, inverse = (
            jnp.where(is_swept, jnp.where(active, 1, -1), line),
            jnp.where(endless, 0, 1 / entry_at(line, swept)),
        )
        scaled, kept = inverse * line, (~is_swept).astype(q.dtype)
        tableau = tableau * kept[:, None] * kept[None] - line[:, None] * scaled[None]

        status = first_status((endless, Status.INFEASIBLE))
        state = state._replace(tableau=tableau, active=active ^ is_swept, values=values, entered=entered, status=status)
        return _with_next_row(problem, state, whole & ~endless)

    def done(self, problem: ConicProblem, state: ActiveState) -> Array:
        """`RUNNING`, or the status that the method claims."""
        return state.status

    def observe(self, problem: ConicProblem, state: ActiveState) -> dict[str, Array]:
        """The objective, the relative residuals and gap, and the number of active rows."""
        point = self.answer(problem, state, jnp.int32(RUNNING))
        return figures(problem, point) | {"active": jnp.sum(state.active, dtype=jnp.int32)}

    def answer(self, problem: ConicProblem, state: ActiveState, status: Array) -> Point:
        """The point of the active rows, refined once against the rounding of the sweeps. Or the certificate."""
        factors, active, tableau = state.factors, state.active, state.tableau
        y = jnp.where(active, state.values, 0)
        y += tableau @ jnp.where(active, state.q + factors.gram @ y, 0)
        is_row = jnp.arange(len(y), dtype=jnp.int32) == state.row
        ray = jnp.where(is_row, 1, -entry_at(tableau, state.row)) * jnp.where(
            entry_at(state.values, state.row) > 0, -1, 1
        )
        infeasible = has_status(status, Status.INFEASIBLE)
        y = jnp.where(active | (is_row & infeasible), jnp.where(infeasible, ray, y), 0)
        y = jnp.where(problem.blocks.inequalities, jnp.maximum(y, 0), y)
        x, y = factors.restore(factors.whitened(problem.c), y)
        return Point(x, jnp.where(active, 0, jnp.maximum(problem.b - problem.A.apply(x), 0)), y)


def _dependent(like: Array) -> float:
    """A row counts as dependent on others if they leave this little of its squared length."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


def _highest(scores: Array) -> tuple[Array, Array]:
    """The highest score and its last place."""
    return jnp.max(scores), len(scores) - 1 - lax.argmax(scores[::-1], 0, jnp.int32)


def _with_next_row(problem: ConicProblem, state: ActiveState, free: Array) -> ActiveState:
    """If the state is `free` of its row, choose a negative dual that a start has left, or the most violated row."""
    values, active, equalities = state.values, state.active, problem.blocks.equalities
    excess = jnp.where(equalities, jnp.abs(values), -values) - state.allowance
    negative = jnp.where(equalities | (excess <= 0) | (problem.start is None), -1, jnp.inf)
    worst, row = _highest(jnp.where(active, negative, excess))
    status = first_status(
        (jnp.isnan(worst), Status.INACCURATE), (free & (worst <= 0), Status.SOLVED), default=state.status
    )
    return state._replace(row=jnp.where(free, row, state.row), entered=jnp.where(free, 0, state.entered), status=status)
