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

import os
def K(name, default): return float(os.environ.get("K_" + name, default))


def heaviness(dtype: jnp.dtype, *, stable: bool) -> float:
    """The weight of an equality's row, which is one over the root of its regularisation. A stable factor bears more."""
    return float(jnp.finfo(dtype).eps) ** (-K("WC", 0.375) if stable else -0.25)


def fast_factor(P: Array | None, Bt: Array) -> Array:
    """The lower triangular factor of P + BᵀB, by Cholesky's method. It is NaN if rounding made the matrix indefinite."""
    eps = float(jnp.finfo(Bt.dtype).eps)
    normal = matmul(Bt, Bt.T) if P is None else P + matmul(Bt, Bt.T)
    normal = jnp.where(jnp.eye(len(Bt), dtype=bool), (1 + 4 * eps) * normal + eps**0.75, normal)
    return lax.linalg.cholesky(normal.T, symmetrize_input=False)


def stable_factor(P: Array | None, Bt: Array) -> Array:
    """The same factor from a QR factorisation, which keeps twice the digits because it never forms the square."""
    eps = float(jnp.finfo(Bt.dtype).eps)
    floor = (K("RQ", 100) * eps) ** 2 * jnp.sum(Bt * Bt, 1) + eps ** K("RC", 1.25)
    root = jnp.diag(jnp.sqrt(floor)) if P is None else _semidefinite_root(P, floor)
    return jnp.linalg.qr(jnp.concatenate([Bt, root], 1).T, mode="r").T


def _semidefinite_root(P: Array, floor: Array) -> Array:
    """Cholesky's factor of P with `floor` added to its diagonal, and as little more as it takes."""
    sizes, diagonal = jnp.sum(jnp.abs(P), 1, keepdims=True), jnp.eye(len(P), dtype=bool)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shifted = jnp.where(diagonal, P + floor[:, None] + carry[0] * sizes, P)
        return 100 * carry[0], lax.linalg.cholesky(shifted, symmetrize_input=False)

    first = (jnp.asarray(4 * jnp.finfo(P.dtype).eps), jnp.full_like(P, jnp.nan))
    return while_loop(lambda carry: jnp.isnan(carry[1][-1, -1]) & (carry[0] < 200), attempt, first)[1]


class System(NamedTuple):
    """The system, with the factor of its regularised reduction and the weight of an equality. `D` is None for all 1."""

    P: Array | None
    Bt: Array
    D: Array | None
    factor: Array
    weight: Array

    def apply(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The left-hand sides."""
        top = self.Bt @ v if self.P is None else self.P @ u + self.Bt @ v
        return top, u @ self.Bt - (v if self.D is None else self.D * v)

    def estimate(self, *sides: tuple[Array, Array]) -> list[tuple[Array, Array]]:
        """The regularised system's (u, v) for each (f, g)."""
        # Products with one vector are compiled inline, and on a CPU cost far less than a product with two.
        columns = jnp.stack([f + self.Bt @ g for f, g in sides]).T
        columns = lax.linalg.triangular_solve(self.factor, columns, left_side=True, lower=True)
        columns = lax.linalg.triangular_solve(self.factor, columns, left_side=True, lower=True, transpose_a=True)
        return [(u, u @ self.Bt - g) for u, (_, g) in zip(columns.T, sides, strict=True)]

    def refine(self, f: Array, g: Array, passes: int) -> "Refinement":
        """Solve the true system, in at most `passes` passes and for as long as each halves the residual."""

        def improve(old: Refinement) -> Refinement:
            ((du, dv),) = self.estimate((old.f, old.g))
            u, v = old.u + du, old.v + dv
            # Heavy rows magnify the rounding of du into the first equation. Mending that alone takes a tiny step.
            ((du, dv),) = self.estimate((f - self.apply(u, v)[0], jnp.zeros_like(g)))
            u, v = u + du, v + dv
            top, bottom = self.apply(u, v)
            left, right = f - top, g - bottom
            error = largest(jnp.abs(jnp.concatenate([left, right / self.weight])))
            better = error < old.error
            u, v = jnp.where(better, u, old.u), jnp.where(better, v, old.v)
            passes = jnp.where(error < K("STALL", 0.5) * old.error, old.passes - 1, 0)
            return Refinement(u, v, left, right, jnp.where(better, error, old.error), passes)

        first = Refinement(jnp.zeros_like(f), jnp.zeros_like(g), f, g, jnp.full((), jnp.inf, f.dtype), jnp.int32(passes))
        return while_loop(lambda now: now.passes > 0, improve, first)


class Refinement(NamedTuple):
    """The best (u, v) so far with the size of its residual, the last residual (f, g), and the passes left."""

    u: Array
    v: Array
    f: Array
    g: Array
    error: Array
    passes: Array
