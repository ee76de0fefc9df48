"""What the exponential and power cones share. Each is t ≤ φ(u, v), for a concave φ that is homogeneous of degree 1.

Its curved boundary is a family of rays, one for each ρ = log(v/u), and each ray has one normal. A point outside both
the cone and its polar lies between one ray and its normal, which makes the projection a search for that ρ.
"""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.hints import stored
from jaxcone.cones.interface import Cone, Split
from jaxcone.cones.roots import balance
from jaxcone.cones.secant import Barrier, secant_factors
from jaxcone.cones.triples import Triple, apply, inverse_columns, products
from jaxcone.core.graft import Push, with_rule
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record


class Moreau(NamedTuple):
    """A point as s − y. Where it is `flat`, s is its `kept` entries. Elsewhere `frame` is ray, tangent and normal."""

    s: Triple
    y: Triple
    flat: Array
    kept: Triple
    frame: tuple[Triple, Triple, Triple]
    share: Array


@record
class _Secant:
    """W and its inverse, the inverse of a factor of F″(s), and F near s and near the primal image of y, stacked."""

    factor: Array
    inverse: Array
    root_inverse: Array
    barriers: Barrier
    point: Array

    def apply(self, v: Array) -> Array:
        return apply(self.factor, v)

    def transpose(self, v: Array) -> Array:
        return apply(self.factor.mT, v)


