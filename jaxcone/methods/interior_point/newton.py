"""The linear system of one step, in the scaled space.

With B = WA, it is

    P u + Bᵀv = f
    B u − D v = g

where D is 1 on the rows of cones and 0 on equalities. It is factored with 1 for all of D, after the equalities'
rows of B have been made heavy, and with a little added to the diagonal. That regularised system reduces to the
matrix P + BᵀB. Iterative refinement against the true system removes what regularisation and rounding left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.core.loops import only_if, while_loop

import os
def K(name, default): return float(os.environ.get("K_" + name, default))


def equality_weight(dtype: jnp.dtype, careful: Array) -> Array:
    """How heavy an equality's row is: one over the root of its regularisation."""
    eps = float(jnp.finfo(dtype).eps)
    return jnp.where(careful, eps ** -K("WC", 0.375), eps ** -K("WF", 0.25)).astype(dtype)


class System(NamedTuple):
    """The system, with a lower triangular `factor` of its regularised reduction."""

    P: Array | None
    Bt: Array
    equalities: Array | None
    weight: Array
    factor: Array


def factorize(P: Array | None, Bt: Array, equalities: Array | None, weight: Array, careful: Array) -> System:
    """Cholesky's factor of P + BᵀB. When `careful`, it comes from a QR factorisation, which never forms the square."""
    n, eps = len(Bt), float(jnp.finfo(Bt.dtype).eps)
    eye = jnp.eye(n, dtype=Bt.dtype)
    normal = Bt @ Bt.T if P is None else P + Bt @ Bt.T
    factor = lax.linalg.cholesky(normal + eye * (4 * eps * normal + eps ** K("RF", 0.75)), symmetrize_input=False)

    def by_qr(_: Array) -> Array:
        floor = (K("RQ", 100) * eps) ** 2 * jnp.sum(Bt * Bt, 1) + eps ** K("RC", 1.25)
        root = jnp.diag(jnp.sqrt(floor)) if P is None else semidefinite_root(P, floor)
        return jnp.linalg.qr(jnp.concatenate([Bt, root], 1).T, mode="r").T

    return System(P, Bt, equalities, weight, only_if(careful | jnp.isnan(factor[-1, -1]), by_qr, factor))


def semidefinite_root(P: Array, floor: Array) -> Array:
    """Cholesky's factor of P plus `floor` on the diagonal, plus as little more as it takes."""
    sizes = jnp.sum(jnp.abs(P), 0)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = carry[0]
        return 100 * share, lax.linalg.cholesky(P + jnp.diag(floor + share * sizes), symmetrize_input=False)

    first = (jnp.asarray(4 * jnp.finfo(P.dtype).eps), jnp.full_like(P, jnp.nan))
    return while_loop(lambda carry: jnp.isnan(carry[1][-1, -1]) & (carry[0] < 200), attempt, first)[1]


def _regularized(system: System, f: Array, g: Array) -> tuple[Array, Array]:
    u = f + g @ system.Bt.T
    u = lax.linalg.triangular_solve(system.factor, u.T, left_side=True, lower=True)
    u = lax.linalg.triangular_solve(system.factor, u, left_side=True, lower=True, transpose_a=True).T
    return u, u @ system.Bt - g


class _Refinement(NamedTuple):
    u: Array
    v: Array
    f: Array
    g: Array
    error: Array
    passes: Array


def solve(system: System, f: Array, g: Array, allowed: Array, passes: int) -> tuple[Array, Array, Array]:
    """Solve for each row of `f` and `g`, refining while the error is above `allowed` and falls. Returns u, v, error."""

    def with_residual(u: Array, v: Array, passes: Array) -> _Refinement:
        left = f - v @ system.Bt.T if system.P is None else f - v @ system.Bt.T - u @ system.P
        error = jnp.max(jnp.abs(left))
        if system.equalities is None:
            return _Refinement(u, v, left, jnp.zeros_like(g), error, passes)
        right = jnp.where(system.equalities[None], g - u @ system.Bt, 0)
        return _Refinement(u, v, left, right, jnp.maximum(error, jnp.max(jnp.abs(right)) / system.weight), passes)

    def refine(old: _Refinement) -> _Refinement:
        du, dv = _regularized(system, old.f, old.g)
        new = with_residual(old.u + du, old.v + dv, old.passes - 1)
        better = new.error < old.error
        return new._replace(
            u=jnp.where(better, new.u, old.u),
            v=jnp.where(better, new.v, old.v),
            error=jnp.where(better, new.error, old.error),
            passes=jnp.where(new.error < K("STALL", 0.5) * old.error, new.passes, 0),
        )

    first = with_residual(*_regularized(system, f, g), jnp.int32(passes))
    last = while_loop(lambda now: (now.error > allowed) & (now.passes > 0), refine, first)
    return last.u, last.v, last.error
