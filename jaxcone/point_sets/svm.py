"""`svm`: the widest separating slab, and the soft margin."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.batching import per_instance
from jaxcone.backend.graft import graft
from jaxcone.backend.loops import only_if
from jaxcone.backend.precision import per_instance_widened
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.working_set import WorkingSet
from jaxcone.core.bounds import relative_gap, scale_history
from jaxcone.core.driver import iterate
from jaxcone.core.history import History
from jaxcone.core.inputs import as_scalar, working_dtype
from jaxcone.core.numerics import finite_or_zero, or_one
from jaxcone.core.points import as_mask, as_points, as_signs, finite_rows
from jaxcone.core.pytrees import where, zero_unless, zeros_like
from jaxcone.core.status import Status, earned_status, has_derivative
from jaxcone.point_sets.classifier import Classifier
from jaxcone.point_sets.methods.active_set import Support
from jaxcone.point_sets.methods.frame import Frame, lift
from jaxcone.point_sets.methods.hulls import Hulls
from jaxcone.point_sets.methods.soft_margin import Hinge, SoftMargin, newton_weights
from jaxcone.point_sets.search import Options, search_hulls
from jaxcone.point_sets.soft_face import soft_face
from jaxcone.point_sets.support_equations import Root, slab_on_support

Margin = tuple[Classifier, Support | None, Array | None]
"""A result, with what its derivative needs: an exact hard margin's support, or a soft one's Newton weights."""

_DIFFERENTIABLE = ("w", "b", "margin", "margin_bound", "value", "lower_bound", "weights")


def svm(
    X: Any,
    labels: Any,
    C: Any = math.inf,
    *,
    mask: Any = None,
    method: ConicMethod | None = None,
    tol: Any = None,
    max_steps: Any = None,
    history: int | History | None = None,
) -> Classifier:
    """Minimise ½‖w‖² + C Σ max(0, 1 − yᵢ(w·xᵢ + b)). For an infinite C that is the widest separating slab.

    Args:
        X: shape `(points, dimension)`.
        labels: shape `(points,)`, with exactly two values, such as {0, 1}, {−1, +1} or booleans. The larger is y = +1.
        C: a positive scalar, which may be traced, and may be infinite.
        mask: booleans of shape `(points,)`. A row that is False is ignored, whatever it holds.
        method: for the hard margin `WorkingSet()`, which is exact and the default, `MultiplicativeWeights()`, or a
            method of `solve`. A finite C takes `InteriorPoint()`, which runs on all points with the slacks
            eliminated. `WorkingSet()` then has nothing to leave out and is the same. Its other settings raise.
        tol: the bound on the relative gap: between the margin and its bound for a hard margin, and between the value
            and its bound for a soft one.
        max_steps: a limit on the method's steps.
        history: how many steps to keep a record of.

    `w`, `b`, `margin`, `value` and `weights` have derivatives with respect to `X` and `C`.
    """
    return _svm(*checked_svm(X, labels, C, mask, method, tol, max_steps, history))


def checked_svm(
    X: Any, labels: Any, C: Any, mask: Any, method: Any, tol: Any, max_steps: Any, history: Any = None
) -> tuple[Array, Array, Array, Array, Options, bool, bool]:
    """The arguments of `find_slab`, from those of `svm`. Raises for a wrong shape or type."""
    dtype = working_dtype([X])
    X = as_points("X", X, dtype)
    signs, valid = as_signs("labels", labels, as_mask("mask", mask, len(X)), dtype)
    options = Options.of("svm", dtype, method, tol, max_steps, history)
    penalty = as_scalar("C", C, dtype)
    is_known = isinstance(C, numbers.Real | np.ndarray | Array) and not isinstance(C, jax.core.Tracer)
    # A traced C may turn out either way, and so may one that overflows float32.
    hard = not is_known or float(C) > float(jnp.finfo(dtype).max)
    soft = not (is_known and hard)
    if soft:
        _soft_method(options.method)
    if hard and soft and options.history is not None and not options.is_exact:
        raise TypeError("history: with a traced C it is kept by the default method only")
    return X, signs, valid, penalty, options, hard, soft


def find_slab(X: Array, signs: Array, valid: Array, C: Array, options: Options, hard: bool, soft: bool) -> Margin:
    """The margin without its derivatives. `valid` is about the labels, and `hard` and `soft` say what C may ask for."""
    solver = _either_margin if hard and soft else _hard_margin if hard else _soft_margin
    return per_instance(solver, X, signs, valid, C, options)


@functools.partial(jax.jit, static_argnums=(5, 6))
def _svm(X: Array, signs: Array, valid: Array, C: Array, options: Options, hard: bool, soft: bool) -> Classifier:
    result, support, scaling = find_slab(X, signs, valid, C, options, hard, soft)
    fields = {name: getattr(result, name) for name in _DIFFERENTIABLE}
    surrogate = functools.partial(_differentiable, hard=hard)
    return dataclasses.replace(result, **graft(fields, surrogate, X, signs, C, result, support, scaling))


def _differentiable(
    X: Array, signs: Array, C: Array, result: Classifier, support: Any, scaling: Array | None, *, hard: bool
) -> dict[str, Array]:
    """The fields as functions of X and C, through the optimality conditions on the margin."""
    rows, root, ok, fixed = slab_face(X, signs, C, result, support, scaling, hard)
    root, total = slab_on_support(X, signs, rows, root, ok, fixed)
    square = jnp.sum(root.vector**2)
    margin, value = jax.lax.rsqrt(or_one(square)), total - square / 2
    weights = Support(rows, root.weights).spread(len(X)) + (0 if fixed is None else fixed)
    values = (root.vector, root.scalar, margin, margin, value, value, weights)
    return zero_unless(ok, dict(zip(_DIFFERENTIABLE, values, strict=True)))


def slab_face(
    X: Array, signs: Array, C: Array, result: Classifier, support: Any, scaling: Array | None, hard: bool
) -> tuple[Array, Root, Array, Array | None]:
    """The rows and the root that the derivative is taken at, whether there is one, and any weights off the margin."""
    ok, fixed = has_derivative(result.status) & (result.margin > 0), None
    if hard and support is None:
        is_hard = jnp.inf == C
        exact, support, _ = per_instance(_hard_margin, X, signs, ok & is_hard, C, Options.exact(X.dtype))
        result = where(is_hard, exact, dataclasses.replace(result, history=None))
    if scaling is not None:
        is_soft = ok & (jnp.inf > C)
        found = Root(result.w, result.b, result.weights)
        on_margin, shares = per_instance_widened(soft_face, X, signs, found, scaling, C, is_soft)
        support = on_margin if support is None else where(is_soft, on_margin, support)
        fixed = jnp.where(is_soft, C, 0) * jnp.where(is_soft, shares, 0)
    return support.rows, Root(result.w, result.b, support.weights), ok, fixed


def _either_margin(X: Array, signs: Array, valid: Array, C: Array, options: Options) -> Margin:
    """The margin that a traced C asks for. A batch runs each kind only if some instance needs it."""
    arguments, is_hard = (X, signs, valid, C, options), jnp.isposinf(C)
    result, _, scaling = zeros_like(jax.eval_shape(_soft_margin, *arguments))
    support = zeros_like(jax.eval_shape(_hard_margin, *arguments)[1])
    result, support = only_if(is_hard, lambda _: _hard_margin(*arguments)[:2], (result, support))
    result, scaling = only_if(~is_hard, lambda _: _soft_margin(*arguments)[::2], (result, scaling))
    return result, support, scaling


def _hard_margin(X: Array, signs: Array, valid: Array, C: Array, options: Options) -> Margin:
    """The widest slab, from the nearest points of the two classes' hulls."""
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


