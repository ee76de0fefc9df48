"""The width of a homogeneous conic system, with its derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.batching import per_instance
from jaxcone.backend.graft import graft
from jaxcone.cones import Nonnegative, SecondOrder
from jaxcone.cones.interface import by_cone
from jaxcone.conic.program import Program
from jaxcone.conic.sensitivity import attach_derivatives
from jaxcone.core.history import History
from jaxcone.core.inputs import expect_method
from jaxcone.core.numerics import dot
from jaxcone.core.pytrees import PyTree, all_finite, record, times, zero_unless
from jaxcone.core.result import Result
from jaxcone.core.status import Status, earned_status, has_derivative
from jaxcone.feasibility.methods.choice import MARGIN_METHODS, margin_method
from jaxcone.feasibility.methods.conic import Widest
from jaxcone.feasibility.methods.problem import flatten
from jaxcone.feasibility.methods.stages import Controls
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
        mask: a pytree like the cone, with a boolean for each row (each cone of a stack). What is false is ignored.
        method: `InteriorPoint()` or `WorkingSet()`. None picks by the shape of A.
        tol: the bound on `upper_bound - margin`, relative to the norm of the shortest row (or block).
        max_steps: the step limit.
        history: how many steps to record.

    Example:
        >>> round(float(max_margin([[0.8, 0.6], [-0.8, 0.6]]).margin), 3)
        0.6
    """
    return widest(*checked_margin(A, cone, mask, method, tol, max_steps, history))


def checked_margin(
    A: PyTree, cone: PyTree, mask: PyTree, method: Any, tol: Any, max_steps: Any, history: Any = None
) -> tuple[HomogeneousSystem, Controls]:
    """The arguments of `widest`, from those of `max_margin`. Raises for a wrong shape, structure or type."""
    system = read_system(A, cone, mask)
    if not system.is_dense:
        raise TypeError("A: max_margin needs a dense matrix; find_feasible takes a sparse one or a LinearMap")
    if method is not None:
        expect_method("max_margin", method, MARGIN_METHODS)
    return system, Controls.of(method, tol, max_steps, history, system.dtype)


@jax.jit
def widest(system: HomogeneousSystem, controls: Controls) -> MarginResult:
    """`max_margin` on checked arguments."""
    result = per_instance(_widest_instance, system, controls)
    if not system.places(interior=True):
        return result
    x, margin, weights = graft((result.x, result.margin, result.weights), _differentiable, system, result)
    return dataclasses.replace(result, x=x, margin=margin, weights=weights)


def _widest_instance(system: HomogeneousSystem, controls: Controls) -> MarginResult:
    data = Normalized.of(system, controls)
    norms, empty = flatten(data.divisors), data.problem.rank == 0
    shortest = jnp.where(jnp.any(norms > 0), jnp.min(jnp.where(norms > 0, norms, jnp.inf)), 1)
    heights = tuple(jnp.where(norm > 0, shortest / norm, 0) for norm in data.divisors)
    stage = Widest(controls.method or margin_method(data.problem))
    run = data._replace(problem=dataclasses.replace(data.problem, heights=heights)).run([(stage, None)], controls)

    x, margin, found = data.check_point(run.x)
    x, margin = jnp.where(found & data.valid & ~empty, x, 0), jnp.where(found, margin, 0)
    y, bound, _ = data.check_weights(run.weights)
    tight = bound - margin <= controls.tol * shortest
    status = earned_status(data.valid, run.status, (empty, Status.UNBOUNDED), (tight, Status.SOLVED))
    y = zero_unless(data.valid & all_finite(y), y)
    table = run.history and run.history | {name: shortest * run.history[name] for name in ("margin", "residual")}
    margin, bound = (jnp.where(data.valid, figure, jnp.nan) for figure in (margin, bound))
    return MarginResult(status, run.steps, table, x, margin, system.layout.join(y[: len(system.maps)]), bound)


def _differentiable(system: HomogeneousSystem, result: MarginResult) -> tuple[Array, Array, PyTree]:
    """The fields as functions of A, through `margin_program`."""
    program, point, s, y, ok = margin_program(system, result)
    point, _, y, value = attach_derivatives(program, point, s, y, ok)
    weights = system.layout.split("weights", result.weights)
    for place, leaf in zip(_places(system), y[1:], strict=True):
        weights[place] = leaf
    return point[:-1], -jnp.where(ok, result.margin, 1) * value, system.layout.join(weights)


def _places(system: HomogeneousSystem) -> list[int]:
    return sorted(system.places(interior=True) + system.places(interior=False))


def margin_program(system: HomogeneousSystem, result: MarginResult) -> tuple[Program, Array, PyTree, PyTree, Array]:
    """The program max t with Ax/ρ − te in the cone and ‖x‖ ≤ 1, for the constant ρ that makes t = 1.

    With it come its x, s and y at `result`, and whether they have a derivative.
    """
    ok = has_derivative(result.status) & (result.margin > 0)
    rho, x, one = jnp.where(ok, result.margin, 1), result.x, jnp.ones(1, system.dtype)
    point, weights = jnp.concatenate([x, one]), system.layout.split("weights", result.weights)
    ball = -jnp.eye(system.size + 1, k=-1, dtype=system.dtype)
    cones, A, b = [SecondOrder()], [ball], [jnp.concatenate([one, jnp.zeros_like(x)])]
    s, y = [jnp.concatenate([one, x])], [jnp.concatenate([one, -x])]
    for place in _places(system):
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
    return Program(cost, A, b, cones), point, s, y, ok
