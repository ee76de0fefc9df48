"""How near a point is to solving a cone program, or to proving that nothing does."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.conic.certificates import doubtful_part
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.sizes import sizes_of
from jaxcone.core.numerics import dot, largest_entry, or_one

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


def _certificate_error(residual: Array, terms: Array, sizes: Array, gain: Array) -> Array:
    """The largest residual of a certificate, in these `sizes`, over what it gains, which is −bᵀy or −cᵀx.

    A residual that is tiny beside its own `terms` vanishes for data that differ from the caller's in the last few
    digits. Rounding may not let it get smaller, so it is allowed a looser bound.
    """
    strictness, allowance = (10, 1e4) if jnp.finfo(residual.dtype).bits == 64 else (0.25, 1e2)
    plain = residual * sizes / gain
    errors = jnp.clip(strictness * residual / or_one(terms), plain / allowance, plain)
    return jnp.where(gain > 0, jnp.max(errors), jnp.inf)


def _bend(problem: ConicProblem, units: Units, curvature: Array, cx: Array) -> Array:
    """How soon the `curvature` xᵀPx ends the fall of the objective along a ray x.

    An interior point reaches Px = 0 only as the root of its other errors. So it is enough that the objective falls by
    nearly 1/eps times what the data suggest, since P is then singular to rounding.
    """
    if problem.P is None:
        return jnp.zeros_like(cx)
    suggested = jnp.sum(
        jnp.maximum(units.curved_size**2 * problem.P.diagonal(), jnp.abs(units.primal_size * problem.c))
    )
    strictness = 1e4 if jnp.finfo(cx.dtype).bits == 64 else 1
    return jnp.where(curvature <= 0, 0, strictness * (suggested / cx) * (curvature / cx))


def units_of(problem: ConicProblem) -> Units:
    """The units of an unscaled problem.

    An error is measured against the size that the data suggest for its terms. Where the caller's 1 is smaller it takes
    that place, down to a share of it that `tol` and the precision allow, and further if an error of `tol`
    could otherwise hide more than √`tol` of some constant or cost.
    """
    x, rows, cost, finest = sizes_of(problem)
    share = jnp.sqrt(jnp.clip(32 * jnp.finfo(x.dtype).eps / problem.tol, 100 * problem.tol, 1))
    share = jnp.minimum(share, finest / or_one(jnp.sqrt(problem.tol)))
    curved = jnp.ones_like(x)
    if problem.P is not None:
        curved = jnp.maximum(x, largest_entry(x * problem.c) / or_one(x * jnp.abs(problem.P.diagonal())))
    in_rows, in_columns, in_cost = (jnp.clip(1, share * size, size) for size in (rows, cost / x, cost))
    return Units(in_rows, in_columns, in_cost, x, cost / rows, curved)


def residuals(
    problem: ConicProblem, units: Units, point: Point, tau: Array | float = 1.0, *, certifying: bool = True
) -> Residuals:
    """Judge `point / tau` as a solution, and if `certifying`, `point` as a certificate. It must lie in the cone.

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

    primal, dual = jnp.max(jnp.abs(primal_residual) / row_size), jnp.max(jnp.abs(dual_residual) / column_size)
    by, sy, curvature, cx = dot(b, y), dot(s, y), dot(x, Px), dot(c, x)

    objective = (curvature / (2 * tau) + cx) / tau
    size = jnp.abs(objective)
    gap_size = units.cost + jnp.minimum(size, jnp.abs(objective + problem.offset)) + rounding * size
    # Rounding in xᵀPx is an excuse only while it is small beside the objective, or a far point on a ray would pass.
    noise = 4 * jnp.finfo(c.dtype).eps * dot(jnp.abs(x), in_curvature)
    duality = jnp.abs(curvature + tau * (cx + by)) - jnp.where(noise < jnp.sqrt(problem.tol) * tau**2 * size, noise, 0)
    gap = jnp.maximum(duality, jnp.abs(sy)) / (tau * tau * gap_size)
    if problem.smoothing is not None:
        # The distance from the central path takes the place of the gap.
        mu = problem.smoothing * tau * tau
        scale = mu + rounding * blocks.largest(jnp.abs(s)) * blocks.largest(jnp.abs(y))
        gap = jnp.where(mu > 0, jnp.max(jnp.abs(blocks.off_centre(s, y, mu)) / scale), gap)

    def as_certificates(in_Aty: Any, in_by: Any, in_s: Any) -> tuple[Array, Array]:
        """A proof of infeasibility needs Aᵀy = 0, and a ray Ax + s = 0 and Px = 0. The arguments add to the errors."""
        farkas = _certificate_error(jnp.abs(Aty) + in_Aty, in_columns, units.primal_size, -by - in_by)
        ray = jnp.where(blocks.inequalities, jnp.maximum(Ax, 0), jnp.abs(Ax + s) + in_s)
        ray = _certificate_error(ray, blocks.largest(in_rows), units.dual_size, -cx)
        return farkas, jnp.maximum(ray, _bend(problem, units, curvature - noise, cx))

    def without_doubtful_entries(_: Any) -> tuple[Array, Array]:
        in_y, in_s = doubtful_part(blocks, y, dual=True), doubtful_part(blocks, s, dual=False)
        return as_certificates(jnp.abs(A.adjoint(in_y)), jnp.abs(dot(b, in_y)), jnp.abs(in_s))

    certificates = as_certificates(0, 0, 0) if certifying else (jnp.full_like(gap, jnp.inf),) * 2
    if certifying and not blocks.is_polyhedral:
        is_near = jnp.minimum(*certificates) <= certificate_tolerance(problem.tol)
        certificates = only_if(is_near, without_doubtful_entries, certificates)
    return Residuals(dual_residual, primal_residual, objective, Errors(primal, dual, gap, *certificates))


def figures(problem: ConicProblem, point: Point) -> dict[str, Array]:
    """What a history keeps of a point: the objective that is minimised, and the relative residuals and gap."""
    return residuals(problem, units_of(problem), point, certifying=False).figures(problem.offset)
