"""What an interior point needs of a cone t ≤ φ(u, v) that is not symmetric: a scaling, a corrector and a step.

The first two are those of Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone
optimization". The barrier is F = −Σ log ψ − a·log u − b·log v, where ψ is φ − t, and also φ + t if t is bounded on
both sides. A change enters it through p = du/u and q = dv/v, and φ's second derivative is a multiple of (p − q)².
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.cones.triples import Triple, combined, inverse_columns, products


class Side(NamedTuple):
    """One ψ, its gradient over ψ, and its `bend` k, for which its second derivative is −kψ(p − q)²."""

    depth: Array
    normal: Triple
    bend: Array


class Barrier(NamedTuple):
    """F near a point inside the cone.

    Attributes:
        per_u, per_v: 1/u and 1/v.
        weights: a and b.
        growth: the β for which kψ changes by the fraction βp + (1 − β)q.
    """

    sides: tuple[Side, ...]
    per_u: Array
    per_v: Array
    weights: tuple[Any, Any]
    growth: Any

    def shadow(self) -> Triple:
        """−∇F, which lies inside the dual cone."""
        own = Triple(0, self.weights[0] * self.per_u, self.weights[1] * self.per_v)
        return functools.reduce(lambda total, side: total.plus(1, side.normal), self.sides, own)

    def correction(self, g: Triple, h: Triple) -> Triple:
        """−½F‴[g, h]."""
        pg, qg, ph, qh = g.u * self.per_u, g.v * self.per_v, h.u * self.per_u, h.v * self.per_v
        dg, dh = pg - qg, ph - qh
        total, on_p, on_q = Triple(0, 0, 0), self.weights[0] * pg * ph, self.weights[1] * qg * qh
        for _, normal, bend in self.sides:
            ag, ah = normal.dot(g), normal.dot(h)
            total = total.plus(ag * ah + bend * dg * dh / 2, normal)
            on_p += bend * (dg * (ah + ph) + dh * (ag + pg) - self.growth * dg * dh) / 2
            on_q -= bend * (dg * (ah + qh) + dh * (ag + qg) + (1 - self.growth) * dg * dh) / 2
        return total.plus(1, Triple(0, on_p * self.per_u, on_q * self.per_v))

    def reach(self, change: Triple) -> Array:
        """An r for which the point plus α·`change` is inside while αr < 1. It is the least one to third order.

        At r times the point plus the change, φ lies below its tangent by at most kψ(p − q)²/(2(r + min(p, q))): for a
        mean that is the bound of Cartwright and Field. So r solves a quadratic, and takes no logarithm.
        """
        p, q = change.u * self.per_u, change.v * self.per_v
        least, slopes = jnp.minimum(p, q), [side.normal.dot(change) for side in self.sides]
        pairs = zip(slopes, self.sides, strict=True)
        roots = [jnp.sqrt((a - least) ** 2 + 2 * side.bend * (p - q) ** 2) - a - least for a, side in pairs]
        return functools.reduce(jnp.maximum, roots) / 2


def secant_factors(
    root: Sequence[Triple], root_inverse: Sequence[Triple], s: Triple, y: Triple, conjugate: Triple
) -> tuple[list[Triple], list[Triple], Array]:
    """The rows of a W, the columns of its inverse, and the one entry of λ = Ws = W⁻ᵀy that is not 0, the first.

    WᵀW is the BFGS update of μF″(s) that takes s to y, and the `conjugate` of y, where −∇F is y, to −∇F(s). It is
    made in the coordinates of `root`, a factor of F″(s), where all is of size 1. On the central path the second
    condition says nothing new, and W is √μ times a rotation of `root`.
    """
    own, dual = products(root, s).kept(), products(root_inverse, y).kept()
    degree = own.dot(own)
    mu, per_degree = own.dot(dual) / degree, 1 / degree
    dual = dual.times(1 / mu)
    ds, dy = own.plus(-mu, products(root, conjugate)).kept(), dual.plus(-1, own)
    # Both are rounding alone near the central path, and any direction across s then serves.
    central = ~(ds.dot(dy) > jnp.maximum(1e-3 * jnp.sqrt(ds.dot(ds) * dy.dot(dy)), 1e-4))
    dy = dy.unless(central, (own.u, -own.t, 0))
    ds = ds.unless(central, dy)
    ds = ds.plus(-per_degree * dual.dot(ds), own).kept()
    rows = [dual.times(jnp.sqrt(per_degree)), dy.times(lax.rsqrt(ds.dot(dy))), own.cross(ds).unit()]
    rows = [row.kept() for row in rows]
    weight, per_weight = jnp.sqrt(mu), lax.rsqrt(mu)
    columns = [combined(root_inverse, column.kept()).times(per_weight) for column in inverse_columns(rows)]
    return [combined(root, row).times(weight) for row in rows], columns, jnp.sqrt(degree * mu)
