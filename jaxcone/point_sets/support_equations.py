"""The optimality conditions of a ball and of a slab, on the support alone, for the shared implicit rule.

The tight rows are affinely independent, so the equations have one solution even where the whole problem has repeated
or cospherical points. A derivative costs dimension × support², whatever the number of points.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcone.backend.precision import per_instance_widened
from jaxcone.core.implicit import Solver, implicit
from jaxcone.core.numerics import dot, finite_or_zero, or_one
from jaxcone.core.pytrees import PyTree, add_scaled, zero_unless


class Root(NamedTuple):
    """A centre and a radius, or w and b, with a weight for each slot of the support."""

    vector: Array
    scalar: Array
    weights: Array


class Equations(NamedTuple):
    """The four arguments of `implicit`, in coordinates about `origin` with `unit` for 1. `data[0]` has the points."""

    start: Root
    residual: Callable[[PyTree, Root], Root]
    data: PyTree
    factorize: Callable[[PyTree, Root], tuple[Solver, Solver]]
    origin: Array
    unit: Array


def _local(points: Array, tight: Array, origin: Array, at_least: Array | float = 0.0) -> tuple[Array, Array]:
    """The tight points about `origin`, in a unit that makes them of size 1, and that unit."""
    offsets = jnp.where(tight[:, None], points - origin[None], 0)
    unit = or_one(lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(offsets)), at_least)))
    return offsets / unit, unit


def ball_on_support(points: Array, radii: Array | None, rows: Array, root: Root, ok: Array) -> Root:
    """`root` as a function of the points and radii of `rows`. It is constant unless `ok`."""
    start, residual, data, factorize, _, unit = ball_equations(points, radii, rows, root, ok)
    center, growth, weights = implicit(start, residual, data, factorize)
    return Root(unit * center, unit * growth, weights)


def ball_equations(points: Array, radii: Array | None, rows: Array, root: Root, ok: Array) -> Equations:
    """The equations of the ball that touches `rows`. Their unknowns are the changes of `root`'s centre and radius."""
    root = lax.stop_gradient(root)
    tight = ok & (root.weights > 0)
    alone, supporting = jnp.sum(tight) == 1, points[rows]
    origin = lax.stop_gradient(jnp.where(alone, supporting[jnp.argmax(tight)], root.vector))
    local, unit = _local(supporting, tight, origin, jnp.where(alone, root.scalar, 0))
    gaps = jnp.where(tight, root.scalar - (0 if radii is None else radii[rows]), 0) / unit

    def residual(data: PyTree, root: Root) -> Root:
        (local, gaps, tight, alone), (center, growth, weights) = data, root
        # The squared equation of a ball that holds all the others has no slope.
        outside = jnp.sum((center[None] - local) ** 2, 1) / 2 - (gaps + growth) ** 2 / 2
        outside = jnp.where(tight, jnp.where(alone, -gaps - growth, outside), weights)
        return Root(center - dot(weights, local), 1 - jnp.sum(jnp.where(tight, weights, 0)), outside)

    def factorize(data: PyTree, _: Root) -> tuple[Solver, Solver]:
        local, gaps, tight, alone = data
        ones = tight.astype(gaps.dtype)
        return _solvers(local, ones, jnp.where(alone, ones, gaps), tight)

    start = Root(jnp.zeros_like(origin), jnp.zeros_like(unit), jnp.where(tight, root.weights, 0))
    return Equations(start, residual, (local, gaps, tight, alone), factorize, origin, unit)


def slab_on_support(
    points: Array, signs: Array, rows: Array, root: Root, ok: Array, fixed: Array | None = None
) -> tuple[Root, Array]:
    """`root` as a function of the points, and the sum of all weights. Both are constant unless `ok`.

    `rows` lie on the margin. For a soft margin, `fixed` has the weights of all other points.
    """
    start, residual, data, factorize, origin, unit = slab_equations(points, signs, rows, root, ok, fixed)
    w, b, weights = implicit(start, residual, data, factorize)
    w, weights, others = w / unit, weights / unit / unit, 0 if fixed is None else jnp.sum(jnp.where(ok, fixed, 0))
    return Root(w, b - dot(origin, w), weights), others + jnp.sum(weights)


