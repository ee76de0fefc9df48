"""`enclosing_ball`: the smallest ball around points or balls."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.batching import per_instance
from jaxcone.backend.graft import graft
from jaxcone.conic.method import ConicMethod
from jaxcone.core.history import History
from jaxcone.core.inputs import as_array, expect_shape, with_precision, working_dtype
from jaxcone.core.numerics import finite_or_zero
from jaxcone.core.points import as_mask, as_points
from jaxcone.core.pytrees import record, zero_unless
from jaxcone.core.result import Result
from jaxcone.core.status import Status, earned_status, has_derivative
from jaxcone.point_sets.methods.active_set import Support
from jaxcone.point_sets.methods.ball import Balls
from jaxcone.point_sets.search import Options, search
from jaxcone.point_sets.support_equations import Root, ball_on_support


@record
class Ball(Result):
    """The result of `enclosing_ball`.

    Attributes:
        center: shape `(dimension,)`.
        radius: the ball about `center` holds every point or ball, whatever the status. NaN for invalid input.
        lower_bound: no ball of a smaller radius holds them all.
        weights: shape `(points,)`, with sum 1. At the optimum only the points on the sphere have any, and
            `weights @ points` is the centre.
    """

    center: Array
    radius: Array
    lower_bound: Array
    weights: Array

    advice: ClassVar[dict[Status, str]] = {
        **Result.advice,
        Status.INACCURATE: "the ball encloses all, but lower_bound is further than tol from its radius. Try the "
        "default method, float64, a larger tol, or points nearer to the origin",
        Status.INVALID_INPUT: "a point or radius is not finite, a radius is negative, or the mask leaves no point",
    }


def enclosing_ball(
    points: Any,
    radii: Any = None,
    *,
    mask: Any = None,
    method: ConicMethod | None = None,
    tol: Any = None,
    max_steps: Any = None,
    history: int | History | None = None,
) -> Ball:
    """Minimise r subject to ‖center − points[i]‖ + radii[i] ≤ r.

    Args:
        points: shape `(points, dimension)`.
        radii: shape `(points,)`, or one radius for all, or None for points.
        mask: booleans of shape `(points,)`. A row that is False is ignored, whatever it holds.
        method: `WorkingSet()`, which is exact and the default, `MultiplicativeWeights()`, or a method of `solve`.
        tol: the bound on `(radius − lower_bound) / radius`.
        max_steps: a limit on the method's steps.
        history: how many steps to keep a record of.

    The centre, the radius and the weights have derivatives with respect to `points` and `radii`.
    """
    return _enclosing_ball(*checked_ball(points, radii, mask, method, tol, max_steps, history))


def checked_ball(
    points: Any, radii: Any, mask: Any, method: Any, tol: Any, max_steps: Any, history: Any = None
) -> tuple[Array, Array | None, Array, Options]:
    """The points, radii, mask and options of `enclosing_ball`. Raises for a wrong shape or type."""
    dtype = working_dtype([points, radii])
    points = as_points("points", points, dtype)
    if radii is not None:
        radii = with_precision(as_array("radii", radii), dtype)
        radii = jnp.broadcast_to(radii, points.shape[:1]) if radii.ndim == 0 else radii
        expect_shape("radii", radii, points.shape[:1], "one for each point, or a scalar")
    options = Options.of("enclosing_ball", dtype, method, tol, max_steps, history)
    return points, radii, as_mask("mask", mask, len(points)), options


@jax.jit
def _enclosing_ball(points: Array, radii: Array | None, mask: Array, options: Options) -> Ball:
    ball, support = per_instance(find_ball, points, radii, mask, options)
    fields = {name: getattr(ball, name) for name in ("center", "radius", "lower_bound", "weights")}
    return dataclasses.replace(ball, **graft(fields, _differentiable, points, radii, mask, ball, support))


def _differentiable(points: Array, radii: Array | None, mask: Array, ball: Ball, support: Any) -> dict[str, Array]:
    """The fields as functions of the data, through the optimality conditions on the support."""
    rows, root, ok = ball_face(points, radii, mask, ball, support)
    root = ball_on_support(points, radii, rows, root, ok)
    weights = Support(rows, root.weights).spread(len(points))
    fields = {"center": root.vector, "radius": root.scalar, "lower_bound": root.scalar, "weights": weights}
    return zero_unless(ok, fields)


def ball_face(points: Array, radii: Array | None, mask: Array, ball: Ball, support: Any) -> tuple[Array, Root, Array]:
    """The rows and the root that the derivative is taken at, and whether there is one."""
    ok = has_derivative(ball.status)
    if support is None:
        ball, support = per_instance(find_ball, points, radii, mask, Options.exact(points.dtype))
    return support.rows, Root(ball.center, ball.radius, support.weights), ok


def find_ball(points: Array, radii: Array | None, mask: Array, options: Options) -> tuple[Ball, Support | None]:
    """The result for one instance, with its support if the method is the exact one."""
    estimate, valid, claim, steps, history = search(Balls.of(points, radii, mask), options)
    ball = Ball(
        earned_status(valid, claim, (estimate.error <= options.tol, Status.SOLVED)),
        steps,
        history,
        center=finite_or_zero(estimate.center, valid),
        radius=jnp.where(valid, estimate.upper, jnp.nan),
        lower_bound=jnp.where(valid, estimate.lower, jnp.nan),
        weights=Support(estimate.support.rows, finite_or_zero(estimate.support.weights, valid)).spread(len(points)),
    )
    return ball, estimate.support if options.is_exact else None
