"""Whether to trust the derivative of a ball or a slab.

A result does not hold the support that its derivative is taken on. So the solve is repeated, and the equations of that
support are judged as `conic/diagnose.py` judges those of a cone program.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.batching import per_instance
from jaxcone.conic.diagnose import Diagnosis
from jaxcone.core.inputs import expect_shape
from jaxcone.core.numerics import largest_entry, or_one
from jaxcone.core.pytrees import add_scaled
from jaxcone.core.status import has_derivative
from jaxcone.point_sets.classifier import Classifier
from jaxcone.point_sets.enclosing_ball import Ball, ball_face, checked_ball, find_ball
from jaxcone.point_sets.methods.active_set import Support
from jaxcone.point_sets.polytope_distance import Distance, checked_hulls, joined
from jaxcone.point_sets.search import Options
from jaxcone.point_sets.support_equations import Equations, Root, ball_equations, slab_equations
from jaxcone.point_sets.svm import checked_svm, find_slab, slab_face

_FOR_A_BATCH = "as for the data; use vmap for a batch"


def diagnose_ball(points: Any, result: Ball, *, radii: Any = None, mask: Any = None, **options: Any) -> Diagnosis:
    """Judge the derivative of the result of `enclosing_ball`."""
    points, radii, mask, checked = checked_ball(points, radii, mask, **options)
    expect_shape("result.center", result.center, points.shape[1:], _FOR_A_BATCH)
    given = jnp.append(result.center, result.radius).astype(points.dtype)
    return _diagnose_ball(points, radii, mask, checked, given, has_derivative(result.status))


def diagnose_classifier(
    X: Any, labels: Any, result: Classifier, *, C: Any = np.inf, mask: Any = None, **options: Any
) -> Diagnosis:
    """Judge the derivative of the result of `svm`."""
    arguments = checked_svm(X, labels, C, mask, **options)
    expect_shape("result.w", result.w, arguments[0].shape[1:], _FOR_A_BATCH)
    return _diagnose_slab(*arguments, result.w, has_derivative(result.status))


def diagnose_distance(P: Any, Q: Any, result: Distance, *, mask: Any = None, **options: Any) -> Diagnosis:
    """Judge the derivative of the result of `polytope_distance`, which is that of the widest slab between the hulls."""
    P, Q, masks, checked = checked_hulls(P, Q, mask, **options)
    expect_shape("result.direction", result.direction, P.shape[1:], _FOR_A_BATCH)
    w, ok = 2 * result.direction / or_one(result.lower_bound), has_derivative(result.status)
    return _diagnose_slab(*joined(P, Q, masks), ok, jnp.asarray(jnp.inf, P.dtype), checked, True, False, w, ok)


@jax.jit
def _diagnose_ball(points: Array, radii: Any, mask: Array, options: Options, given: Array, ok: Array) -> Diagnosis:
    ball, support = per_instance(find_ball, points, radii, mask, options)
    mismatch = largest_entry(given - jnp.append(ball.center, ball.radius)) / or_one(ball.radius)
    rows, root, usable = ball_face(points, radii, mask, ball, support)
    return per_instance(_judge_ball, points, radii, mask, rows, root, mismatch, ok & usable)


@functools.partial(jax.jit, static_argnums=(5, 6))
def _diagnose_slab(
    X: Array, signs: Array, valid: Array, C: Array, options: Options, hard: bool, soft: bool, w: Array, ok: Array
) -> Diagnosis:
    result, support, scaling = find_slab(X, signs, valid, C, options, hard, soft)
    mismatch = largest_entry(w.astype(X.dtype) - result.w) / or_one(largest_entry(result.w))
    rows, root, usable, fixed = slab_face(X, signs, C, result, support, scaling, hard)
    return per_instance(_judge_slab, X, signs, C, rows, root, fixed, mismatch, ok & usable)


def _judge_ball(
    points: Array, radii: Array | None, mask: Array, rows: Array, root: Root, mismatch: Array, ok: Array
) -> Diagnosis:
    """The kinks of a ball are where a weight of the support, or another point's depth inside the ball, reaches 0."""
    equations, tight = ball_equations(points, radii, rows, root, ok), root.weights > 0
    local = jnp.where(mask[:, None], points - equations.origin[None], 0) / equations.unit
    gaps = jnp.where(mask, root.scalar - (0 if radii is None else radii), 0) / equations.unit

    def room(root: Root) -> Array:
        distances = jnp.sqrt(jnp.sum((local - root.vector[None]) ** 2, 1) + jnp.finfo(local.dtype).eps ** 2)
        return jnp.concatenate([gaps + root.scalar - distances, root.weights])

    bounded = jnp.concatenate([mask & (Support(rows, root.weights).spread(len(points)) == 0), tight])
    size = (largest_entry(root.vector) + root.scalar) / equations.unit
    return _judge(equations, tight, room, bounded, size, mismatch, ok)


