"""The hard and the soft margin of one instance, each run and then measured on the caller's points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.working_set import WorkingSet
from jaxcone.core.bounds import relative_gap
from jaxcone.core.driver import iterate
from jaxcone.core.numerics import finite_or_zero
from jaxcone.core.points import finite_rows
from jaxcone.core.pytrees import zeros_like
from jaxcone.core.status import Status, earned_status
from jaxcone.point_sets.classifier import Classifier
from jaxcone.point_sets.hull_search import search_hulls
from jaxcone.point_sets.methods.active_set import Support
from jaxcone.point_sets.methods.frame import Frame
from jaxcone.point_sets.methods.hulls import Hulls
from jaxcone.point_sets.methods.soft_margin import Hinge, SoftMargin, freedom_of
from jaxcone.point_sets.options import Options

Margin = tuple[Classifier, Support | None, Array | None]
"""A result, with what its derivative needs: the support of an exact hard margin, or the freedom of a soft one."""


def either_margin(*arguments: Any) -> Margin:
    is_hard = arguments[3] == jnp.inf
    result, _, freedom = zeros_like(jax.eval_shape(soft_margin, *arguments))
    support = zeros_like(jax.eval_shape(hard_margin, *arguments)[1])
    result, support = only_if(is_hard, lambda _: hard_margin(*arguments)[:2], (result, support))
    result, freedom = only_if(~is_hard, lambda _: soft_margin(*arguments)[::2], (result, freedom))
    return result, support, freedom


def hard_margin(X: Array, signs: Array, valid: Array, C: Array, options: Options) -> Margin:
    estimate, valid, claim, steps, history = search_hulls(Hulls.of(X, signs, valid), options)
    # Far from the origin b is large, and the slab must hold after b is rounded.
    direction, middle = estimate.direction, estimate.middle
    width = estimate.lower - 4 * jnp.finfo(X.dtype).eps * (jnp.abs(middle) @ jnp.abs(direction))
    separates, overlaps = valid & (width > 0), valid & estimate.touching
    margin, bound = jnp.maximum(width, 0) / 2, jnp.where(overlaps, 0, estimate.upper / 2)
    tight = separates & (relative_gap(margin, bound) <= options.tol)
    rows, weights = estimate.support
    support = Support(rows, finite_or_zero(weights * jnp.where(overlaps, 1, 0.5 / bound / bound), valid))
    result = Classifier(
        earned_status(valid, claim, (overlaps, Status.INFEASIBLE), (tight, Status.SOLVED)),
        steps,
        history,
        w=finite_or_zero(direction / margin, separates),
        b=finite_or_zero(-(middle @ direction + estimate.shift) / margin, separates),
        margin=jnp.where(valid, margin, jnp.nan),
        margin_bound=jnp.where(valid, bound, jnp.nan),
        value=jnp.where(valid, 0.5 / margin / margin, jnp.nan),
        lower_bound=jnp.where(valid, 0.5 / bound / bound, jnp.nan),
        weights=support.spread(len(X)),
        common_point=finite_or_zero(middle, overlaps),
    )
    return result, support if options.is_exact else None, None


def soft_method(method: Any) -> SoftMargin:
    """The method of a soft margin, for the caller's `method`. Raises for a setting that it could not honour."""
    if isinstance(method, WorkingSet):
        if method != WorkingSet(method.inner):
            raise TypeError(
                f"method: svm can use {method!r} only with C=inf, not traced; a soft margin rests on a fixed share of "
                "the points and leaves none out, so drop size and fallback"
            )
        return soft_method(InteriorPoint() if method.inner is None else method.inner)
    if not isinstance(method, InteriorPoint):
        raise TypeError(
            f"method: svm can use {type(method).__name__} only with C=inf, not traced; a soft margin takes "
            "WorkingSet() or InteriorPoint() from jaxcone.methods"
        )
    return SoftMargin(method.refinement_passes)


def _cushioned(X: Array, signs: Array, C: Array, w: Array, b: Array) -> tuple[Array, Array, Array]:
    """A factor for the plane, the objective there, and the most that it may be if rounding hides a loss.

    Where the classes are all but separable, C times one rounding of a margin can be a large part of the objective. A
    plane that is steeper by that rounding has no such loss.
    """
    margins, used = signs * (X @ w + b), signs != 0
    doubt = jnp.where(used, jnp.finfo(w.dtype).eps / 2 * (jnp.abs(X) @ jnp.abs(w) + jnp.abs(b)), 0)

    def objective(growth: Array, margins: Array) -> Array:
        return growth**2 * (w @ w) / 2 + C * jnp.sum(jnp.where(used, jnp.maximum(1 - growth * margins, 0), 0))

    one, steeper = jnp.ones_like(b), 1 + 2 * jnp.max(jnp.where(jnp.abs(margins - 1) < 2 * doubt, doubt, 0))
    growth = jnp.where(objective(steeper, margins - doubt) < objective(one, margins - doubt), steeper, one)
    return growth, objective(growth, margins), objective(growth, margins - doubt)


def soft_margin(X: Array, signs: Array, valid: Array, C: Array, options: Options) -> Margin:
    mask, method = signs != 0, soft_method(options.method)
    valid &= finite_rows(X, mask) & (C > 0)
    frame = Frame.of(X, mask)
    local = frame.place(X, mask)

    def hinge(points: Array) -> Hinge:
        rows = signs[:, None] * jnp.pad(points, ((0, 0), (0, 1)), constant_values=1)
        return Hinge(rows, C * frame.unit * frame.unit, options.tol, valid)

    # w lies in the span of the points, which has no more dimensions than there are points.
    basis, triangle = jnp.linalg.qr(local.T) if X.shape[1] > len(X) else (None, local.T)
    problem = hinge(triangle.T)
    run = iterate(method, problem, max_steps=options.max_steps, history=options.history)
    plane = run.state.best.point
    plane = plane if basis is None else jnp.append(basis @ plane[:-1], plane[-1])
    bounds = hinge(local).bounds(plane, run.state.best.weights)

    w = finite_or_zero(plane[:-1] / frame.unit, valid)
    b = finite_or_zero(plane[-1] - frame.origin @ w, valid)
    growth, value, at_worst = _cushioned(X, signs, C, w, b)
    w, b, plane = growth * w, growth * b, growth * plane
    lower, length = jnp.minimum(C * bounds.lower, value), jnp.linalg.norm(plane[:-1]) / frame.unit
    history = run.history and {key: column if key == "step" else C * column for key, column in run.history.items()}
    result = Classifier(
        earned_status(valid, run.status, ((value > 0) & (relative_gap(lower, at_worst) <= options.tol), Status.SOLVED)),
        run.steps,
        history,
        w=w,
        b=b,
        margin=jnp.where(valid, 1 / length, jnp.nan),
        # The value exceeds the optimum by at least ½‖w − w*‖².
        margin_bound=jnp.where(valid, 1 / jnp.maximum(length - jnp.sqrt(2 * (value - lower)), 0), jnp.nan),
        value=jnp.where(valid, value, jnp.nan),
        lower_bound=jnp.where(valid, lower, jnp.nan),
        weights=finite_or_zero(C * bounds.weights, valid),
        common_point=jnp.zeros_like(w),
    )
    return result, None, freedom_of(problem, run.state.point)
