"""Dense Newton systems, reduced to the matrix P + BᵀB: by Cholesky's method where that is enough, and else by QR."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.hints import thin_qr
from jaxcone.backend.loops import either
from jaxcone.conic.kkt.interface import LinearSolver, NewtonSystem, Vectors
from jaxcone.core.numerics import cholesky, divide, dot
from jaxcone.core.pytrees import record, settings
from jaxcone.linalg.dense import semidefinite_root


@record
class DenseFactors:
    """The `Factors` R and Q, where R is upper triangular with RᵀR = P + BᵀB, and B = QR. `Qt` is Q's transpose."""

    P: Array | None
    Bt: Array
    D: Array | None
    weight: Array
    R: Array
    Qt: Array
    added: Array | None = None

    def products(self, u: Array, v: Array) -> Vectors:
        return self.Bt @ v if self.P is None else self.P @ u + self.Bt @ v, u @ self.Bt

    def back_substitute(self, f: Array, g: Array, *, stably: bool = True) -> Vectors:
        if not stably:
            u = divide(self.R.T, divide(self.R.T, f + self.Bt @ g), transposed=True)
            return u, u @ self.Bt - g
        # Bu − g would magnify the rounding of u by the largest row. Through Q, v never sees u.
        half = divide(self.R.T, f) + self.Qt @ g
        return divide(self.R.T, half, transposed=True), half @ self.Qt - g

    def residual_weights(self) -> Array:
        """A row that is not regularised is left with rounding alone, which another pass could only stir."""
        return jnp.zeros_like(self.Bt[0]) if self.D is None else jnp.where(self.D < 1, 1 / self.weight, 0)

    def regularization(self) -> tuple[Any, float]:
        return self.added, 0.0


@settings
class DenseSolver(LinearSolver):
    """A quick factorisation is Cholesky's, which gives no Q. A stable one is by QR, which bears twice the digits."""

    def equality_weight(self, dtype: Any, stably: Array) -> Array:
        eps = float(jnp.finfo(dtype).eps)
        return jnp.where(stably, dtype.type(eps**-0.5), dtype.type(eps**-0.25))

    def factor(self, system: NewtonSystem, stably: Any) -> DenseFactors:
        P, Bt = _entries(system)
        floor = float(jnp.finfo(Bt.dtype).eps) ** 0.75
        R, Qt = either(stably, lambda: qr_factors(P, Bt, system.D)[:2], lambda: (cholesky_factor(P, Bt, floor), Bt))
        return DenseFactors(P, Bt, system.D, system.weight, R, Qt)

    def boundary_weight(self, dtype: Any) -> Array:
        return jnp.asarray(float(jnp.finfo(dtype).eps) ** -0.375, dtype)

    def factor_on_boundary(self, system: NewtonSystem) -> DenseFactors:
        P, Bt = _entries(system)
        return DenseFactors(P, Bt, system.D, system.weight, *qr_factors(P, Bt))


def _entries(system: Any) -> tuple[Array | None, Array]:
    """P and the transpose of B, as arrays."""
    return None if system.P is None else system.P.to_array(), system.T.apply(system.A.to_columns().transpose.array)


def cholesky_factor(P: Array | None, Bt: Array, floor: float) -> Array:
    """The upper triangular R with RᵀR = P + BᵀB + floor·I. It is NaN if rounding made that matrix indefinite."""
    eps = float(jnp.finfo(Bt.dtype).eps)
    normal = dot(Bt, Bt.T) if P is None else P + dot(Bt, Bt.T)
    normal = jnp.where(jnp.eye(len(Bt), dtype=bool), (1 + 4 * eps) * normal + floor, normal)
    return cholesky(normal.T).T


def qr_factors(P: Array | None, Bt: Array, D: Array | None = None) -> tuple[Array, Array, Array]:
    """The R of `cholesky_factor`, the transpose of the Q with B = QR, and what P gained to keep R regular.

    No square is formed, so these keep twice the digits.
    """
    eps = float(jnp.finfo(Bt.dtype).eps)
    # Equalities, where `D` is 0, are large by choice. They get little more than covers their rounding.
    shares = jnp.full_like(Bt[0], eps**1.5) if D is None else eps**1.5 * D + (10 * eps) ** 2
    added = (Bt * Bt) @ shares + eps**1.25
    added, root = (added, jnp.diag(jnp.sqrt(added))) if P is None else semidefinite_root(P, added)
    Q, R = thin_qr(jnp.concatenate([Bt, root], 1).T)
    return R, Q[: Bt.shape[1]].T, added