def _soft_method(method: Any) -> SoftMargin:
    """The method of a soft margin, for the caller's `method`. Raises for a setting that it could not honour."""
    if isinstance(method, WorkingSet):
        if method != WorkingSet(method.inner):
            raise TypeError(
                f"method: svm can use {method!r} only with C=inf, not traced; a soft margin rests on a fixed share of "
                "the points and leaves none out, so drop size and fallback"
            )
        return _soft_method(InteriorPoint() if method.inner is None else method.inner)
    if not isinstance(method, InteriorPoint):
        raise TypeError(
            f"method: svm can use {type(method).__name__} only with C=inf, not traced; a soft margin takes "
            "WorkingSet() or InteriorPoint() from jaxcone.methods"
        )
    return SoftMargin(method.refinement_passes)


def _cushioned(X: Array, signs: Array, C: Array, w: Array, b: Array, tol: Array) -> tuple[Array, Array, Array]:
    """A factor for the plane, the objective there, and the most that it may be if rounding hides a loss.

    Where the classes are all but separable, C times one rounding of a margin can be a large part of the objective. A
    plane that is steeper by that rounding, or by any shortfall that `tol` can pay for, has no such loss.
    """
    margins, used = signs * (X @ w + b), signs != 0
    # A single large term spoils every later addition, so this exceeds the sum of the sizes where they are uneven.
    sizes = math.sqrt(w.size) * jnp.linalg.norm(X * w[None], axis=1) + jnp.abs(b)
    doubt = jnp.where(used, jnp.finfo(w.dtype).eps / 2 * sizes, 0)

    def objective(growth: Array, margins: Array) -> Array:
        return growth**2 * (w @ w) / 2 + C * jnp.sum(jnp.where(used, jnp.maximum(1 - growth * margins, 0), 0))

    one, short = jnp.ones_like(b), jnp.maximum(1 - margins + 2 * doubt, 0)
    steeper = 1 + jnp.max(jnp.where(used & (short < jnp.maximum(tol / 2, 4 * doubt)), short, 0))
    growth = jnp.where(objective(steeper, margins - doubt) < objective(one, margins - doubt), steeper, one)
    return growth, objective(growth, margins), objective(growth, margins - doubt)


