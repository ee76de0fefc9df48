"""The cone of positive semidefinite matrices, real or Hermitian."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.tree_util import Partial

from jaxcone.backend.loops import only_if
from jaxcone.cones.differences import divided_differences, gaps
from jaxcone.cones.interface import along, inner_products, owed_to_units
from jaxcone.cones.symmetric import Scaling, SymmetricCone
from jaxcone.core.numerics import cholesky, dot, or_one
from jaxcone.core.pytrees import record, settings, times
from jaxcone.linalg.krylov import probe, ritz_values

_LARGE, _LANCZOS_STEPS = 24, 16
"""From that order the length of a step comes from that many steps of Lanczos's method."""

_MARGIN = 1.005
"""What multiplies an estimate of the least eigenvalue into a bound."""

_UNEVEN = 6
"""The range of log(sᵢᵢ/yᵢᵢ) beyond which a derivative is taken in other units."""


def adjoint(x: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return jnp.conj(jnp.swapaxes(x, -1, -2))


@settings
class PSD(SymmetricCone):
    """Positive semidefinite matrices, in an array of shape `(..., k, k)`. A complex dtype makes them Hermitian.

    Only the symmetric (Hermitian) part of a matrix counts.
    """

    axes: ClassVar[int] = 2
    allows_complex: ClassVar[bool] = True

    def shape_fault(self, shape: tuple[int, ...]) -> str | None:
        return None if len(shape) >= 2 and shape[-1] == shape[-2] else "(..., k, k)"

    def symmetrize(self, x: Array) -> Array:
        return (x + adjoint(x)) / 2

    def spectrum_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:-1]

    def identity(self, x: Array) -> Array:
        return jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape)

    def product(self, x: Array, y: Array) -> Array:
        return self.symmetrize(dot(x, y))

    def quadratic(self, x: Array, y: Array) -> Array:
        return self.symmetrize(dot(dot(x, y), x))

    def decompose(self, x: Array) -> tuple[Array, Any]:
        return jnp.linalg.eigh(x)

    def compose(self, eigenvalues: Array, frame: Any) -> Array:
        return self.symmetrize(dot(frame * eigenvalues[..., None, :].astype(frame.dtype), adjoint(frame)))

    def expand(self, function: Partial, x: Array, eigenvalues: Array, frame: Any) -> Array:
        """The Daleckii-Krein series: in the frame, f(Λ + E)ᵢₗ = f(Λ)ᵢₗ + f[λᵢ, λₗ]Eᵢₗ + Σⱼ f[λᵢ, λⱼ, λₗ]EᵢⱼEⱼₗ + …

        The sum needs no k×k×k array. Where λᵢ and λₗ are apart, f[λᵢ, λⱼ, λₗ] = (f[λₗ, λⱼ] − f[λᵢ, λⱼ])/(λₗ − λᵢ).
        Where that would cancel, it is the mean of f[λᵢ, λᵢ, λⱼ] and f[λₗ, λₗ, λⱼ], to second order in their distance.
        """
        value, first, second = divided_differences(function, eigenvalues)
        change, gap = self._change(x, frame), gaps(eigenvalues)
        fixed = lax.stop_gradient(first)

        eps = float(jnp.finfo(gap.dtype).eps)
        slope, curvature = (jnp.max(jnp.abs(table), -1, keepdims=True) for table in (fixed, second))
        cancels = jnp.abs(gap) * curvature <= eps**0.3 * slope
        close = cancels & (jnp.abs(gap) <= eps**0.25 * jnp.maximum(jnp.abs(eigenvalues), 1)[..., None])
        close = (close & adjoint(close)) | (gap == 0)

        near, far = (dot(times(table, change), change) for table in (second, fixed))
        far = (adjoint(far) - far) / jnp.where(close, 1, gap).astype(x.dtype)
        series = times(first, change) + jnp.where(close, self.symmetrize(near), far)
        series += times(value[..., None], self.identity(x))
        return self.symmetrize(dot(dot(frame, series), adjoint(frame)))

    def expand_eigenvalues(self, x: Array, eigenvalues: Array, frame: Any) -> Array:
        change, gap = self._change(x, frame), gaps(eigenvalues)
        tied = jnp.abs(gap) <= self.resolution(eigenvalues)[..., None]
        repulsion = jnp.real(change * jnp.conj(change)) / jnp.where(tied, jnp.inf, gap)
        return eigenvalues + jnp.real(jnp.diagonal(change, axis1=-2, axis2=-1)) - jnp.sum(repulsion, -1)

    def _change(self, x: Array, frame: Array) -> Array:
        """Zero, with the derivative of `x` as seen in the frame."""
        return self.symmetrize(dot(dot(adjoint(frame), x - lax.stop_gradient(x)), frame))

    def dimension(self, shape: tuple[int, ...], is_complex: bool) -> int:
        return shape[-1] ** 2 if is_complex else shape[-1] * (shape[-1] + 1) // 2

    def pack(self, x: Array) -> Array:
        """A real matrix's triangle, times √2 off the diagonal, or a Hermitian one's real plus imaginary part."""
        k = x.shape[-1]
        if jnp.iscomplexobj(x):
            x = self.symmetrize(x).reshape(*x.shape[:-2], k * k)
            return x.real + x.imag
        i, j = np.tril_indices(k)
        x = x.reshape(*x.shape[:-2], k * k)
        both = _take(x, i * k + j) + _take(x, j * k + i)
        return both * along(jnp.asarray(np.where(i == j, 0.5, math.sqrt(0.5)), x.dtype), both)

    def packing_matrix(self, shape: tuple[int, ...], is_complex: bool) -> scipy.sparse.coo_array:
        k = shape[-1]
        i, j = np.divmod(np.arange(k * k), k)
        if is_complex:
            places = np.tile(i * k + j, 2), np.append(i * k + j, j * k + i)
            return scipy.sparse.coo_array((np.repeat([0.5 - 0.5j, 0.5 + 0.5j], k * k), places))
        low, high = np.minimum(i, j), np.maximum(i, j)
        return scipy.sparse.coo_array((np.where(i == j, 1, math.sqrt(0.5)), (high * (high + 1) // 2 + low, i * k + j)))

    def unpack(self, coordinates: Array, shape: tuple[int, ...], is_complex: bool) -> Array:
        if is_complex:
            x = coordinates.reshape(*coordinates.shape[:-1], *shape)
            return lax.complex(x + x.mT, x - x.mT) / 2
        i, j = np.indices(shape)
        low, high = np.minimum(i, j), np.maximum(i, j)
        x = _take(coordinates, high * (high + 1) // 2 + low)
        return x * along(jnp.asarray(np.where(i == j, 1, math.sqrt(0.5)), x.dtype), x)

    def scaling(self, s: Array, y: Array) -> Scaling:
        """With Y = LLᴴ and LᴴSL = VΛ²Vᴴ, the factor G = Λ^(−½)VᴴLᴴ has GSGᴴ = Λ and GᴴΛG = Y."""
        root = lax.linalg.cholesky(y, symmetrize_input=False)
        squares, vectors = jnp.linalg.eigh(dot(dot(adjoint(root), s), root))
        values = jnp.sqrt(squares)
        factor = times(lax.rsqrt(values)[..., None], adjoint(dot(root, vectors)))
        return _Congruence(factor, values, times(values[..., None], self.identity(s)))

    def reach(self, scaling: Any, ds: Array | None, dy: Array) -> Array:
        """A large matrix is not decomposed. The predictor's step, which is never taken, gets only an estimate."""
        if dy.shape[-1] < _LARGE or jnp.iscomplexobj(dy):
            return super().reach(scaling, ds, dy)
        if ds is not None:
            return -_eigenvalue_floor(scaling.relative(jnp.stack([dy, ds])))
        rates = _estimates(scaling.relative(dy))
        return jnp.maximum(-rates, 1 + rates)

    def centring(self, s: Array, y: Array, size: Array) -> tuple[Array, None]:
        """The congruence by a diagonal matrix that evens out the ratios sᵢᵢ/yᵢᵢ, if they are far apart."""
        of_s, of_y = (jnp.maximum(jnp.diagonal(v, 0, -2, -1).real, 0) for v in (s, y))
        products = of_s * of_y
        tilt = jnp.where(products > 0, jnp.log(of_s) - jnp.log(of_y), 0)
        mean = inner_products(products, tilt) / or_one(jnp.sum(products, -1, keepdims=True))
        tilt = owed_to_units(tilt - mean, products, size)
        d = jnp.exp(jnp.where(jnp.ptp(tilt, -1, keepdims=True) > _UNEVEN, -tilt / 4, 0))
        return self.pack((d[..., None] * d[..., None, :]).astype(s.dtype)) / self.pack(jnp.ones_like(s)), None

    def into_frame(self, v: Array, frame: Any) -> Array:
        return _congruence(adjoint(frame), v)

    def out_of_frame(self, v: Array, frame: Any) -> Array:
        return _congruence(frame, v)

    def multipliers(self, eigenvalues: Array, like: Array) -> Array:
        return ((eigenvalues[..., :, None] + eigenvalues[..., None, :]) / 2).astype(like.dtype)


def _estimates(matrices: Array) -> Array:
    """The `ritz_values` of each real symmetric matrix."""
    order, start = matrices.shape[-1], probe(matrices.shape[-1], 0, matrices.dtype)
    each = jax.vmap(lambda matrix: ritz_values(lambda v: dot(v, matrix), start, _LANCZOS_STEPS))
    return each(matrices.reshape(-1, order, order)).reshape(*matrices.shape[:-2], -1)


def _eigenvalue_floor(matrices: Array) -> Array:
    """A bound below each spectrum, which is close unless that lies above −½, where no step is cut short.

    Cholesky's method proves it. Where that fails, the eigenvalues are computed.
    """
    floor = _MARGIN * jnp.minimum(_estimates(matrices)[..., 0], -0.5)
    is_wrong = jnp.isnan(cholesky(matrices - floor[..., None, None] * PSD().identity(matrices))[..., -1, -1])
    return only_if(is_wrong.any(), lambda _: jnp.linalg.eigvalsh(matrices, symmetrize_input=False)[..., 0], floor)


def _take(v: Array, indices: np.ndarray) -> Array:
    return v.at[..., indices.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _congruence(factor: Array, v: Array) -> Array:
    """G V Gᴴ, for a stack of factors G. However many axes `v` has in front, it takes two matrix products."""
    half = jnp.einsum("...sij,skj->s...ik", v, jnp.conj(factor), precision="highest")
    return jnp.einsum("s...ij,ski->...skj", half, factor, precision="highest")


@record
class _Congruence:
    """The scaling W V = G V Gᴴ, where G is `factor`. Its λ is the diagonal matrix of `eigenvalues`."""

    factor: Array
    eigenvalues: Array
    point: Array

    def apply(self, v: Array) -> Array:
        return _congruence(self.factor, v)

    def transpose(self, v: Array) -> Array:
        return _congruence(adjoint(self.factor), v)

    def inverse(self) -> "_Congruence":
        """W⁻ᵀ, which is the scaling of the swapped pair."""
        Q, R = jnp.linalg.qr(adjoint(self.factor))
        return _Congruence(lax.linalg.triangular_solve(R, adjoint(Q), left_side=True), self.eigenvalues, self.point)

    def divide(self, v: Array) -> Array:
        return v / PSD().multipliers(self.eigenvalues, v)

    def relative(self, v: Array) -> Array:
        """Λ^(−½)VΛ^(−½), whose eigenvalues are the `rates`."""
        root = lax.rsqrt(self.eigenvalues)
        return times(along(root[..., :, None] * root[..., None, :], v), v)

    def rates(self, v: Array) -> Array:
        return jnp.linalg.eigvalsh(self.relative(v), symmetrize_input=False)
