"""The generalised power cone: φ(x) = ∏ xᵢ^αᵢ bounds the norm of z.

Its barrier is F = −log(φ² − ‖z‖²) − Σ (1 − αᵢ)·log xᵢ, from Roy and Xiao, "On self-concordant barriers for generalized
power cones". In the code α has been divided by its sum.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.graft import Push, with_rule
from jaxcone.backend.loops import repeat
from jaxcone.cones.interface import Split, along, owed_to_units
from jaxcone.cones.interface import inner_products as dot
from jaxcone.cones.nonsymmetric import NonsymmetricCone, Weighted, broadcasts
from jaxcone.cones.rank_one import RankOneUpdate, UpdatedDiagonal, with_secants
from jaxcone.cones.roots import balance, increasing_root
from jaxcone.core.inputs import as_array, with_precision
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record

_SUM_TOLERANCE = 1e-4
"""How far the sum of α may be from 1. It allows for a long sum in float32."""

_BISECTIONS = 20
"""How often the range of a step's logarithm is halved. That leaves the step less than 1e-4 short of the boundary."""


class _Interior(NamedTuple):
    """A point inside the cone, as x, φ(x), w = z/φ and its depth 1 − ‖w‖². Scalars keep a last axis of length 1."""

    alpha: Array
    x: Array
    mean: Array
    w: Array
    depth: Array

    @classmethod
    def at(cls, alpha: Array, point: Array) -> "_Interior":
        """The depth is NaN unless the point is inside."""
        x, z = _parts(alpha, point)
        mean = _mean(alpha, x)
        depth = 1 - dot(z / mean, z / mean)
        return cls(alpha, x, mean, z / mean, jnp.where(depth > 0, depth, jnp.nan))

    @property
    def point(self) -> Array:
        return _joined(self.x, self.mean * self.w)

    @property
    def weights(self) -> Array:
        """−xᵢ·∂F/∂xᵢ."""
        return 2 * self.alpha / self.depth + 1 - self.alpha

    def shadow(self) -> Array:
        """−∇F."""
        return _joined(self.weights / self.x, -2 * self.w / (self.mean * self.depth))

    def hessian_root(self) -> UpdatedDiagonal:
        """An R with RᵀR = F″. Its first update completes the square in z, and its second factors what is left in x."""
        alpha, x, mean, w, depth = self
        weights, wide = self.weights, 2 - depth
        slope, stretch = alpha * lax.rsqrt(weights), jnp.sqrt(wide / depth)
        in_z = 2 / depth * _joined(-jnp.sqrt(2 / wide) * slope, w / (stretch + 1))
        shrink = jnp.sqrt(dot(alpha / weights, 1 - alpha + 2 * alpha / wide))
        in_x = _joined(slope * lax.rsqrt(dot(slope, slope)), jnp.zeros_like(w))
        updates = (
            RankOneUpdate(_joined(jnp.zeros_like(x), w), in_z, stretch),
            RankOneUpdate(in_x, (shrink - 1) * in_x, shrink),
        )
        diagonal = _joined(jnp.sqrt(weights) / x, jnp.broadcast_to(jnp.sqrt(2 / depth) / mean, w.shape))
        return UpdatedDiagonal(diagonal, updates)

    def conjugate(self) -> "_Interior":
        """The point where −∇F is the dual whose primal image is this point.

        Half its depth, j, solves 1 − 2j = ‖w‖²·M(j)², where M is the mean of 1 + j·(1 − α)/α.
        """
        alpha, x, mean, w, depth = self
        odds, count = (1 - alpha) / alpha, alpha.shape[-1]

        def log_growth(j: Array) -> Array:
            return dot(alpha, jnp.log1p(odds * j))

        def terms(log_j: Array) -> list[Array]:
            return [2 * jnp.exp(log_j) + dot(w, w) * jnp.expm1(2 * log_growth(jnp.exp(log_j))), -depth]

        high = jnp.log(depth / 2)
        j = jnp.exp(balance(terms, high - 2 * math.log(count), high, high - jnp.log1p((count - 1) * dot(w, w))))
        growth = jnp.exp(log_growth(j))
        return _Interior(alpha, (1 / j + odds) / x, growth / (j * mean), -growth * w, 2 * j)

    def toward(self, other: "_Interior", share: float) -> "_Interior":
        """The point with the same w whose log x has gone this `share` of the way to the other's."""
        x, mean = self.x * (other.x / self.x) ** share, self.mean * (other.mean / self.mean) ** share
        return self._replace(x=x, mean=mean)

    def inverse_step(self, change: Array) -> Array:
        """The least r ≥ ½ for which the point plus t·`change` is inside while tr < 1, by bisection."""
        dx, dz = _parts(self.alpha, change)
        p, dw = dx / self.x, dz / self.mean

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            r = jnp.sqrt(ends[0] * ends[1])
            inside = jnp.exp(2 * dot(self.alpha, jnp.log1p(p / r))) > dot(self.w + dw / r, self.w + dw / r)
            return jnp.where(inside, ends[0], r), jnp.where(inside, r, ends[1])

        low = jnp.maximum(jnp.max(-p, -1, keepdims=True), 0.5)
        return repeat(_BISECTIONS, halve, (low, 2 * (low + jnp.sqrt(dot(dw, dw))) / self.depth))[1]