def _soft_margin(X: Array, signs: Array, valid: Array, C: Array, options: Options) -> Margin:
    """The soft margin, by its interior-point method."""
    mask, method = signs != 0, _soft_method(options.method)
    valid &= finite_rows(X, mask) & (C > 0)
    frame = Frame.of(X, mask)
    local = frame.place(X, mask)

    def hinge(points: Array) -> Hinge:
        return Hinge(signs[:, None] * lift(points), C * frame.unit * frame.unit, options.tol, valid)

    # w lies in the span of the points, which has no more dimensions than there are points.
    basis, triangle = jnp.linalg.qr(local.T) if X.shape[1] > len(X) else (None, local.T)
    problem = hinge(triangle.T)
    run = iterate(method, problem, max_steps=options.max_steps, history=options.history)
    plane = run.state.best.point
    plane = plane if basis is None else jnp.append(basis @ plane[:-1], plane[-1])
    bounds = hinge(local).bounds(plane, run.state.best.weights)

    w = finite_or_zero(plane[:-1] / frame.unit, valid)
    b = finite_or_zero(plane[-1] - frame.origin @ w, valid)
    growth, value, at_worst = _cushioned(X, signs, C, w, b, options.tol)
    w, b, plane = growth * w, growth * b, growth * plane
    lower, length = jnp.minimum(C * bounds.lower, value), jnp.linalg.norm(plane[:-1]) / frame.unit
    result = Classifier(
        earned_status(valid, run.status, ((value > 0) & (relative_gap(lower, at_worst) <= options.tol), Status.SOLVED)),
        run.steps,
        scale_history(run.history, C),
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
    return result, None, newton_weights(problem, run.state.point)
