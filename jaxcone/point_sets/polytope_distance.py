"""`polytope_distance`: the distance between two convex hulls."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.batching import per_instance
from jaxcone.backend.graft import graft
from jaxcone.conic.method import ConicMethod
from jaxcone.core.history import History
from jaxcone.core.inputs import working_dtype
from jaxcone.core.numerics import dot, finite_or_zero
from jaxcone.core.points import as_mask, as_points
from jaxcone.core.pytrees import record, zero_unless
from jaxcone.core.result import Result
from jaxcone.core.status import Status, earned_status, has_derivative
from jaxcone.point_sets.methods.active_set import Support
from jaxcone.point_sets.methods.hulls import Hulls
from jaxcone.point_sets.search import Options, search_hulls
from jaxcone.point_sets.support_equations import Root, slab_on_support


@record
class Distance(Result):
    """The result of `polytope_distance`.

    Attributes:
        distance: between the two `nearest` points. 0 for hulls that meet, and NaN for invalid input.
        lower_bound: the width of the empty slab between the hulls along `direction`, or 0 if there is none.
        direction: a unit vector from Q towards P, and zeros for hulls that meet.
        nearest: a point of the hull of P, and one of the hull of Q.
        weights: the convex weights on the rows of P, and on those of Q, that make these points.
    """

    distance: Array
    lower_bound: Array
    direction: Array
    nearest: tuple[Array, Array]
    weights: tuple[Array, Array]

    advice: ClassVar[dict[Status, str]] = {
        **Result.advice,
        Status.INACCURATE: "lower_bound is further than tol from distance. Try the default method, float64 or a "
        "larger tol",
        Status.INVALID_INPUT: "a point in use is not finite, or a mask leaves no point",
    }


def polytope_distance(
    P: Any,
    Q: Any,
    *,
    mask: tuple[Any, Any] | None = None,
    method: ConicMethod | None = None,
    tol: Any = None,
    max_steps: Any = None,
    history: int | History | None = None,
) -> Distance:
    """Minimise ‖p − q‖ over p in the convex hull of the rows of P and q in that of the rows of Q.

    Args:
        P: shape `(points, dimension)`.
        Q: shape `(other points, dimension)`.
        mask: a pair, for P and for Q, of booleans or None. A row that is False is ignored, whatever it holds.
        method: `WorkingSet()`, which is exact and the default, `MultiplicativeWeights()`, or a method of `solve`.
        tol: the bound on `(distance − lower_bound) / distance`.
        max_steps: a limit on the method's steps.
        history: how many steps to keep a record of.

    Hulls that meet are `SOLVED`, with a common point and derivatives of zero. Otherwise every field has derivatives
    with respect to P and Q.
    """
    return _polytope_distance(*checked_hulls(P, Q, mask, method, tol, max_steps, history))


def checked_hulls(
    P: Any, Q: Any, mask: Any, method: Any, tol: Any, max_steps: Any, history: Any = None
) -> tuple[Array, Array, tuple[Array, Array], Options]:
    """The points, masks and options of `polytope_distance`. Raises for a wrong shape or type."""
    dtype = working_dtype([P, Q])
    P, Q = as_points("P", P, dtype), as_points("Q", Q, dtype)
    if P.shape[1] != Q.shape[1]:
        raise ValueError(f"Q: got shape {Q.shape}, expected (points, {P.shape[1]}), the dimension of P")
    mask = (None, None) if mask is None else mask
    if not (isinstance(mask, tuple | list) and len(mask) == 2):
        raise TypeError(f"mask: got {type(mask).__name__}, expected a pair: one mask for P and one for Q")
    masks = as_mask("mask[0]", mask[0], len(P)), as_mask("mask[1]", mask[1], len(Q))
    return P, Q, masks, Options.of("polytope_distance", dtype, method, tol, max_steps, history)


def joined(P: Array, Q: Array, masks: tuple[Array, Array]) -> tuple[Array, Array]:
    """All the points, and their signs: +1 in P, −1 in Q and 0 where masked."""
    return jnp.concatenate([P, Q]), jnp.concatenate([masks[0].astype(P.dtype), -masks[1].astype(P.dtype)])


@jax.jit
def _polytope_distance(P: Array, Q: Array, masks: tuple[Array, Array], options: Options) -> Distance:
    points, signs = joined(P, Q, masks)
    result, support = per_instance(_solve_one, points, signs, options)
    fields = {name: getattr(result, name) for name in ("distance", "lower_bound", "direction", "nearest", "weights")}
    fields = graft(fields, _differentiable, points, signs, result, support)
    weights = fields.pop("weights")[0]
    return dataclasses.replace(result, **fields, weights=(weights[: len(P)], weights[len(P) :]))


def _differentiable(points: Array, signs: Array, result: Distance, support: Any) -> dict[str, Any]:
    """Every field in terms of the widest slab, whose w is twice the direction over the distance."""
    ok = has_derivative(result.status)
    if support is None:
        result, support = per_instance(_solve_one, points, signs, Options.exact(points.dtype))
    ok &= result.lower_bound > 0
    # In units of the distance, so that the slab's weights neither overflow nor underflow.
    unit = jnp.where(ok, result.distance, 1)
    tight = ok & (support.weights > 0)
    local = jnp.where(tight[:, None], points[support.rows] - result.nearest[1][None], 0) / unit
    labels, slots = signs[support.rows], jnp.arange(tight.size)
    start = Root(2 * result.direction, -jnp.ones_like(unit), 2 * support.weights)
    root, total = slab_on_support(local, labels, slots, start, ok)
    length, shares = jnp.linalg.norm(root.vector), 2 * root.weights / jnp.where(ok, total, 1)
    sides = (jnp.where(side, shares, 0) for side in (labels > 0, labels < 0))
    weights = Support(support.rows, shares).spread(len(points))
    fields = {
        "distance": 2 * unit / length,
        "lower_bound": 2 * unit / length,
        "direction": root.vector / length,
        "nearest": tuple(unit * dot(side, local) for side in sides),
        "weights": (weights, weights),
    }
    return zero_unless(ok, fields)


def _solve_one(points: Array, signs: Array, options: Options) -> tuple[Distance, Support | None]:
    """The result, with the weights of all points in place of each of the two."""
    estimate, valid, claim, steps, history = search_hulls(Hulls.of(points, signs, jnp.asarray(True)), options)
    apart = valid & ~estimate.touching
    middle, half = finite_or_zero(estimate.middle, valid), finite_or_zero(estimate.difference, apart) / 2
    weights = Support(estimate.support.rows, finite_or_zero(estimate.support.weights, valid)).spread(len(points))
    result = Distance(
        earned_status(valid, claim, (estimate.error <= options.tol, Status.SOLVED)),
        steps,
        history,
        distance=jnp.where(valid, jnp.where(apart, estimate.upper, 0), jnp.nan),
        lower_bound=jnp.where(valid, jnp.maximum(estimate.lower, 0), jnp.nan),
        direction=finite_or_zero(estimate.direction, apart),
        nearest=(middle + half, middle - half),
        weights=(weights, weights),
    )
    return result, estimate.support if options.is_exact else None
