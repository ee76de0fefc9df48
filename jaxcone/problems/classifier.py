"""The result of `svm`, and how a hard or a soft margin fills it in."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.core.driver import iterate
from jaxcone.core.inputs import as_array
from jaxcone.core.loops import only_if
from jaxcone.core.numerics import dot, finite_or_zero
from jaxcone.core.pytrees import record, zeros_like
from jaxcone.core.result import Result
from jaxcone.core.status import Status, earned_status
from jaxcone.methods.active_set import Support
from jaxcone.methods.bounds import relative_gap
from jaxcone.methods.point_sets.frame import Frame
from jaxcone.methods.point_sets.hulls import Hulls
from jaxcone.methods.point_sets.soft_margin import Hinge, SoftMargin
from jaxcone.problems.hull_search import search_hulls
from jaxcone.problems.point_methods import Options
from jaxcone.problems.points import finite_rows


@record
class Classifier(Result):
    """The result of `svm`. With y = +1 for the larger label and −1 for the smaller:

    Attributes:
        w, b: the classifier `X @ w + b`. For a hard margin `y * (X @ w + b) >= 1` whatever the status, unless no
            slab was found, and then both are 0.
        margin: `1 / norm(w)`, half the width of the slab. 0 if no slab was found, and NaN for invalid input.
        margin_bound: the optimal margin is no larger.
        value: ½‖w‖² + C Σ max(0, 1 − y * (X @ w + b)), and +inf if no slab was found.
        lower_bound: the optimal value is no smaller.
        weights: the dual solution, with `w = (weights * y) @ X` at the optimum. For `INFEASIBLE` they sum to 1 in
            each class, and both classes' weighted means are `common_point`.
        common_point: for `INFEASIBLE`, a point in the convex hulls of both classes. Otherwise zeros.
    """

    w: Array
    b: Array
    margin: Array
    margin_bound: Array
    value: Array
    lower_bound: Array
    weights: Array
    common_point: Array

    advice: ClassVar[dict[Status, str]] = {
        **Result.advice,
        Status.INFEASIBLE: "the classes overlap at common_point, so no slab separates them. Try a finite C",
        Status.INACCURATE: "the two bounds are further apart than tol. Try the default method, float64, a larger tol, "
        "or features that are centred and of even scale",
        Status.INVALID_INPUT: "the labels in use do not have exactly two values, a point in use is not finite, or C "
        "is not positive",
    }

    def decision(self, X_new: Any) -> Array:
        """`X_new @ w + b` for points in the last axis: positive on the side of the larger label.

        A batch of classifiers takes `(points, dimension)`, or one such array for each classifier.
        """
        X = as_array("X_new", X_new).astype(self.w.dtype)
        if X.shape[-1:] != self.w.shape[-1:] or (self.w.ndim > 1 and X.ndim not in (2, self.w.ndim + 1)):
            raise ValueError(f"X_new: got shape {X.shape}, expected (points, {self.w.shape[-1]})")
        if self.w.ndim == 1:
            return dot(X, self.w) + self.b
        product = "nd,...d->...n" if X.ndim == 2 else "...nd,...d->...n"
        return jnp.einsum(product, X, self.w, precision="highest") + self.b[..., None]


Outcome = tuple[Classifier, Support | None, Array | None]
"""A result, with what its derivative needs: the support of an exact hard margin, or the freedom of a soft one."""


def either_margin(*arguments: Any) -> Outcome:
    is_hard = arguments[3] == jnp.inf
    result, _, freedom = zeros_like(jax.eval_shape(soft_margin, *arguments))
    support = zeros_like(jax.eval_shape(hard_margin, *arguments)[1])
    result, support = only_if(is_hard, lambda _: hard_margin(*arguments)[:2], (result, support))
    result, freedom = only_if(~is_hard, lambda _: soft_margin(*arguments)[::2], (result, freedom))
    return result, support, freedom


def hard_margin(X: Array, signs: Array, valid: Array, C: Array, options: Options) -> Outcome:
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


def soft_margin(X: Array, signs: Array, valid: Array, C: Array, options: Options) -> Outcome:
    mask = signs != 0
    valid &= finite_rows(X, mask) & (C > 0)
    frame = Frame.of(X, mask)
    local = frame.place(X, mask)

    def hinge(points: Array) -> Hinge:
        rows = signs[:, None] * jnp.pad(points, ((0, 0), (0, 1)), constant_values=1)
        return Hinge(rows, C * frame.unit * frame.unit, options.tol, valid)

    # w lies in the span of the points, which has no more dimensions than there are points.
    basis, triangle = jnp.linalg.qr(local.T) if X.shape[1] > len(X) else (None, local.T)
    run = iterate(SoftMargin(), hinge(triangle.T), max_steps=options.max_steps, history=options.history)
    plane = run.state.best.point
    plane = plane if basis is None else jnp.append(basis @ plane[:-1], plane[-1])
    bounds = hinge(local).bounds(plane, run.state.best.weights)

    w = finite_or_zero(plane[:-1] / frame.unit, valid)
    b = finite_or_zero(plane[-1] - frame.origin @ w, valid)
    value = w @ w / 2 + C * jnp.sum(jnp.where(mask, jnp.maximum(1 - signs * (X @ w + b), 0), 0))
    lower, length = jnp.minimum(C * bounds.lower, value), jnp.linalg.norm(plane[:-1]) / frame.unit
    history = run.history and {key: column if key == "step" else C * column for key, column in run.history.items()}
    result = Classifier(
        earned_status(valid, run.status, ((value > 0) & (relative_gap(lower, value) <= options.tol), Status.SOLVED)),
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
    return result, None, run.state.freedom
