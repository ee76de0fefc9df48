"""Unknowns in which GᵀG loses no digits that matter.

Forming GᵀG squares the condition number. Where that would cost more than half the digits, as in a fit on raw dates, the
program is written in z with x = Tz, for a T that makes the columns of GT orthonormal. Any invertible T gives the same
answer, so it needs neither accuracy nor a derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcone.backend.loops import only_if
from jaxcone.core.numerics import cholesky, dot, rounding


def whitening(G: Any) -> Any:
    """The change of unknowns T. Where none is needed it is the identity, or None if G is a NumPy array."""
    if isinstance(G, np.ndarray):
        used = np.flatnonzero(G.any(0))
        if len(used) < 2 or not np.isfinite(G).all():
            return None
        block, needed = _from_singular_values(np, G[:, used])
        T = np.eye(G.shape[1], dtype=G.dtype)
        T[np.ix_(used, used)] = block
        return T if needed else None
    G, identity = lax.stop_gradient(G), jnp.eye(G.shape[1], dtype=G.dtype)
    unit, lengths = _unit_columns(jnp, G)
    gram = dot(unit.T, unit) + jnp.diag(lengths == 0) if len(G) >= G.shape[1] else dot(unit, unit.T)
    clear = jnp.isfinite(cholesky(gram - _least(G) ** 2 * jnp.eye(len(gram), dtype=G.dtype))).all()

    def exactly(_: jax.Array) -> jax.Array:
        T, needed = _from_singular_values(jnp, G)
        return jnp.where(needed, T, identity)

    return only_if(~clear, exactly, identity)


def _least(G: Any) -> float:
    """The least singular value that is safe to square, for columns of length 1."""
    return float(np.finfo(G.dtype).eps) ** 0.25


def _unit_columns(xp: Any, G: Any) -> tuple[Any, Any]:
    lengths = xp.linalg.norm(G, axis=0)
    return G / xp.where(lengths > 0, lengths, 1)[None], lengths


def _from_singular_values(xp: Any, G: Any) -> tuple[Any, Any]:
    """T, and whether it is needed. A singular value that rounding explains is a true 0, which squaring cannot harm."""
    (m, n), (unit, lengths) = G.shape, _unit_columns(xp, G)
    _, values, Vt = xp.linalg.svd(unit, full_matrices=m < n)
    values = xp.pad(values, (0, n - len(values)))
    real = values > 16 * rounding(n, G.dtype) * values[0]
    T = Vt.T / xp.where(real, values, 1)[None] / xp.where(lengths > 0, lengths, 1)[:, None]
    return T, xp.any(real & (values < _least(G)))