class Hypograph(Cone):
    """A cone of this kind. Its own methods take and return a `Triple`, of arrays over the stack."""

    axes: ClassVar[int] = 1

    order: ClassVar[tuple[int, int, int]]
    """Where t, u and v stand in the cone's array."""

    @abc.abstractmethod
    def excess(self, x: Triple) -> Array:
        """`violation`: the least move of one entry, or to a flat face, that leads into the cone."""

    @abc.abstractmethod
    def primal_image(self, y: Triple) -> Triple:
        """A linear map that takes the dual cone onto the cone."""

    @abc.abstractmethod
    def rays(self, rho: Array) -> tuple[Triple, Triple]:
        """The ray with t ≥ 0 or with no other, and its outward normal, each at a scale that cannot overflow."""

    @abc.abstractmethod
    def bracket(self, x: Triple) -> tuple[Array, Array]:
        """The ρ between which a point of size 1 could be a positive sum of the two."""

    @abc.abstractmethod
    def near(self, x: Triple) -> Barrier:
        """The barrier near a point inside."""

    @abc.abstractmethod
    def hessian_root(self, barrier: Barrier) -> list[Triple]:
        """The rows of an R with RᵀR = F″."""

    @abc.abstractmethod
    def conjugate(self, y: Triple, image: Barrier) -> Triple:
        """The point where −∇F is `y`, to a few digits, given the barrier near the primal image of `y`."""

    def flat_part(self, x: Triple) -> tuple[Any, Sequence[Any]]:
        """Where a point of size 1 has a projection that keeps some entries and drops the others, and those kept."""
        return False, (False, False, False)

    def upright(self, x: Triple) -> tuple[Triple, Any]:
        """The point whose ρ is sought in place of that of `x`, and the sign that this has given t."""
        return x, 1

    def triple(self, x: Array) -> Triple:
        """The entries of the cone's array."""
        return Triple(*(x[..., place] for place in self.order))

    def array(self, x: Sequence[Any]) -> Array:
        """The inverse of `triple`."""
        return jnp.stack(jnp.broadcast_arrays(*(x[self.order.index(place)] for place in range(3))), -1)

    def _matrix(self, rows: Sequence[Triple]) -> Array:
        return stored(jnp.stack([self.array(row) for row in rows], -2))

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        return None if shape[-1:] == (3,) else "(..., 3)"

    def degree(self, shape: tuple[int, ...]) -> int:
        return 3

    def violation(self, x: Array) -> Array:
        return self.excess(self.triple(lax.stop_gradient(x)))

    def dual_violation(self, y: Array) -> Array:
        return self.excess(self.primal_image(self.triple(lax.stop_gradient(y))))

    def barrier(self, x: Array) -> Array:
        sides, per_u, per_v, (a, b), _ = self.near(self.triple(x))
        return a * jnp.log(per_u) + b * jnp.log(per_v) - sum(jnp.log(side.depth) for side in sides)

    def project(self, x: Array) -> Array:
        return self.array(_moreau(self, x).s)

    def project_dual(self, y: Array) -> Array:
        return self.array(_moreau(self, -y).y)

    def _smoothed(self, s: Array, smoothing: Array) -> tuple[Array, Barrier]:
        """Where the central path applies, and the barrier near s there and near the centre elsewhere."""
        on = ((smoothing > 0) & (self.violation(s) < 0))[..., None]
        return on, self.near(self.triple(jnp.where(on, s, self.centre(s))))

    def complementarity(self, s: Array, y: Array, smoothing: Array | None) -> Array:
        """y + μ∇F(s) on the central path."""
        if smoothing is None:
            return s - self.project(s - y)
        on, barrier = self._smoothed(s, smoothing)
        return jnp.where(on, y - smoothing * self.array(barrier.shadow()), s - self.project(s - y))

    def off_centre(self, s: Array, y: Array, smoothing: Array) -> Array:
        """y + μ∇F(s) in the barrier's own norm. It is NaN unless s is inside."""
        barrier = self.near(self.triple(s))
        error = self.triple(y).plus(-smoothing, barrier.shadow())
        return self.array(products(inverse_columns(self.hessian_root(barrier)), error))

    def split(self, s: Array, y: Array, smoothing: Array | None) -> Split:
        """On the central path s is kept, and the frame is that of F″(s)."""
        parts, zero = _moreau(self, s - y, s), jnp.zeros_like(s[..., 0])
        units = [Triple(*(zero + int(i == j) for j in range(3))) for i in range(3)]
        frame = self._matrix([row.unless(parts.flat, unit) for row, unit in zip(parts.frame, units, strict=True)])
        share = jnp.stack(Triple(zero + 1, parts.share, zero).unless(parts.flat, parts.kept), -1)
        plain = Split(self.array(parts.s), self.array(parts.y), frame, share, jnp.ones_like(share))
        if smoothing is None:
            return plain
        on, barrier = self._smoothed(s, smoothing)
        _, roots, frame = jnp.linalg.svd(self._matrix(self.hessian_root(barrier)))
        total = 1 + smoothing * roots**2
        smoothed = s, smoothing * self.array(barrier.shadow()), frame, 1 / total, total
        return Split(
            *(jnp.where(on if a.ndim == on.ndim else on[..., None], a, b) for a, b in zip(smoothed, plain, strict=True))
        )

    def into_frame(self, v: Array, frame: Any) -> Array:
        return apply(frame, v)

    def out_of_frame(self, v: Array, frame: Any) -> Array:
        return apply(frame.mT, v)

    def _both(self, s: Array, y: Array) -> Triple:
        """s stacked on the primal image of y, so that one kernel serves both."""
        return Triple(*map(jnp.stack, zip(self.triple(s), self.primal_image(self.triple(y)), strict=True)))

    def scaling(self, s: Array, y: Array) -> _Secant:
        barriers = self.near(self._both(s, y))
        root, dual = [row.kept() for row in self.hessian_root(_layer(barriers, 0))], self.triple(y)
        root_inverse = [column.kept() for column in inverse_columns(root)]
        conjugate = self.conjugate(dual, _layer(barriers, 1))
        rows, columns, length = secant_factors(root, root_inverse, self.triple(s), dual, conjugate)
        point = jnp.stack([length, jnp.zeros_like(length), jnp.zeros_like(length)], -1)
        return _Secant(self._matrix(rows), self._matrix(columns).mT, self._matrix(root_inverse).mT, barriers, point)

    def unscale(self, s: Array, y: Array, scaling: _Secant, v: Array) -> Array:
        return apply(scaling.inverse, v)

    def aim(self, scaling: _Secant, mu: Array, ds: Array, dy: Array) -> Array:
        barrier, R = _layer(scaling.barriers, 0), scaling.root_inverse
        g, h = stored(apply(scaling.inverse, ds)), stored(apply(R, stored(apply(R.mT, stored(scaling.transpose(dy))))))
        target = barrier.shadow().times(mu).plus(-1, barrier.correction(self.triple(g), self.triple(h)))
        return apply(scaling.inverse.mT, stored(self.array(target)))

    def reach(self, scaling: _Secant, ds: Array | None, dy: Array) -> Array:
        ds = apply(scaling.inverse, -scaling.point - dy if ds is None else ds)
        return scaling.barriers.reach(self._both(ds, scaling.transpose(dy)))