@record
class _GeneralizedScaling:
    """W, the barrier near s and near the primal image of y, and λ."""

    factor: UpdatedDiagonal
    primal: _Interior
    image: _Interior
    point: Array

    def apply(self, v: Array) -> Array:
        return self.factor.apply(v)

    def transpose(self, v: Array) -> Array:
        return self.factor.transpose(v)


@record
class GeneralizedPower(Weighted, NonsymmetricCone):
    """`(x, z)`, joined along the last axis, with `prod(x ** alpha) >= norm(z)` and `x >= 0`.

    `x` has the length of `alpha`, and `z` is the rest, which is at least one entry. The dual cone holds `(u, w)` with
    `prod((u / alpha) ** alpha) >= norm(w)` and `u >= 0`.

    Attributes:
        alpha: positive weights that sum to 1. A vector, or an array of them whose leading axes broadcast to the stack.
            It is a leaf of the pytree, so it may be traced, batched and differentiated. It is divided by its sum, so a
            change of all its entries in proportion has no effect.
    """

    alpha: Any

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        count = math.prod(as_array("alpha", self.alpha).shape[-1:])
        return None if shape and shape[-1] > count else f"(..., {count + 1} or more)"

    def fitted(self, name: str, stack: tuple[int, ...], dtype: Any) -> "GeneralizedPower":
        alpha = with_precision(as_array(f"{name}.alpha", self.alpha), dtype)
        if not (alpha.ndim and alpha.shape[-1] and broadcasts(alpha.shape[:-1], stack)):
            each = f", or one for each cone of the stack {stack}" if stack else ""
            raise ValueError(f"{name}.alpha: got shape {alpha.shape}, expected a vector of weights{each}")
        if not self.is_traced:
            known = np.asarray(self.alpha, float)
            if not np.all(known > 0):
                raise ValueError(f"{name}.alpha: got {known[~(known > 0)][0]}, expected positive weights")
            if np.any(wrong := abs((sums := known.sum(-1, keepdims=True)) - 1) > _SUM_TOLERANCE):
                raise ValueError(f"{name}.alpha: got weights that sum to {sums[wrong][0]:.6g}, expected a sum of 1")
        return GeneralizedPower(jnp.broadcast_to(alpha, (*stack, alpha.shape[-1])))

    def _is_allowed(self) -> Array:
        total = jnp.sum(self.alpha, -1, keepdims=True)
        return jnp.all(self.alpha > 0, -1, keepdims=True) & (jnp.abs(total - 1) <= _SUM_TOLERANCE)

    def is_valid(self) -> Array:
        return jnp.all(self._is_allowed())

    def _alpha(self, like: Array) -> Array:
        """α for an element like this one. Equal weights stand in for those that are not allowed."""
        alpha = jnp.where(self._is_allowed(), self.alpha, 1).astype(like.dtype)
        return along(alpha / jnp.sum(alpha, -1, keepdims=True), like)

    def _near(self, point: Array) -> _Interior:
        return _Interior.at(self._alpha(point), point)

    def degree(self, shape: tuple[int, ...]) -> int:
        return self.alpha.shape[-1] + 1

    def centre(self, like: Array) -> Array:
        x, z = _parts(alpha := self._alpha(like), jnp.zeros_like(like))
        return _joined(x + jnp.sqrt(1 + alpha), z)

    def violation(self, x: Array) -> Array:
        return _excess(*lax.stop_gradient((self._alpha(x), x)))

    def dual_violation(self, y: Array) -> Array:
        return self.violation(_primal_image(self._alpha(y), y))

    def project(self, x: Array) -> Array:
        return _decompose(self._alpha(x), x)[0]

    def project_dual(self, y: Array) -> Array:
        return _decompose(self._alpha(y), -y)[1]

    def moreau(self, s: Array, y: Array) -> Split:
        """The projection's derivative is formed and decomposed, at a cost of the cube of the cone's size."""
        alpha = self._alpha(s)
        guess = jnp.nan_to_num(jnp.log(_norm(_parts(alpha, s)[1]) / _norm(_parts(alpha, y)[1])))

        def column(unit: Array) -> tuple[Any, Any]:
            return jax.jvp(lambda difference: _decompose(alpha, difference, guess), (s - y,), (unit,))

        (s, y), (jacobian, _) = jax.vmap(column, out_axes=(None, -1))(_units(s))
        share, vectors = jnp.linalg.eigh(jacobian)
        return Split(s, y, vectors.mT, jnp.clip(share, 0, 1), jnp.ones_like(share))

    def centring(self, s: Array, y: Array, size: Array) -> tuple[Array, None]:
        """If s lies on the curved boundary with y for its normal, unlike entries of x are all scaled to their mean."""
        alpha = self._alpha(s)
        (x, z), (u, _) = _parts(alpha, s), _parts(alpha, y)
        tilt, dual_tilt = (logs - dot(alpha, logs) for logs in (jnp.log(x), jnp.log(u / alpha)))
        is_normal = jnp.all(jnp.abs(tilt + dual_tilt) < 1, -1, keepdims=True)
        spread = jnp.ptp(tilt, -1, keepdims=True)
        tilt *= owed_to_units(spread, dot(x, u), size) / or_one(spread)
        return _joined(jnp.exp(jnp.where(is_normal & (spread > 3), -tilt, 0)), z**0), None

    def diagonal_automorphism(self, d: Array) -> Array:
        x, z = _parts(alpha := self._alpha(d), d)
        return _joined(x, jnp.broadcast_to(_mean(alpha, x), z.shape))

    def barrier(self, x: Array) -> Array:
        near = self._near(x)
        return -(jnp.log(near.depth) + dot(1 + near.alpha, jnp.log(near.x)))[..., 0]

    def shadow(self, s: Array) -> Array:
        return self._near(s).shadow()

    def hessian_factor(self, s: Array) -> Array:
        return jax.vmap(self._near(s).hessian_root().apply, 0, -1)(_units(s))

    def off_centre(self, s: Array, y: Array, smoothing: Array) -> Array:
        """The residual y + μ∇F(s) in the barrier's local norm. It is NaN unless s is inside."""
        near = self._near(s)
        return near.hessian_root().dual.apply(y - smoothing * near.shadow())

    def scaling(self, s: Array, y: Array) -> _GeneralizedScaling:
        """The scaling of Dahl and Andersen, but updated from F″ at a point between s and the conjugate of y.

        Their F″(s) suits an x of two entries, which the update settles. It would scale a longer x as a primal method
        does, and allow only short steps. So the longer x is, the nearer the point is to the orthant's scaling point.
        """
        primal, image = self._near(s), self._near(_primal_image(self._alpha(y), y))
        conjugate, mu = image.conjugate(), dot(s, y) / self.degree(s.shape)
        root = primal.toward(conjugate, max(1 / 2 - 1 / primal.x.shape[-1], 0)).hessian_root()
        factor, point = with_secants(root, s, y, s - mu * conjugate.point, y - mu * primal.shadow())
        return _GeneralizedScaling(factor, primal, image, point)

    def unscale(self, s: Array, y: Array, scaling: _GeneralizedScaling, v: Array) -> Array:
        return scaling.factor.dual.transpose(v)

    def aim(self, scaling: _GeneralizedScaling, mu: Array, ds: Array, dy: Array) -> Array:
        """The corrector's third-order term is −½F‴[g, h], for the predictor's ds = g and dy = F″h."""
        near, inverse = scaling.primal, scaling.primal.hessian_root().dual
        g, h = scaling.factor.dual.transpose(ds), inverse.transpose(inverse.apply(scaling.transpose(dy)))
        _, third = jax.jvp(lambda s: jax.jvp(self.shadow, (s,), (g,))[1], (near.point,), (h,))
        return scaling.factor.dual.apply(mu * near.shadow() - third / 2)

    def reach(self, scaling: _GeneralizedScaling, ds: Array | None, dy: Array) -> Array:
        ds = scaling.factor.dual.transpose(-scaling.point - dy if ds is None else ds)
        dy = _primal_image(scaling.image.alpha, scaling.transpose(dy))
        return jnp.maximum(scaling.primal.inverse_step(ds), scaling.image.inverse_step(dy))


