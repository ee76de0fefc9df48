"""How near a point is to solving a cone program, or to proving that nothing does."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.numerics import dot, or_one

MARGIN = 0.9
"""A method stops a little inside the tolerance, so that rounding on the way to the caller's units cannot undo it."""


class Units(NamedTuple):
    """The scales that the caller's errors are measured in, so that a rescaled copy is judged as the original is.

    Attributes:
        rows, columns, cost: the unit of each primal equation, of each dual equation and of the objective.
        primal_size: how large the data let each unknown be expected to get.
        dual_size: how large they let each dual be expected to get.
        curved_size: how large an unknown is expected to get if only `P` holds it back.
    """

    rows: Array
    columns: Array
    cost: Array
    primal_size: Array
    dual_size: Array
    curved_size: Array


class Errors(NamedTuple):
    """The relative errors of a point as a solution, and as either certificate."""

    primal: Array
    dual: Array
    gap: Array
    infeasibility: Array
    unboundedness: Array

    @property
    def worst(self) -> Array:
        """What `tol` bounds."""
        return jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)


class Residuals(NamedTuple):
    """The residuals Px + Aᵀy + cτ and Ax + s − bτ, the objective without offset, and the errors."""

    dual: Array
    primal: Array
    objective: Array
    errors: Errors

    def figures(self, offset: Array, weight: Any = 1) -> dict[str, Array]:
        """What a history keeps. `weight` is what multiplies the caller's objective into this one."""
        primal, dual, gap = self.errors[:3]
        return {
            "objective": (self.objective + offset) / weight,
            "primal_residual": primal,
            "dual_residual": dual,
            "gap": gap,
        }


def certificate_tolerance(tol: Array) -> Array:
    """A false certificate does more harm than a late one, so it answers to a tighter bound than `tol`."""
    return jnp.minimum(tol, 1e-10 if jnp.finfo(tol.dtype).bits == 64 else 1e-6)


def _certificate_error(residual: Array, terms: Array, gain: Array) -> Array:
    """The residual of a certificate over what it gains, which is −bᵀy or −cᵀx.

    A residual that is tiny beside its `terms` makes an exact certificate for data that differ from the caller's in
    the last few digits. Rounding may not let it get smaller, so it is allowed a looser bound.
    """
    strictness, allowance = (10, 1e4) if jnp.finfo(residual.dtype).bits == 64 else (1, 1e2)
    plain = residual / gain
    return jnp.where(gain > 0, jnp.clip(strictness * residual / or_one(terms), plain / allowance, plain), jnp.inf)


def demand(problem: ConicProblem) -> Array:
    """The part of |b| that keeps x from being 0. A bound that x = 0 meets, however large, demands nothing."""
    loose = problem.blocks.inequalities
    return jnp.where(loose, jnp.maximum(-problem.b, 0), jnp.abs(problem.b))


def natural_length(problem: ConicProblem) -> tuple[Array, Array]:
    """The largest entry of each row or cone of rows, and the largest size that the data suggest for x, or else 1."""
    rows = problem.blocks.largest(problem.A.row_maxima(jnp.ones_like(problem.c)))
    length = jnp.max(jnp.where(rows > 0, jnp.abs(problem.b) / rows, 0))
    if problem.P is not None:
        diagonal = jnp.abs(problem.P.diagonal())
        length = jnp.maximum(length, jnp.max(jnp.where(diagonal > 0, jnp.max(jnp.abs(problem.c)) / diagonal, 0)))
    return rows, or_one(length)


def units_of(problem: ConicProblem) -> Units:
    """The units of an unscaled problem. Each is 1, or the size that the data suggest where that is less."""
    (rows, length), slope = natural_length(problem), jnp.max(jnp.abs(problem.c))
    per_row, short = jnp.where(rows > 0, 1 / rows, 0), jnp.minimum(1, length)
    columns = or_one(problem.A.column_maxima(per_row))
    primal_size = jnp.maximum(short, jnp.max(demand(problem) * per_row) / columns)
    curved_size = jnp.ones_like(problem.c)
    if problem.P is not None:
        diagonal = jnp.abs(problem.P.diagonal())
        curved_size = jnp.maximum(short, slope / or_one(diagonal))
        slope = jnp.fmax(slope, length * jnp.max(diagonal))
    gentle = jnp.minimum(1, or_one(slope))
    dual_size = jnp.maximum(gentle, jnp.max(jnp.abs(problem.c) / columns) * per_row)
    in_rows = jnp.minimum(1, or_one(length * jnp.where(rows > 0, rows, jnp.max(rows))))
    in_columns, cost = jnp.full_like(problem.c, gentle), jnp.minimum(1, or_one(slope * length))
    return Units(in_rows, in_columns, cost, primal_size, dual_size, curved_size)


