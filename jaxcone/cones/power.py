"""The power cone: φ(u, v) = u^α·v^(1−α), which bounds t on both sides."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.loops import repeat
from jaxcone.cones.hypograph import Hypograph
from jaxcone.cones.interface import along, inner_products, matvec, owed_to_units
from jaxcone.cones.nonsymmetric import Weighted, broadcasts
from jaxcone.cones.secant import Barrier, Side, Triple
from jaxcone.core.inputs import as_array, with_precision
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record


@record
class Power(Weighted, Hypograph):
    """`(x, y, z)` with `x^alpha · y^(1−alpha) >= abs(z)` and `x, y >= 0`, in an array of shape `(..., 3)`.

    Its dual holds `(u, v, w)` with `(u/alpha)^alpha · (v/(1−alpha))^(1−alpha) >= abs(w)` and `u, v >= 0`.

    Attributes:
        alpha: strictly between 0 and 1. A number, or an array that broadcasts to the stack. It is a leaf of the pytree,
            so it may be traced, batched and differentiated.
    """

    order: ClassVar[tuple[int, int, int]] = (2, 0, 1)

    alpha: Any

    def fitted(self, name: str, stack: tuple[int, ...], dtype: Any) -> "Power":
        alpha = with_precision(as_array(f"{name}.alpha", self.alpha), dtype)
        if not self.is_traced:
            known = np.asarray(self.alpha, float)
            if not np.all(allowed := (known > 0) & (known < 1)):
                raise ValueError(f"{name}.alpha: got {known[~allowed][0]}, expected a number strictly between 0 and 1")
        if not broadcasts(alpha.shape, stack):
            raise ValueError(f"{name}.alpha: got shape {alpha.shape}, expected a number or {stack}, one for each cone")
        return Power(jnp.broadcast_to(alpha, stack))

    def is_valid(self) -> Array:
        return jnp.all((self.alpha > 0) & (self.alpha < 1))

    def _alpha(self, like: Array) -> Array:
        """α for an array like this one. A harmless value stands in for one that is not allowed."""
        alpha = jnp.asarray(self.alpha).astype(like.dtype)
        return along(jnp.where((alpha > 0) & (alpha < 1), alpha, 0.5), like)

    def centre(self, like: Array) -> Array:
        alpha = self._alpha(like[..., 0])
        return self.array([jnp.zeros_like(like[..., 0]), jnp.sqrt(1 + alpha), jnp.sqrt(2 - alpha)])

    def excess(self, x: Triple) -> Array:
        alpha, t, u, v = self._alpha(x.t), jnp.abs(x.t), jnp.maximum(x.u, 0), jnp.maximum(x.v, 0)
        # At size 1 the powers lose no digits to their exponents.
        size = jnp.minimum(or_one(jnp.maximum(jnp.maximum(u, v), t)), float(jnp.finfo(t.dtype).max) / 8)
        t, u, v = t / size, u / size, v / size
        left, right = u**alpha, v ** (1 - alpha)
        by_u = jnp.where(right > 0, (t / or_one(right)) ** (1 / alpha) - u, jnp.inf)
        by_v = jnp.where(left > 0, (t / or_one(left)) ** (1 / (1 - alpha)) - v, jnp.inf)
        return jnp.maximum(size * jnp.minimum(t - left * right, jnp.minimum(by_u, by_v)), -jnp.minimum(x.u, x.v))

    def primal_image(self, y: Triple) -> Triple:
        alpha = self._alpha(y.t)
        return Triple(y.t, y.u / alpha, y.v / (1 - alpha))

    def upright(self, x: Triple) -> tuple[Triple, Any]:
        """A t of 0 has its root at infinity, so it counts as one rounding."""
        sign = jnp.where(x.t < 0, -1, 1).astype(x.t.dtype)
        t = sign * x.t
        return x._replace(t=t + lax.stop_gradient(jnp.maximum(float(jnp.finfo(t.dtype).eps) / 4 - t, 0))), sign

    def centring(self, s: Array, y: Array, size: Array) -> tuple[Array, None]:
        """u and v are scaled in a way that keeps their mean."""
        rho = owed_to_units(self.tilt(s, y), -self.triple(s * y).t, size)
        return self.array(Triple(1, jnp.exp((1 - self._alpha(rho)) * rho), jnp.exp(-self._alpha(rho) * rho))), None

    def diagonal_automorphism(self, d: Array) -> Array:
        _, u, v = self.triple(d)
        return self.array(Triple(v * jnp.exp(self._alpha(u) * jnp.log(u / v)), u, v))

    def rays(self, rho: Array) -> tuple[Triple, Triple]:
        alpha, down = self._alpha(rho), jnp.where(rho > 0, -rho, rho)
        a, b = jnp.exp(alpha * down), jnp.exp((1 - alpha) * down)
        u, v = jnp.where(rho > 0, a * b, 1), jnp.where(rho > 0, 1, a * b)
        return Triple(jnp.where(rho > 0, a, b), u, v), Triple(jnp.where(rho > 0, b, a), -alpha * v, (alpha - 1) * u)

    def bracket(self, x: Triple) -> tuple[Array, Array]:
        (t, u, v), alpha = x, self._alpha(x.t)
        limit = (8 - 2 * math.log(float(jnp.finfo(t.dtype).eps))) / jnp.minimum(alpha, 1 - alpha)
        by_u = jnp.clip(jnp.log(jnp.where(u > 0, u, -u / alpha) / t) / (1 - alpha), -limit, limit)
        by_v = jnp.clip(jnp.log(jnp.where(v > 0, v, -v / (1 - alpha)) / t) / alpha, -limit, limit)
        low = jnp.maximum(jnp.where(u > 0, -limit, by_u), jnp.where(v > 0, by_v, -limit))
        return low, jnp.maximum(low, jnp.minimum(jnp.where(u > 0, -by_u, limit), jnp.where(v > 0, limit, -by_v)))

    def near(self, x: Triple) -> Barrier:
        alpha, per_u, per_v = self._alpha(x.t), 1 / x.u, 1 / x.v
        mean = x.v * jnp.exp(alpha * jnp.log(x.u * per_v))

        def side(sign: int) -> Side:
            depth = mean + sign * x.t
            per_depth = 1 / jnp.where(depth > 0, depth, jnp.nan)
            normal = Triple(sign, alpha * mean * per_u, (1 - alpha) * mean * per_v)
            return Side(depth, normal.times(per_depth), alpha * (1 - alpha) * mean * per_depth)

        return Barrier((side(-1), side(1)), per_u, per_v, (1 - alpha, alpha), alpha)

    def hessian_root(self, barrier: Barrier) -> Array:
        """F″ is a sum of four squares, of which the last is w times the other rows. So R is √(I + wwᵀ) times those."""
        (first, second), per_u, per_v, _, alpha = barrier
        across, whole = jnp.sqrt(alpha * (1 - alpha) + first.bend + second.bend), 1 / (first.depth + second.depth)
        rows = self.matrix(first.normal, second.normal, Triple(0, per_u, -per_v).times(across))
        w = jnp.stack([first.depth * whole, second.depth * whole, (1 - 2 * alpha) / across], -1)
        last = matvec(rows.mT, w) / (1 + jnp.sqrt(1 + inner_products(w, w)))
        return rows + w[..., None] * last[..., None, :]

    def conjugate(self, y: Triple, image: Barrier) -> Triple:
        """The conjugate's j = (1 − t²/φ²)/2 solves 1 − 2j = θ·M(j)², where θ is t²/φ² at the image and M is a mean."""
        (first, second), alpha = image.sides, image.growth
        mean, left, right = (first.depth + second.depth) / 2, (1 - alpha) / alpha, alpha / (1 - alpha)
        slack, theta = first.depth * second.depth / mean**2, (y.t / mean) ** 2

        def newton(j: Array) -> Array:
            rise = jnp.expm1(2 * (alpha * jnp.log1p(left * j) + (1 - alpha) * jnp.log1p(right * j)))
            slope = 1 + theta * (1 + rise) * ((1 - alpha) / (1 + left * j) + alpha / (1 + right * j))
            return j - (theta * rise + 2 * j - slack) / (2 * slope)

        j = repeat(3, newton, slack / (2 + 2 * theta))
        u, v = (1 / j + left) * image.per_u, (1 / j + right) * image.per_v
        # t is taken from φ itself, so that an error in j leaves the point inside.
        phi = v * jnp.exp(alpha * jnp.log(u / v))
        return Triple(-phi * jnp.where(theta > 0.25, jnp.sign(y.t) * jnp.sqrt(1 - 2 * j), y.t * phi * j), u, v)