def _parts(alpha: Array, point: Array) -> tuple[Array, Array]:
    return point[..., : alpha.shape[-1]], point[..., alpha.shape[-1] :]


def _joined(x: Array, z: Array) -> Array:
    return jnp.concatenate([x, z], -1)


def _units(like: Array) -> Array:
    """Each unit vector in every cone of the stack, along a new first axis."""
    size = like.shape[-1]
    return lax.broadcast_in_dim(jnp.eye(size, dtype=like.dtype), (size, *like.shape), (0, like.ndim))


def _norm(z: Array) -> Array:
    return jnp.sqrt(dot(z, z))


def _size(point: Array) -> Array:
    """The largest entry, as a divisor. The compiler divides by way of the reciprocal, which must not be subnormal."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(point)), -1, keepdims=True)
    return jnp.minimum(or_one(largest), float(jnp.finfo(point.dtype).max) / 8)


def _mean(alpha: Array, x: Array) -> Array:
    """φ(x). At size 1 the logarithms cost it no digits."""
    size = _size(x)
    return size * jnp.exp(dot(alpha, jnp.log(x / size)))


def _primal_image(alpha: Array, y: Array) -> Array:
    """A linear map that takes the dual cone onto the cone."""
    u, w = _parts(alpha, y)
    return _joined(u / alpha, w)


@jax.jit
def _excess(alpha: Array, point: Array) -> Array:
    """The violation. Outside it is the least rise of all of x that leads in, and inside the least move of one entry."""
    size, tiny = _size(point), float(jnp.finfo(point.dtype).tiny)
    x, z = _parts(alpha, point / size)
    norm, mean = _size(z) * _norm(z / _size(z)), _mean(alpha, jnp.maximum(x, 0))
    by_entry = jnp.max(x * jnp.expm1(jnp.log(norm / or_one(mean)) / alpha), -1, keepdims=True)
    floored, outside = jnp.maximum(x, 8 * tiny), norm > mean
    shortfall = jnp.log(norm / _mean(alpha, floored))
    high = jnp.log(jnp.where(outside, norm - mean, tiny))
    low = jnp.full_like(high, math.log(tiny) + 1)
    rise = balance(lambda log_rise: [dot(alpha, jnp.log1p(jnp.exp(log_rise) / floored)), -shortfall], low, high, high)
    excess = jnp.where(outside, jnp.exp(rise), jnp.maximum(norm - mean, jnp.where(mean > 0, by_entry, 0)))
    return (size * jnp.maximum(excess, jnp.max(-x, -1, keepdims=True)))[..., 0]


class _Complementary(NamedTuple):
    """A complementary pair (x, r), (u, −λ) with a given difference, if only its `imbalance`, log(r/φ(x)), is 0."""

    x: Array
    u: Array
    r: Array
    dual_norm: Array
    imbalance: Array


def _candidate(alpha: Array, difference: Array, norm: Array, rho: Array) -> _Complementary:
    """The pair with r/λ = exp(ρ), r + λ = `norm`, x − u = `difference`, and xᵢuᵢ = αᵢrλ. Its imbalance rises with ρ."""
    r, dual_norm, positive = norm / (1 + jnp.exp(-rho)), norm / (1 + jnp.exp(rho)), difference > 0
    product = alpha * r * dual_norm
    large = (jnp.where(positive, difference, -difference) + jnp.sqrt(difference**2 + 4 * product)) / 2
    x, u = jnp.where(positive, large, product / large), jnp.where(positive, product / large, large)
    logs = jnp.log(jnp.where(positive, r, alpha * dual_norm) / large)
    return _Complementary(x, u, r, dual_norm, dot(alpha, jnp.where(positive, logs, -logs)))


def _imbalance_and_slope(alpha: Array, difference: Array, norm: Array, rho: Array) -> tuple[Array, Array]:
    x, u, r, dual_norm, imbalance = _candidate(alpha, difference, norm, rho)
    return imbalance, dot(alpha, (x * dual_norm + u * r) / (x + u)) / norm


def _tangent_of_rho(rho: Array, push: Push) -> Array:
    """The change of ρ that keeps the imbalance at 0."""
    alpha, difference, norm = push.arguments
    _, slope = _imbalance_and_slope(alpha, difference, norm, rho)
    return -push(lambda alpha, difference, norm: _candidate(alpha, difference, norm, rho).imbalance) / slope


@jax.jit
def _decompose(alpha: Array, point: Array, guess: Array | float = 0.0) -> tuple[Array, Array]:
    """The s in the cone and the y in its dual with s − y = `point` and sᵀy = 0, by a search for ρ from a `guess`.

    The equations are those of Hien, "Differential properties of Euclidean projection onto power cone".
    """
    size, eps = _size(point), float(jnp.finfo(point.dtype).eps)
    x, z = _parts(alpha, point * (1 / size))
    fixed = lax.stop_gradient
    inside, polar = (_mean(*fixed((alpha, jnp.maximum(v, 0)))) >= _norm(fixed(z)) for v in (x, -x / alpha))
    inside, polar = inside & jnp.all(x >= 0, -1, keepdims=True), polar & jnp.all(x <= 0, -1, keepdims=True)
    flat = inside | polar
    # A z of 0 has its root at infinity, so its norm counts as at least one rounding.
    x, square = jnp.where(flat, 0, x), jnp.where(flat, 1, dot(z, z))
    data = alpha, x, jnp.sqrt(jnp.maximum(square, (eps / 4) ** 2))

    def newton_step(rho: Array) -> tuple[Array, Array]:
        # Near the boundary the imbalance is flat, so the step says how far the root is, and the imbalance does not.
        imbalance, slope = _imbalance_and_slope(*fixed(data), rho)
        return jnp.where(jnp.abs(imbalance) < 4 * eps, 0, imbalance / slope), jnp.ones_like(rho)

    limit = jnp.where(flat, 0, -2 * math.log(eps)).astype(x.dtype)
    rho = with_rule(increasing_root(newton_step, -limit, limit, fixed(guess)), _tangent_of_rho, *data)
    x, u, r, dual_norm, _ = _candidate(*data, rho)
    s, y = size * _joined(x, r / data[2] * z), size * _joined(u, -dual_norm / data[2] * z)
    return jnp.where(flat, jnp.where(inside, point, 0), s), jnp.where(flat, jnp.where(inside, 0, -point), y)
