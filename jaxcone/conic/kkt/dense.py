"""Dense Newton systems, reduced to the matrix P + BᵀB: by Cholesky's method where that is enough, and else by QR."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import either
from jaxcone.conic.kkt.interface import Factors, LinearSolver, NewtonSystem, Sides
from jaxcone.core.numerics import cholesky, dot
from jaxcone.core.pytrees import record, settings
from jaxcone.linalg.dense import semidefinite_root


@record
class DenseFactors(Factors):
    """The upper triangular R with RᵀR = P + BᵀB, and from QR the transpose of the Q with B = QR."""

    P: Array | None
    Bt: Array
    D: Array | None
    weight: Array
    R: Array
    Qt: Array | None = None
    added: Array | None = None

    def products(self, u: Array, v: Array) -> Sides:
        return self.Bt @ v if self.P is None else self.P @ u + self.Bt @ v, u @ self.Bt

    def _divide(self, columns: Array, *, transposed: bool) -> Array:
        return lax.linalg.triangular_solve(self.R.T, columns, left_side=True, lower=True, transpose_a=not transposed)

    def estimate(self, *sides: Sides) -> list[Sides]:
        if self.Qt is not None:
            # Bu − g would magnify the rounding of u by the largest row. Through Q, v never sees u.
            halves = [self._divide(f, transposed=True) + self.Qt @ g for f, g in sides]
            return [
                (self._divide(w, transposed=False), w @ self.Qt - g) for w, (_, g) in zip(halves, sides, strict=True)
            ]
        # Products with one vector are compiled inline, and on a CPU cost far less than a product with two.
        columns = jnp.stack([f + self.Bt @ g for f, g in sides]).T
        columns = self._divide(self._divide(columns, transposed=True), transposed=False)
        return [(u, u @ self.Bt - g) for u, (_, g) in zip(columns.T, sides, strict=True)]


@settings
class DenseSolver(LinearSolver):
    """A quick solve is one by Cholesky's factor. A careful one is by QR, which bears twice the digits, and refined."""

    def equality_weight(self, dtype: Any, careful: Array) -> Array:
        eps = float(jnp.finfo(dtype).eps)
        return jnp.where(careful, dtype.type(eps**-0.5), dtype.type(eps**-0.25))

    def factor(self, system: NewtonSystem, careful: Any) -> DenseFactors:
        P, Bt = _entries(system)
        floor = float(jnp.finfo(Bt.dtype).eps) ** 0.75
        R, Qt = either(careful, lambda: qr_factors(P, Bt, system.D)[:2], lambda: (cholesky_factor(P, Bt, floor), Bt))
        return DenseFactors(P, Bt, system.D, system.weight, R, Qt)

    def solve(self, factors: DenseFactors, careful: Any, passes: int, *sides: Sides) -> list[Sides]:
        def refined() -> list[Sides]:
            stacks = tuple(map(jnp.stack, zip(*sides, strict=True)))
            u, v = lax.map(lambda side: factors.refine(side[0], side[1], passes)[:2], stacks)
            return list(zip(u, v, strict=True))

        return either(careful, refined, lambda: dataclasses.replace(factors, Qt=None).estimate(*sides))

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
    """The same R, the transpose of the Q with B = QR, and what was added to P's diagonal to keep R regular.

    No square is formed, so these keep twice the digits.
    """
    eps = float(jnp.finfo(Bt.dtype).eps)
    # Equalities, where `D` is 0, are large by choice. They get little more than covers their rounding.
    shares = jnp.full_like(Bt[0], eps**1.5) if D is None else eps**1.5 * D + (10 * eps) ** 2
    added = (Bt * Bt) @ shares + eps**1.25
    added, root = (added, jnp.diag(jnp.sqrt(added))) if P is None else semidefinite_root(P, added)
    Q, R = jnp.linalg.qr(jnp.concatenate([Bt, root], 1).T)
    return R, Q[: Bt.shape[1]].T, added
