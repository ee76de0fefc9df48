"""The linear system of a Newton step on the optimality conditions, with each row scaled by its weight.

    P u + Bᵀv = f
    B u − D v = g

D is diagonal, between 0 (an equality, whose row of B has been made heavy) and 1. What is factored is a regularised
system, with 1 for all of D and a little added to P, which reduces to the matrix P + BᵀB. Iterative refinement against
the true system removes what regularisation and rounding left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.core.loops import while_loop
from jaxcone.core.reductions import largest, matmul


def cholesky_factor(P: Array | None, Bt: Array) -> Array:
    """The upper triangular R with RᵀR = P + BᵀB. It is NaN if rounding made that matrix indefinite."""
    eps = float(jnp.finfo(Bt.dtype).eps)
    normal = matmul(Bt, Bt.T) if P is None else P + matmul(Bt, Bt.T)
    normal = jnp.where(jnp.eye(len(Bt), dtype=bool), (1 + 4 * eps) * normal + eps**0.75, normal)
    return lax.linalg.cholesky(normal.T, symmetrize_input=False).T


def qr_factors(P: Array | None, Bt: Array, D: Array | None = None) -> tuple[Array, Array, Array]:
    """The same R, the transpose of the Q with B = QR, and what was added to P's diagonal to keep R regular.

    No square is formed, so these keep twice the digits.
    """
    eps = float(jnp.finfo(Bt.dtype).eps)
    # Equalities, where `D` is 0, are heavy by choice. They get little more than covers their rounding.
    shares = jnp.full_like(Bt[0], eps**1.5) if D is None else eps**1.5 * D + (10 * eps) ** 2
    added = (Bt * Bt) @ shares + eps**1.25
    added, root = (added, jnp.diag(jnp.sqrt(added))) if P is None else _semidefinite_root(P, added)
    Q, R = jnp.linalg.qr(jnp.concatenate([Bt, root], 1).T)
    return R, Q[: Bt.shape[1]].T, added


def _semidefinite_root(P: Array, floor: Array) -> tuple[Array, Array]:
    """As little more than `floor` as P's diagonal needs for Cholesky's method to succeed, and the factor."""
    sizes, diagonal = jnp.sum(jnp.abs(P), 1), jnp.eye(len(P), dtype=bool)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = 100 * carry[0]
        shifted = jnp.where(diagonal, P + (floor + share * sizes)[:, None], P)
        return share, lax.linalg.cholesky(shifted, symmetrize_input=False)

    first = (jnp.asarray(jnp.finfo(P.dtype).eps / 10, P.dtype), jnp.full_like(P, jnp.nan))
    share, root = while_loop(lambda carry: jnp.isnan(carry[1][-1, -1]) & (carry[0] < 2), attempt, first)
    return floor + share * sizes, root


class Refinement(NamedTuple):
    """The best (u, v) so far, the last residual (f, g), the size of the best residual, and the passes left."""

    u: Array
    v: Array
    f: Array
    g: Array
    error: Array
    passes: Array


class System(NamedTuple):
    """The system, the weight of an equality, and the factors. `D` is None if it is all 1, and `Qt` is optional."""

    P: Array | None
    Bt: Array
    D: Array | None
    weight: Array
    R: Array
    Qt: Array | None = None

    def apply(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The left-hand sides."""
        top = self.Bt @ v if self.P is None else self.P @ u + self.Bt @ v
        return top, u @ self.Bt - (v if self.D is None else self.D * v)

    def _divide(self, columns: Array, *, transposed: bool) -> Array:
        return lax.linalg.triangular_solve(self.R.T, columns, left_side=True, lower=True, transpose_a=not transposed)

    def estimate(self, *sides: tuple[Array, Array]) -> list[tuple[Array, Array]]:
        """The regularised system's (u, v) for each (f, g)."""
        if self.Qt is not None:
            # Bu − g would magnify the rounding of u by the heaviest row. Through Q, v never sees u.
            halves = [self._divide(f, transposed=True) + self.Qt @ g for f, g in sides]
            return [
                (self._divide(w, transposed=False), w @ self.Qt - g) for w, (_, g) in zip(halves, sides, strict=True)
            ]
        # Products with one vector are compiled inline, and on a CPU cost far less than a product with two.
        columns = jnp.stack([f + self.Bt @ g for f, g in sides]).T
        columns = self._divide(self._divide(columns, transposed=True), transposed=False)
        return [(u, u @ self.Bt - g) for u, (_, g) in zip(columns.T, sides, strict=True)]

    def refine(self, f: Array, g: Array, passes: int) -> Refinement:
        """Solve the true system, in at most `passes` passes and for as long as each halves the residual."""
        eps = float(jnp.finfo(f.dtype).eps)
        enough = eps**0.75 * largest(jnp.abs(jnp.concatenate([f, g / self.weight])))

        def improve(old: Refinement) -> Refinement:
            ((du, dv),) = self.estimate((old.f, old.g))
            u, v = old.u + du, old.v + dv
            top, bottom = self.apply(u, v)
            # A row that is not regularised is left with rounding alone, which another pass could only stir.
            left, right = f - top, jnp.zeros_like(g) if self.D is None else jnp.where(self.D < 1, g - bottom, 0)
            error = largest(jnp.abs(jnp.concatenate([left, right / self.weight])))
            better = error < old.error
            u, v = jnp.where(better, u, old.u), jnp.where(better, v, old.v)
            passes = jnp.where((error < old.error / 2) & (error > enough), old.passes - 1, 0)
            return Refinement(u, v, left, right, jnp.where(better, error, old.error), passes)

        first = Refinement(
            jnp.zeros_like(f), jnp.zeros_like(g), f, g, jnp.full_like(enough, jnp.inf), jnp.int32(passes)
        )
        return while_loop(lambda now: now.passes > 0, improve, first)
