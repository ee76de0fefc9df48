"""What the exponential and power cones share. Each is t ≤ φ(u, v), for a concave φ that is homogeneous of degree 1.

Its curved boundary is a family of rays, one for each ρ = log(v/u), and each ray has one normal. A point outside both
the cone and its polar lies between one ray and its normal, which makes the projection a search for that ρ.
"""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.graft import Push, with_rule
from jaxcone.cones.interface import Split, along, inner_products, matvec
from jaxcone.cones.nonsymmetric import NonsymmetricCone
from jaxcone.cones.roots import balance
from jaxcone.cones.secant import Barrier, Triple, invert, secant_update
from jaxcone.core.numerics import dot, or_one
from jaxcone.core.pytrees import record


@record
class _Secant:
    """W and W⁻¹, the inverse of a factor of F″(s), the barrier near s and near the primal image of y, and λ."""

    factor: Array
    inverse: Array
    root_inverse: Array
    barriers: Barrier
    point: Array

    def apply(self, v: Array) -> Array:
        return matvec(self.factor, v)

    def transpose(self, v: Array) -> Array:
        return matvec(self.factor.mT, v)


class Hypograph(NonsymmetricCone):
    """A cone t ≤ φ(u, v). The methods that a subclass defines work on a `Triple`."""

    order: ClassVar[tuple[int, int, int]]
    """Where t, u and v stand in the cone's array."""

    @abc.abstractmethod
    def excess(self, x: Triple) -> Array:
        """The violation: the least move of one entry, or to a flat face, that leads into the cone."""

    @abc.abstractmethod
    def primal_image(self, y: Triple) -> Triple:
        """A linear map that takes the dual cone onto the cone."""

    @abc.abstractmethod
    def rays(self, rho: Array) -> tuple[Triple, Triple]:
        """The ray with t ≥ 0 or with no other, and its outward normal, each at a scale that cannot overflow."""

    @abc.abstractmethod
    def bracket(self, x: Triple) -> tuple[Array, Array]:
        """The range of ρ in which a point of size 1 could be a positive sum of the ray and its normal."""

    @abc.abstractmethod
    def near(self, x: Triple) -> Barrier:
        """The barrier near a point inside."""

    @abc.abstractmethod
    def hessian_root(self, barrier: Barrier) -> Array:
        """An R with RᵀR = F″."""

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

    def matrix(self, *rows: Triple) -> Array:
        """The stack of matrices with these rows."""
        return jnp.stack([self.array(row) for row in rows], -2)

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
        return _moreau(self, x).s

    def project_dual(self, y: Array) -> Array:
        return _moreau(self, -y).y

    def moreau(self, s: Array, y: Array) -> Split:
        return _moreau(self, s - y, s)

    def shadow(self, s: Array) -> Array:
        return self.array(self.near(self.triple(s)).shadow())

    def hessian_factor(self, s: Array) -> Array:
        return self.hessian_root(self.near(self.triple(s)))

    def off_centre(self, s: Array, y: Array, smoothing: Array) -> Array:
        """The residual y + μ∇F(s) in the barrier's local norm. It is NaN unless s is inside."""
        barrier = self.near(self.triple(s))
        return matvec(invert(self.hessian_root(barrier)).mT, y - smoothing * self.array(barrier.shadow()))

    def tilt(self, s: Array, y: Array) -> Array:
        """The ρ of the ray that s lies on, if y is normal to that ray and ρ is far from 0. Otherwise it is 0."""
        (_, u, v), (_, dual_u, dual_v) = self.triple(s), self.primal_image(self.triple(y))
        rho = jnp.log(v) - jnp.log(u)
        return jnp.where((jnp.abs(rho + jnp.log(dual_v) - jnp.log(dual_u)) < 1) & (jnp.abs(rho) > 3), rho, 0)

    def _both(self, s: Array, y: Array) -> Triple:
        """The stack of s and the primal image of y, so that one formula serves the cone and its dual."""
        return Triple(*map(jnp.stack, zip(self.triple(s), self.primal_image(self.triple(y)), strict=True)))

    def scaling(self, s: Array, y: Array) -> _Secant:
        barriers = self.near(self._both(s, y))
        root = self.hessian_root(_layer(barriers, 0))
        root_inverse = invert(root)
        conjugate = self.array(self.conjugate(self.triple(y), _layer(barriers, 1)))
        update, point = secant_update(matvec(root, s), matvec(root_inverse.mT, y), matvec(root, conjugate))
        return _Secant(dot(update, root), dot(root_inverse, invert(update)), root_inverse, barriers, point)

    def unscale(self, s: Array, y: Array, scaling: _Secant, v: Array) -> Array:
        return matvec(scaling.inverse, v)

    def aim(self, scaling: _Secant, mu: Array, ds: Array, dy: Array) -> Array:
        barrier, R = _layer(scaling.barriers, 0), scaling.root_inverse
        g, h = matvec(scaling.inverse, ds), matvec(R, matvec(R.mT, scaling.transpose(dy)))
        correction = barrier.correction(self.triple(g), self.triple(h))
        return matvec(scaling.inverse.mT, mu * self.array(barrier.shadow()) - self.array(correction))

    def reach(self, scaling: _Secant, ds: Array | None, dy: Array) -> Array:
        ds = matvec(scaling.inverse, -scaling.point - dy if ds is None else ds)
        return scaling.barriers.inverse_step(self._both(ds, scaling.transpose(dy)))


