"""What an interior point needs of a cone t ≤ φ(u, v) that is not symmetric: a scaling, a corrector and a step.

The first two are those of Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone
optimization". The barrier is F = −Σ log ψ − a·log u − b·log v, where ψ is φ − t, and also φ + t if t is bounded on
both sides. A change enters it through p = du/u and q = dv/v, and φ's second derivative is a multiple of (p − q)².
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import inner_products as dot


class Triple(NamedTuple):
    """A vector (t, u, v), with an array over the stack of cones for each entry."""

    t: Any
    u: Any
    v: Any

    def dot(self, other: "Triple") -> Array:
        """The inner product."""
        return self.t * other.t + self.u * other.u + self.v * other.v

    def times(self, factor: Any) -> "Triple":
        """A multiple of this vector."""
        return Triple(*(factor * entry for entry in self))

    def plus(self, other: "Triple") -> "Triple":
        """The sum of the two vectors."""
        return Triple(*(left + right for left, right in zip(self, other, strict=True)))


class Side(NamedTuple):
    """One ψ, its gradient over ψ, and its `bend` k, for which its second derivative is −kψ(p − q)²."""

    depth: Array
    normal: Triple
    bend: Array


class Barrier(NamedTuple):
    """The barrier F near a point inside the cone.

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
        of_logarithms = Triple(0, self.weights[0] * self.per_u, self.weights[1] * self.per_v)
        return functools.reduce(Triple.plus, (side.normal for side in self.sides), of_logarithms)

    def correction(self, g: Triple, h: Triple) -> Triple:
        """The corrector's third-order term, −½F‴[g, h]."""
        pg, qg, ph, qh = g.u * self.per_u, g.v * self.per_v, h.u * self.per_u, h.v * self.per_v
        dg, dh = pg - qg, ph - qh
        terms, on_p, on_q = [], self.weights[0] * pg * ph, self.weights[1] * qg * qh
        for _, normal, bend in self.sides:
            ag, ah = normal.dot(g), normal.dot(h)
            terms.append(normal.times(ag * ah + bend * dg * dh / 2))
            on_p += bend * (dg * (ah + ph) + dh * (ag + pg) - self.growth * dg * dh) / 2
            on_q -= bend * (dg * (ah + qh) + dh * (ag + qg) + (1 - self.growth) * dg * dh) / 2
        return functools.reduce(Triple.plus, terms, Triple(0, on_p * self.per_u, on_q * self.per_v))

    def inverse_step(self, change: Triple) -> Array:
        """An r for which the point plus α·`change` is inside while αr < 1. It is the least one to third order.

        At r times the point plus the change, φ lies below its tangent by at most kψ(p − q)²/(2(r + min(p, q))): for a
        mean that is the bound of Cartwright and Field. So r solves a quadratic, and takes no logarithm.
        """
        p, q = change.u * self.per_u, change.v * self.per_v
        least, slopes = jnp.minimum(p, q), [(side.normal.dot(change), side.bend) for side in self.sides]
        roots = [jnp.sqrt((a - least) ** 2 + 2 * bend * (p - q) ** 2) - a - least for a, bend in slopes]
        return functools.reduce(jnp.maximum, roots) / 2


def invert(matrices: Array) -> Array:
    """The inverses of 3×3 matrices by Cramer's rule, to which the scales of rows and columns make no difference."""
    cofactors = jnp.cross(jnp.roll(matrices, -1, -2), jnp.roll(matrices, -2, -2))
    return cofactors.mT / dot(matrices[..., :1, :], cofactors[..., :1, :])


def secant_update(s: Array, y: Array, conjugate: Array) -> tuple[Array, Array]:
    """A W with Ws = W⁻ᵀy = λ, and that λ, in coordinates where F″(s) is the identity and so all is of size 1.

    WᵀW is the BFGS update of μF″(s) that takes s to y, and the `conjugate` of y, where −∇F is y, to −∇F(s). On the
    central path the second condition says nothing new, and W is √μ times a rotation.
    """
    degree = dot(s, s)
    mu = dot(s, y) / degree
    y = y / mu
    ds, dy = s - mu * conjugate, y - s
    # Both are rounding alone near the central path, and any direction across s then serves.
    central = ~(dot(ds, dy) > jnp.maximum(1e-3 * jnp.sqrt(dot(ds, ds) * dot(dy, dy)), 1e-4))
    dy = jnp.where(central, jnp.stack([s[..., 1], -s[..., 0], jnp.zeros_like(s[..., 2])], -1), dy)
    ds = jnp.where(central, dy, ds)
    ds = ds - dot(y, ds) / degree * s
    across = jnp.cross(s, ds)
    rows = [y * jnp.sqrt(mu / degree), dy * jnp.sqrt(mu / dot(ds, dy)), across * jnp.sqrt(mu / dot(across, across))]
    return jnp.stack(rows, -2), jnp.concatenate([jnp.sqrt(degree * mu), jnp.zeros_like(s[..., 1:])], -1)
