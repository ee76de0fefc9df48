"""The width of a homogeneous conic system, with its derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.batching import per_instance
from jaxcone.cones import Nonnegative, SecondOrder
from jaxcone.cones.interface import by_cone
from jaxcone.conic.program import Program
from jaxcone.conic.sensitivity import attach_derivatives
from jaxcone.core.graft import graft
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import as_step_limit, as_tolerance
from jaxcone.core.numerics import dot
from jaxcone.core.pytrees import PyTree, all_finite, record, times, where, zero_unless
from jaxcone.core.result import Result
from jaxcone.core.status import Status, earned_status, has_derivative
from jaxcone.feasibility.checks import check_point, check_weights
from jaxcone.feasibility.methods.choice import check_margin_method, margin_method
from jaxcone.feasibility.methods.conic import Widest
from jaxcone.feasibility.methods.stages import run_stages
from jaxcone.feasibility.normalized import Normalized
from jaxcone.feasibility.system import HomogeneousSystem, read_system


@record
class MarginResult(Result):
    """What `max_margin` returns. Where the margin is 0 its derivatives are zero.

    Attributes:
        x: the unit vector that attains the margin, or zero where no x is strictly feasible.
        margin: the smallest eigenvalue of Ax.
        weights: an element y of the cone with trace 1 and Aᵀy = margin·x, free on `Zero` leaves. On rows, they pick
            the point of the rows' convex hull that is nearest the origin.
        upper_bound: ‖Aᵀy‖, which no margin exceeds. It has no derivative.
    """

    x: Array
    margin: Array
    weights: PyTree
    upper_bound: Array


def max_margin(
    A: PyTree,
    cone: PyTree = Nonnegative(),  # noqa: B008
    *,
    mask: PyTree = None,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: int | History | None = None,
) -> MarginResult:
    """Maximise the smallest eigenvalue of Ax over ‖x‖ ≤ 1. With unit rows that is the width ρ of the system.

    The rows are taken as they are, not normalised. The margin is 0, and `SOLVED`, where no x is strictly feasible.
    `x`, `margin` and `weights` are differentiable in `A`.

    Args:
        A: a pytree like the cone, of dense arrays whose last axis runs over the unknowns.
        cone: a cone or any pytree of cones. `Zero` leaves are equalities.
        mask: as for `find_feasible`.
        method: `InteriorPoint()` or `WorkingSet()`. None picks by the shape of A.
        tol: the bound on `upper_bound - margin`, relative to the norm of the shortest row (or block).
        max_steps: the step limit.
        history: how many steps to record.

    Example:
        >>> round(float(max_margin([[0.8, 0.6], [-0.8, 0.6]]).margin), 3)
        0.6
    """
    system = read_system(A, cone, mask)
    if not system.is_dense:
        raise TypeError("A: max_margin needs a dense matrix; find_feasible takes a sparse one or a LinearMap")
    check_margin_method("max_margin", method)
    limit = None if max_steps is None else as_step_limit(max_steps, 0)
    return widest(system, method, as_tolerance(tol, system.dtype), limit, as_history(history))


@jax.jit
def widest(
    system: HomogeneousSystem, method: Any, tol: Array, limit: Array | None, history: History | None
) -> MarginResult:
    """`max_margin` on checked arguments."""
    result = per_instance(_widest, system, method, tol, limit, history)
    if not system.places(interior=True):
        return result
    x, margin, weights = graft((result.x, result.margin, result.weights), _differentiable, system, result)
    return dataclasses.replace(result, x=x, margin=margin, weights=weights)


def _widest(
    system: HomogeneousSystem, method: Any, tol: Array, limit: Array | None, history: History | None
) -> MarginResult:
    data = Normalized.of(system.with_a_cone(), tol)
    has_zero_block, on_zero_blocks = data.zero_blocks()
    norms = [data.norms[place] for place in data.inside]
    shortest = jnp.stack([jnp.where(norm > 0, norm, jnp.inf).min() for norm in norms]).min()
    shortest = jnp.where(jnp.isfinite(shortest), shortest, 1)
    problem = dataclasses.replace(data.problem, heights=tuple(jnp.where(n > 0, shortest / n, 0) for n in norms))
    empty = problem.rank == 0
    stage = Widest(margin_method(problem) if method is None else method)
    run = run_stages([(stage, None)], problem, limit, ~data.valid | has_zero_block | empty, history)

    x, margin, found = check_point(data, run.x)
    x, margin = jnp.where(found & data.valid & ~empty, x, 0), jnp.where(found, margin, 0)
    y, bound, _ = check_weights(data, where(has_zero_block, on_zero_blocks, run.weights))
    tight = bound - margin <= tol * shortest
    status = earned_status(data.valid, run.status, (empty, Status.UNBOUNDED), (tight, Status.SOLVED))
    y = zero_unless(data.valid & all_finite(y), y)
    table = run.history and run.history | {name: shortest * run.history[name] for name in ("margin", "residual")}
    margin, bound = (jnp.where(data.valid, figure, jnp.nan) for figure in (margin, bound))
    weights = system.layout.join(y[: len(system.maps)])
    return MarginResult(status, run.steps, table, x, margin, weights, bound)


def _differentiable(system: HomogeneousSystem, result: MarginResult) -> tuple[Array, Array, PyTree]:
    """The fields from the program max t with Ax/ρ − te in the cone and ‖x‖ ≤ 1, for the constant ρ that makes t = 1."""
    ok = has_derivative(result.status) & (result.margin > 0)
    rho, x, one = jnp.where(ok, result.margin, 1), result.x, jnp.ones(1, system.dtype)
    point, weights = jnp.concatenate([x, one]), system.layout.split("weights", result.weights)
    ball = -jnp.eye(system.size + 1, k=-1, dtype=system.dtype)
    cones, A, b = [SecondOrder()], [ball], [jnp.concatenate([one, jnp.zeros_like(x)])]
    s, y = [jnp.concatenate([one, x])], [jnp.concatenate([one, -x])]
    places = sorted(system.places(interior=True) + system.places(interior=False))
    for place in places:
        cone, rows = system.layout.cones[place], system.maps[place].array  # type: ignore[union-attr]
        live = by_cone(system.active[place] & ok, rows.shape[:-1])
        identity = cone.identity(jnp.zeros_like(weights[place]))
        columns = [times(-1 / rho, jnp.where(live[..., None], rows, 0)), jnp.where(live, identity, 0)[..., None]]
        cones.append(cone)  # type: ignore[arg-type]
        A.append(jnp.concatenate(columns, -1))
        b.append(jnp.where(live, 0, identity))
        slack = b[-1] - dot(lax.stop_gradient(A[-1]), point.astype(rows.dtype))
        s.append(slack if cone.has_interior else jnp.zeros_like(slack))
        y.append(weights[place])
    cost = jnp.concatenate([jnp.zeros_like(x), -one])
    point, _, y, value = attach_derivatives(Program(cost, A, b, cones), point, s, y, ok)
    for place, leaf in zip(places, y[1:], strict=True):
        weights[place] = leaf
    return point[:-1], -rho * value, system.layout.join(weights)