def slab_equations(points: Array, signs: Array, rows: Array, root: Root, ok: Array, fixed: Array | None) -> Equations:
    """The equations of the slab whose margin holds `rows`. The arguments are those of `slab_on_support`."""
    root = lax.stop_gradient(root)
    tight = ok & (root.weights > 0)
    supporting, labels = points[rows], jnp.where(tight, signs[rows], 0)
    origin = finite_or_zero(lax.stop_gradient(supporting[jnp.argmax(tight)]), ok)
    local, unit = _local(supporting, tight, origin)
    pull, balance = jnp.zeros_like(origin), jnp.zeros_like(unit)
    if fixed is not None:
        fixed = jnp.where(ok, fixed, 0)
        pull = unit * dot(fixed * signs, jnp.where((fixed > 0)[:, None], points - origin[None], 0))
        balance = unit * unit * dot(fixed, signs)

    def residual(data: PyTree, root: Root) -> Root:
        (signed, labels, pull, balance, tight), (w, b, weights) = data, root
        shortfall = jnp.where(tight, 1 - dot(signed, w) - labels * b, weights)
        return Root(w - dot(weights, signed) - pull, -dot(weights, labels) - balance, shortfall)

    def factorize(data: PyTree, _: Root) -> tuple[Solver, Solver]:
        return _solvers(data[0], data[1], data[1], data[4])

    w = jnp.where(ok, root.vector, 1)
    start = Root(unit * w, root.scalar + dot(origin, w), jnp.where(tight, root.weights * unit * unit, 0))
    data = (labels[:, None] * local, labels, pull, balance, tight)
    if fixed is not None:  # An interior point is not exact. The equations are linear, so one step makes it so.
        still = lax.stop_gradient(data)
        start = add_scaled(start, -1, zero_unless(ok, factorize(still, start)[0](residual(still, start))))
    return Equations(start, residual, data, factorize, origin, unit)


def _solvers(Z: Array, E: Array, F: Array, tight: Array) -> tuple[Solver, Solver]:
    """Solvers for [[I, 0, −Zᵀ], [0, 0, −Eᵀ], [−Z, −F, 0]] and its transpose. A spare slot has a row of the identity."""
    run = partial(per_instance_widened, _solve, Z, tight)
    return partial(run, E, F), partial(run, F, E)


def _solve(Z: Array, tight: Array, E: Array, F: Array, rhs: Root) -> Root:
    """Solve that system by a QR factorisation of [Z, E]ᵀ, since ZZᵀ would square the condition of raw features.

    Its rounding spreads from large features to small ones, and from large weights to w, so the solve is refined.
    """
    Q, R = jnp.linalg.qr(jnp.concatenate([Z.T, E[None], jnp.diag((~tight).astype(Z.dtype))]))
    along = solve_triangular(R, F, trans=1)

    def once(rhs: Root) -> Root:
        right = jnp.where(tight, -rhs.weights - Z @ rhs.vector - E * rhs.scalar, rhs.weights)
        free = solve_triangular(R, right, trans=1)
        # With no point on the margin, nothing determines b, and it stays.
        slope = Q[Z.shape[1]] @ along
        scalar = jnp.where(jnp.any(tight), (Q[Z.shape[1]] @ free + rhs.scalar) / slope, 0)
        mix = free - scalar * along
        return Root(rhs.vector + Q[: Z.shape[1]] @ mix, scalar, solve_triangular(R, mix))

    vector, scalar, weights = first = once(rhs)
    met = Root(vector - weights @ Z, -weights @ E, jnp.where(tight, -Z @ vector - F * scalar, weights))
    return add_scaled(first, 1, once(add_scaled(rhs, -1, met)))