def residuals(problem: ConicProblem, units: Units, point: Point, tau: Array | float = 1.0) -> Residuals:
    """Judge `point / tau` as a solution, and `point` as a certificate. Membership of the cone is not checked.

    Each row, or cone of rows, is measured against its unit plus the largest of its terms. Terms that cancel within
    Ax, Aᵀy or Px count only as far as they limit the precision: in full, they would let any large enough x pass.
    """
    P, c, A, b, blocks = problem.P, problem.c, problem.A, problem.b, problem.blocks
    x, s, y = point
    rounding = jnp.minimum(1, 32 * jnp.finfo(c.dtype).eps / problem.tol)

    Ax, Aty, Px = A.apply(x), A.adjoint(y), problem.curvature(x)
    primal_residual, dual_residual = Ax + s - tau * b, Px + Aty + tau * c

    sizes = A.entrywise(jnp.abs)
    in_rows, in_columns = sizes.apply(jnp.abs(x)), sizes.adjoint(jnp.abs(y))
    in_curvature = jnp.zeros_like(x) if P is None else P.entrywise(jnp.abs).apply(jnp.abs(x))
    row_terms = jnp.maximum(jnp.maximum(jnp.abs(s), tau * jnp.abs(b)), jnp.abs(Ax))
    row_size = tau * units.rows + blocks.largest(row_terms + rounding * in_rows)
    column_terms = jnp.maximum(jnp.maximum(jnp.abs(Px), tau * jnp.abs(c)), jnp.abs(Aty))
    column_size = tau * units.columns + column_terms + rounding * (in_columns + in_curvature)

    # A ray needs Ax + s = 0 and Px = 0, and a proof of infeasibility needs Aᵀy = 0.
    ray_residual = jnp.where(blocks.inequalities, jnp.maximum(Ax, 0), jnp.abs(Ax + s))
    primal, dual = jnp.max(jnp.abs(primal_residual) / row_size), jnp.max(jnp.abs(dual_residual) / column_size)
    ray_residual, ray_terms = jnp.max(ray_residual * units.dual_size), jnp.max(in_rows * units.dual_size)
    ray_curvature = jnp.max(jnp.abs(Px) * units.curved_size)
    farkas_residual, farkas_terms = jnp.max(jnp.abs(Aty) * units.primal_size), jnp.max(in_columns * units.primal_size)
    by, sy, curvature, cx = dot(b, y), dot(s, y), dot(x, Px), dot(c, x)

    objective = (curvature / (2 * tau) + cx) / tau
    size = jnp.abs(objective)
    gap_size = units.cost + jnp.minimum(size, jnp.abs(objective + problem.offset)) + rounding * size
    gap = jnp.maximum(jnp.abs(curvature + tau * (cx + by)), jnp.abs(sy)) / (tau * tau * gap_size)
    if problem.smoothing is not None:
        # The distance from the central path takes the place of the gap.
        mu = problem.smoothing * tau * tau
        scale = mu + rounding * blocks.largest(jnp.abs(s)) * blocks.largest(jnp.abs(y))
        gap = jnp.where(mu > 0, jnp.max(jnp.abs(blocks.off_centre(s, y, mu)) / scale), gap)

    infeasibility = _certificate_error(farkas_residual, farkas_terms, -by)
    unboundedness = _certificate_error(jnp.maximum(ray_residual, ray_curvature), ray_terms, -cx)
    return Residuals(dual_residual, primal_residual, objective, Errors(primal, dual, gap, infeasibility, unboundedness))


def figures(problem: ConicProblem, point: Point) -> dict[str, Array]:
    """What a history keeps of a point: the objective that is minimised, and the relative residuals and gap."""
    return residuals(problem, units_of(problem), point).figures(problem.offset)
