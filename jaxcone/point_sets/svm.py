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
from jaxcone.conic.method import ConicMethod
from jaxcone.core.graft import graft
from jaxcone.core.history import History
from jaxcone.core.inputs import as_scalar, working_dtype
from jaxcone.core.numerics import or_one
from jaxcone.core.points import as_mask, as_points, as_signs
from jaxcone.core.pytrees import where, zero_unless
from jaxcone.core.status import has_derivative
from jaxcone.point_sets.classifier import Classifier
from jaxcone.point_sets.margins import either_margin, hard_margin, soft_margin, soft_method
from jaxcone.point_sets.methods.active_set import Support
from jaxcone.point_sets.options import Options
from jaxcone.point_sets.soft_face import soft_face
from jaxcone.point_sets.support_equations import Root, slab_on_support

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
        soft_method(options.method)
    if hard and soft and options.history is not None and not options.is_exact:
        raise TypeError("history: with a traced C it is kept by the default method only")
    return _svm(X, signs, valid, penalty, options, hard, soft)


@functools.partial(jax.jit, static_argnums=(5, 6))
def _svm(X: Array, signs: Array, valid: Array, C: Array, options: Options, hard: bool, soft: bool) -> Classifier:
    solver = either_margin if hard and soft else hard_margin if hard else soft_margin
    result, support, freedom = per_instance(solver, X, signs, valid, C, options)
    fields = {name: getattr(result, name) for name in _DIFFERENTIABLE}
    surrogate = functools.partial(_differentiable, hard=hard)
    return dataclasses.replace(result, **graft(fields, surrogate, X, signs, C, result, support, freedom))


def _differentiable(
    X: Array, signs: Array, C: Array, result: Classifier, support: Any, freedom: Array | None, *, hard: bool
) -> dict[str, Array]:
    ok, fixed = has_derivative(result.status) & (result.margin > 0), None
    if hard and support is None:
        is_hard = jnp.inf == C
        exact, support, _ = per_instance(hard_margin, X, signs, ok & is_hard, C, Options.exact(X.dtype))
        result = where(is_hard, exact, dataclasses.replace(result, history=None))
    if freedom is not None:
        is_soft = ok & (jnp.inf > C)
        on_margin, shares = per_instance(
            soft_face, X, signs, Root(result.w, result.b, result.weights), freedom, C, is_soft
        )
        support = on_margin if support is None else where(is_soft, on_margin, support)
        fixed = jnp.where(is_soft, C, 0) * jnp.where(is_soft, shares, 0)
    root, total = slab_on_support(X, signs, support.rows, Root(result.w, result.b, support.weights), ok, fixed)
    square = jnp.sum(root.vector**2)
    margin, value = jax.lax.rsqrt(or_one(square)), total - square / 2
    weights = Support(support.rows, root.weights).spread(len(X)) + (0 if fixed is None else fixed)
    values = (root.vector, root.scalar, margin, margin, value, value, weights)
    return zero_unless(ok, dict(zip(_DIFFERENTIABLE, values, strict=True)))
