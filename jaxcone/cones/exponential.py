"""The exponential cone: φ(u, v) = u·log(v/u)."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.hypograph import Hypograph
from jaxcone.cones.secant import Barrier, Side, Triple
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import settings

_CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)


@settings
class Exponential(Hypograph):
    """`(x, y, z)` with `y·exp(x/y) <= z` and `y > 0`, and the limits of those, in an array of shape `(..., 3)`.

    Its dual holds `(u, v, w)` with `−u·exp(v/u − 1) <= w` and `u < 0`, and their limits.
    """

    order: ClassVar[tuple[int, int, int]] = (0, 1, 2)

    def centre(self, like: Array) -> Array:
        return self.array([jnp.full_like(like[..., 0], entry) for entry in _CENTRE])

    def excess(self, x: Triple) -> Array:
        (t, u, v), info = x, jnp.finfo(x.t.dtype)
        by_v = jnp.where(u > 0, u * jnp.exp(t / or_one(u)) - v, jnp.inf)
        by_t = jnp.where((u > 0) & (v > 0), t - u * jnp.log(jnp.clip(v / or_one(u), info.tiny, info.max)), jnp.inf)
        return jnp.minimum(jnp.minimum(by_t, by_v), jnp.maximum(jnp.abs(u), jnp.maximum(t, -v)))

    def primal_image(self, y: Triple) -> Triple:
        return Triple(y.t - y.u, -y.t, y.v)

    def centring(self, s: Array, y: Array, size: Array) -> tuple[Array, Array]:
        """(t, u, v) goes to (t − ρu, u, v·exp(−ρ))."""
        rho = self.tilt(s, y)
        zeros = Triple(*[jnp.zeros_like(rho)] * 3)
        return self.array(Triple(1, 1, jnp.exp(-rho))), self.matrix(zeros._replace(u=-rho), zeros, zeros)

    def rays(self, rho: Array) -> tuple[Triple, Triple]:
        small = jnp.exp(jnp.where(rho > 0, -rho, rho))
        low, high = jnp.where(rho > 0, small, 1), jnp.where(rho > 0, 1, small)
        return Triple(rho * low, low, high), Triple(high, (1 - rho) * high, -low)

    def flat_part(self, x: Triple) -> tuple[Any, Sequence[Any]]:
        """The face u = 0, and the rays beside it and beside the v axis that rounding cannot tell from those."""
        (t, u, v), far = x, _far(x.t)
        on_axis = jnp.maximum(jnp.abs(t), jnp.abs(u)) <= float(jnp.finfo(t.dtype).eps) ** 1.5
        left, right = (t <= 0) & (far * u <= -t), (u <= 0) & (far * t <= -u)
        return left | right | on_axis, (left, left & (u > 0), v > 0)

    def bracket(self, x: Triple) -> tuple[Array, Array]:
        """The bracket of Friberg, "Projection onto the exponential cone: a univariate root-finding problem"."""
        (t, u, _), limit = x, 2 * _far(x.t)
        low, high = jnp.where(t > 0, 1 - u / or_one(t), -limit), jnp.where(u > 0, t / or_one(u), limit)
        return jnp.clip(low, -limit, limit), jnp.clip(high, -limit, limit)

    def near(self, x: Triple) -> Barrier:
        per_u, per_v, rho = 1 / x.u, 1 / x.v, jnp.log(x.v / x.u)
        depth = x.u * rho - x.t
        per_depth = 1 / jnp.where((depth > 0) & (x.u > 0), depth, jnp.nan)
        side = Side(depth, Triple(-1, rho - 1, x.u * per_v).times(per_depth), x.u * per_depth)
        return Barrier((side,), per_u, per_v, (1, 1), 1)

    def hessian_root(self, barrier: Barrier) -> Array:
        (side,), per_u, per_v, _, _ = barrier
        mean, difference = Triple(0, per_u, per_v), Triple(0, per_u, -per_v)
        return self.matrix(side.normal, mean.times(math.sqrt(0.5)), difference.times(jnp.sqrt(0.5 + side.bend)))

    def conjugate(self, y: Triple, image: Barrier) -> Triple:
        """The conjugate's ω = ψ/u solves ω + log(1 + ω) = g, where g is ψ/u at the image."""
        g = image.sides[0].depth * image.per_u
        omega = g * (g + 8) / (g + 16)
        for _ in range(2):
            omega -= (omega + jnp.log1p(omega) - g) * (1 + omega) / (2 + omega)
        u, v = image.per_u / omega, (1 + 1 / omega) * image.per_v
        return Triple(u * jnp.log(v / u) - image.per_u, u, v)


def _far(like: Array) -> float:
    """The ρ beyond which exp(−ρ) is lost to rounding."""
    return 4 - math.log(float(jnp.finfo(like.dtype).eps))
