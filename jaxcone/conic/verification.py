"""Give a cone program's answer the status that it has earned on the caller's own data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.optimality import certificate_tolerance, residuals, units_of
from jaxcone.conic.polish import polished_error
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.sizes import sizes_of
from jaxcone.core.pytrees import all_finite
from jaxcone.core.status import Status, earned_status, first_status, has_status
from jaxcone.linalg.switched import switched_off

_ENTRY_PRECISION = 5e-6
"""P counts as convex if rounding a convex matrix to six digits, as problem files do, could have given it."""


class Verified(NamedTuple):
    """A verified answer, with its value and relative errors."""

    point: Point
    status: Array
    value: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    polished: Array


def is_valid(problem: ConicProblem, convex: Array | None = None) -> Array:
    """Whether the data are finite and allowed, and the objective is `convex`, which may be known."""
    # 0·NaN and 0·inf are NaN, and one product finds them faster than a reduction does.
    probe = problem.A.adjoint(0 * problem.b) + problem.c + (problem.offset + problem.tol)
    valid = all_finite(probe) & (problem.tol >= 0)
    for cone in problem.blocks.cones:
        valid &= cone.is_valid()
    if problem.smoothing is not None:
        valid &= (problem.smoothing >= 0) & (problem.smoothing < jnp.inf)
    return valid & (is_convex(problem) if convex is None else convex)


def is_convex(problem: ConicProblem) -> Array:
    """Whether P is finite and positive semidefinite."""
    if problem.P is None:
        return jnp.asarray(True)
    sizes, info = problem.P.entrywise(jnp.abs).apply(jnp.ones_like(problem.c)), jnp.finfo(problem.c.dtype)
    return problem.P.is_definite(_ENTRY_PRECISION * sizes + info.eps * jnp.max(sizes) + info.tiny**0.5)


def verify(problem: ConicProblem, point: Point, claim: Array) -> Verified:
    """Check a method's `claim` about `point`. A claim that does not hold becomes `INACCURATE`."""
    blocks, tol = problem.blocks, problem.tol
    infeasible, unbounded = has_status(claim, Status.INFEASIBLE), has_status(claim, Status.UNBOUNDED)
    invalid = has_status(claim, Status.INVALID_INPUT)

    def scaled(vector: Array, factor: Array) -> Array:
        product = factor * vector
        return jnp.where(jnp.isfinite(product) & ~invalid, product, 0)

    # The caller gets a dual of 0 for a row that is off, so the row must not count in a certificate's scale.
    point = point._replace(y=jnp.where(infeasible & switched_off(problem.A), 0, point.y))
    primal = jnp.where(infeasible, 0, jnp.where(unbounded, 1 / jnp.abs(problem.c @ point.x), 1))
    dual = jnp.where(unbounded, 0, jnp.where(infeasible, 1 / jnp.abs(problem.b @ point.y), 1))
    x, s, y = scaled(point.x, primal), scaled(point.s, primal), scaled(point.y, dual)
    loose = blocks.inequalities
    s = jnp.where(unbounded & loose, -problem.A.apply(x), s)
    s = jnp.where(blocks.equalities, 0, s)
    # A last step can land a rounding below 0.
    pair = jnp.stack([s, y])
    s, y = pair = jnp.where(loose[None], jnp.maximum(pair, 0), pair)
    point = Point(x, s, y)

    _, _, objective, errors = residuals(problem, units_of(problem), point)
    inside = jnp.all(blocks.violations(s, y) <= 64 * jnp.finfo(x.dtype).eps * blocks.magnitude(pair))
    # The terms of sᵀy cancel, or are each 0, on the boundary. At an iterate inside the cone they do not.
    on_boundary = jnp.abs(s @ y) <= 64 * jnp.finfo(x.dtype).eps * (jnp.abs(s) @ jnp.abs(y))
    strict = certificate_tolerance(tol)
    status = earned_status(
        ~invalid,
        claim,
        (inside & infeasible & (errors.infeasibility <= strict), Status.INFEASIBLE),
        (inside & unbounded & (errors.unboundedness <= strict), Status.UNBOUNDED),
        (inside & (errors.worst <= tol), Status.SOLVED),
    )
    infeasible, unbounded = has_status(status, Status.INFEASIBLE), has_status(status, Status.UNBOUNDED)

    def figure(usual: Array, if_infeasible: Array | float, if_unbounded: Array | float) -> Array:
        return jnp.where(
            invalid, jnp.nan, jnp.where(infeasible, if_infeasible, jnp.where(unbounded, if_unbounded, usual))
        )

    return Verified(
        point,
        status,
        value=figure(objective + problem.offset, jnp.inf, -jnp.inf),
        primal_residual=figure(errors.primal, jnp.inf, errors.unboundedness),
        dual_residual=figure(errors.dual, errors.infeasibility, jnp.inf),
        gap=figure(errors.gap, jnp.inf, jnp.inf),
        polished=has_status(status, Status.SOLVED) & (errors.worst <= 10 * polished_error(problem)) & on_boundary,
    )


def unless_held_by_rounding(problem: ConicProblem, found: Verified, rounding: Array) -> Verified:
    """`found`, but `INACCURATE` if x is huge and held back only by curvature within the `rounding` of P's entries.

    Rounding a singular P gives it such curvature, of either sign, so the program may as well be unbounded.
    """
    if problem.P is None:
        return found
    x = found.point.x
    terms = jnp.abs(x) @ problem.P.entrywise(jnp.abs).apply(jnp.abs(x))
    is_huge = jnp.any(jnp.abs(x) > 1e3 * sizes_of(problem).x)
    is_held = has_status(found.status, Status.SOLVED) & is_huge & (jnp.abs(problem.c @ x) < 10 * rounding * terms)
    status = first_status((is_held, Status.INACCURATE), default=found.status)
    return found._replace(status=status, polished=found.polished & ~is_held)