def _judge_slab(
    X: Array, signs: Array, C: Array, rows: Array, root: Root, fixed: Array | None, mismatch: Array, ok: Array
) -> Diagnosis:
    """The kinks of a slab are where a weight of the support reaches 0 or C, or another point reaches the margin."""
    equations, tight = slab_equations(X, signs, rows, root, ok, fixed), root.weights > 0
    unit, fixed = equations.unit, jnp.zeros_like(signs) if fixed is None else fixed
    local = jnp.where((signs != 0)[:, None], X - equations.origin[None], 0) / unit
    others = (signs != 0) & (Support(rows, root.weights).spread(len(X)) == 0)
    # A point of weight 0 lies beyond the margin, and one of weight C inside it. Any other is on it, and has no room.
    sides = jnp.where(fixed == 0, 1, jnp.where(fixed == C, -1, jnp.zeros_like(fixed)))
    heaviest = or_one(largest_entry(root.weights, fixed))

    def room(root: Root) -> Array:
        beyond, weights = signs * (local @ root.vector + root.scalar) - 1, root.weights / unit / unit / heaviest
        # The weights must balance, so a point that is alone on a soft margin has one of 0 or C.
        below_limit = jnp.where(jnp.sum(tight) > 1, jnp.minimum(C / heaviest, 2) - weights, 0)
        return jnp.concatenate([sides * beyond, weights, below_limit])

    size = largest_entry(jnp.where(tight, jnp.abs(X[rows]) @ jnp.abs(root.vector), 0)) + jnp.abs(root.scalar)
    return _judge(equations, tight, room, jnp.concatenate([others, tight, tight]), size, mismatch, ok)


def _judge(
    equations: Equations,
    tight: Array,
    room: Callable[[Root], Array],
    bounded: Array,
    size: Array,
    mismatch: Array,
    ok: Array,
) -> Diagnosis:
    """Judge a support by how far a Newton step, and the rounding of the data, move its slacks and weights.

    Args:
        room: the slacks and weights at a root, scaled to size 1. The support is right if the `bounded` are positive.
        size: that of the terms of a tight row, in the unit of its slack.
        mismatch: the relative distance from the caller's result to that of the repeated solve.
    """
    start, eps = equations.start, float(jnp.finfo(size.dtype).eps)
    solve = equations.factorize(equations.data, start)[0]
    unmet, jacobian = jax.linearize(functools.partial(equations.residual, equations.data), start)
    probe = Root(jnp.zeros_like(start.vector), jnp.ones_like(size), jnp.where(tight, _noise(start.weights), 0))
    step, response = solve(unmet), solve(probe)

    now, slope = jax.linearize(room, start)
    change, sensitivity = (largest_entry(slope(move) / (1 + jnp.abs(now))) for move in (step, response))
    margin = jnp.maximum(jnp.min(jnp.where(bounded, now - slope(step), jnp.inf)), 0)
    error = change + mismatch + eps * size * (1 + sensitivity)
    missed = add_scaled(jacobian(response), -1, probe)
    sums = largest_entry(missed.vector, missed.scalar) / jnp.maximum(largest_entry(response.weights), 1)
    residual = jnp.maximum(largest_entry(sums, missed.weights) / largest_entry(*probe), _lost_digits(equations))

    # The residual is one sample of a rounding, which in another direction can be a hundred times as large.
    sound = (residual <= eps**0.6) & (error <= margin / 4) & (error <= eps ** (1 / 3))
    margin, error, residual = (jnp.where(ok, figure, jnp.nan) for figure in (margin, error, residual))
    return Diagnosis(margin, error, residual, ~(ok & sound))


def _lost_digits(equations: Equations) -> Array:
    """The relative error of the derivative of the centre or of w along a random change of the points, by refinement."""
    start, residual, (points, *rest), factorize, _, _ = equations
    solve = factorize(equations.data, start)[0]
    rhs = jax.jvp(lambda points: residual((points, *rest), start), (points,), (points * _noise(points),))[1]
    change = solve(rhs)
    met = jax.jvp(functools.partial(residual, equations.data), (start,), (change,))[1]
    return largest_entry(solve(add_scaled(rhs, -1, met)).vector) / or_one(largest_entry(change.vector))


def _noise(like: Array) -> Array:
    return jnp.asarray(np.random.default_rng(0).normal(size=like.shape), like.dtype)