def _layer(barriers: Barrier, index: int) -> Barrier:
    """One of two stacked barriers. A leaf that both share has a first axis of 1, or none."""
    return jax.tree.map(lambda leaf: leaf[min(index, len(leaf) - 1)] if jnp.ndim(leaf) else leaf, barriers)


def _terms(cone: Hypograph, x: Triple, rho: Array) -> list[Array]:
    """The three terms of the determinant of the ray, its normal and `x`."""
    (a, b, c), (d, e, f) = cone.rays(rho)
    return [x.t * (b * f - c * e), x.u * (c * d - a * f), x.v * (a * e - b * d)]


def _tangent_of_rho(rho: Array, push: Push) -> Array:
    """The change of ρ that keeps `x` in the plane of the ray and its normal."""
    cone, x = push.arguments
    _, slope = jax.jvp(lambda rho: sum(_terms(cone, x, rho)), (rho,), (jnp.ones_like(rho),))
    return -push(lambda cone, x: sum(_terms(cone, x, rho))) / or_one(slope)


@jax.jit
def _moreau(cone: Hypograph, point: Array, near: Array | None = None) -> Split:
    """Moreau's decomposition of `point`. The search for ρ starts from the ray of `near`, if that is given.

    Where the projection is `flat` it keeps some entries and drops the others. Elsewhere the rows of the frame are the
    ray, the tangent and the normal.
    """
    largest = jnp.max(jnp.abs(lax.stop_gradient(point)), -1, keepdims=True)
    # The compiler divides by way of the reciprocal, which must not be subnormal.
    size = jnp.minimum(or_one(largest), float(jnp.finfo(point.dtype).max) / 8)
    x = cone.triple(point * (1 / size))
    inside, polar = cone.excess(x) <= 0, cone.excess(cone.primal_image(x.times(-1))) <= 0
    on_face, of_face = cone.flat_part(x)
    flat = inside | polar | on_face
    kept = cone.array([inside | (~polar & entry) for entry in of_face]).astype(size.dtype)

    x = Triple(*(jnp.where(flat, harmless, entry) for harmless, entry in zip((1, -1, 1), x, strict=True)))
    upright, sign = cone.upright(x)
    fixed_cone, fixed = lax.stop_gradient((cone, upright))
    low, high = (jnp.where(flat, 0, end) for end in fixed_cone.bracket(fixed))
    guess = jnp.zeros_like(low) if near is None else jnp.nan_to_num(jnp.log(cone.triple(near).v / cone.triple(near).u))
    rho = balance(lambda rho: _terms(fixed_cone, fixed, rho), low, high, lax.stop_gradient(guess))
    rho = with_rule(rho, _tangent_of_rho, cone, upright)

    def unit_rays(rho: Array) -> Array:
        rays = cone.matrix(*(vector._replace(t=sign * vector.t) for vector in cone.rays(rho)))
        return rays * lax.rsqrt(inner_products(rays, rays))

    rays, turns = jax.jvp(unit_rays, (rho,), (jnp.ones_like(rho),))
    (ray, normal), lengths = jnp.unstack(rays, axis=-2), jnp.maximum(matvec(rays, cone.array(x)), 0)
    tangent, flat = jnp.cross(ray, normal), flat[..., None]
    # A move along the tangent turns both, and each takes a share by its length times its rate of turning.
    by_ray, by_normal = jnp.unstack(lengths * jnp.abs(matvec(turns, tangent)), axis=-1)
    share = jnp.stack([jnp.ones_like(rho), by_ray / or_one(by_ray + by_normal), jnp.zeros_like(rho)], -1)
    frame = jnp.stack([ray, tangent, normal], -2)
    return Split(
        s=jnp.where(flat, kept * point, lengths[..., :1] * ray * size),
        y=jnp.where(flat, (kept - 1) * point, -lengths[..., 1:] * normal * size),
        frame=jnp.where(flat[..., None], along(jnp.eye(3, dtype=size.dtype), frame), frame),
        share=jnp.where(flat, kept, share),
        total=jnp.ones_like(share),
    )