def _layer(barriers: Barrier, index: int) -> Barrier:
    """One of a stacked pair. What is the same for both has a first axis of 1, or none."""
    return jax.tree.map(lambda leaf: leaf[min(index, len(leaf) - 1)] if jnp.ndim(leaf) else leaf, barriers)


def _terms(cone: Hypograph, x: Triple, rho: Array) -> list[Array]:
    """Those of the determinant of the ray, the normal and `x`."""
    ray, normal = cone.rays(rho)
    return [a * b for a, b in zip(x, ray.cross(normal), strict=True)]


def _turn(rho: Array, push: Push) -> Array:
    """The change of ρ that keeps that determinant at 0."""
    cone, x = push.arguments
    _, slope = jax.jvp(lambda rho: sum(_terms(cone, x, rho)), (rho,), (jnp.ones_like(rho),))
    return -push(lambda cone, x: sum(_terms(cone, x, rho))) / or_one(slope)


@jax.jit
def _moreau(cone: Hypograph, array: Array, near: Array | None = None) -> Moreau:
    """The search starts from the ray of a point `near` the projection, if there is one."""
    whole = cone.triple(array)
    t, u, v = (jnp.abs(lax.stop_gradient(entry)) for entry in whole)
    # The compiler divides by way of the reciprocal, which must not be subnormal.
    size = jnp.minimum(or_one(jnp.maximum(jnp.maximum(t, u), v)), float(jnp.finfo(array.dtype).max) / 8)
    x = whole.times(1 / size)
    inside, polar = cone.excess(x) <= 0, cone.excess(cone.primal_image(x.times(-1))) <= 0
    flat, kept = cone.flat_part(x)
    flat, kept = inside | polar | flat, Triple(*((inside | (~polar & own)).astype(size.dtype) for own in kept))

    x = x.unless(flat, (1, -1, 1))
    upright, sign = cone.upright(x)
    fixed_cone, fixed = lax.stop_gradient((cone, upright))
    low, high = (jnp.where(flat, 0, end) for end in fixed_cone.bracket(fixed))
    guess = jnp.zeros_like(low) if near is None else jnp.nan_to_num(jnp.log(cone.triple(near).v / cone.triple(near).u))
    rho = balance(lambda rho: _terms(fixed_cone, fixed, rho), low, high, lax.stop_gradient(guess))
    rho = with_rule(rho, _turn, cone, upright)

    def units(rho: Array) -> list[Triple]:
        return [vector._replace(t=sign * vector.t).unit() for vector in cone.rays(rho)]

    (ray, normal), turns = jax.jvp(units, (rho,), (jnp.ones_like(rho),))
    tangent, along_ray, outward = ray.cross(normal), jnp.maximum(x.dot(ray), 0), jnp.maximum(x.dot(normal), 0)
    # A move along the tangent turns both, and each takes a share by its length times its rate of turning.
    own, other = along_ray * jnp.abs(turns[0].dot(tangent)), outward * jnp.abs(turns[1].dot(tangent))
    s = ray.times(along_ray).times(size).unless(flat, [k * entry for k, entry in zip(kept, whole, strict=True)])
    y = normal.times(-outward).times(size).unless(flat, [(k - 1) * e for k, e in zip(kept, whole, strict=True)])
    return Moreau(s, y, flat, kept, (ray, tangent, normal), own / or_one(own + other))
