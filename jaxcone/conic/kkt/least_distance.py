"""A strictly convex program as the search for a point of least norm. It needs only P and A.

With P = LLᵀ and G = AL⁻ᵀ, the dual y gives x = −L⁻ᵀ(L⁻¹c + Gᵀy) and the slacks q + GGᵀy. The rows of G get length 1.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.conic.problem import ConicProblem
from jaxcone.core.numerics import cholesky, divide, dot, largest_entry, or_one
from jaxcone.core.pytrees import record
from jaxcone.linalg.switched import switched_off, whole


@record
class LeastDistance:
    """L, the transpose of G, what multiplied each row, and GGᵀ."""

    root: Array
    Gt: Array
    rows: Array
    gram: Array

    def whitened(self, c: Array) -> Array:
        """L⁻¹c."""
        return divide(self.root, c[:, None])[:, 0]

    def slacks(self, problem: ConicProblem) -> tuple[Array, Array]:
        """q, and the size of its terms. A row that is off gets a slack that nothing uses up."""
        b, u, far = self.rows * problem.b, self.whitened(problem.c), float(jnp.finfo(problem.b.dtype).max) ** 0.75
        q = jnp.where(switched_off(problem.A), far, b + u @ self.Gt)
        return q, jnp.abs(b) + largest_entry(u, jnp.minimum(q, 0))

    def restore(self, whitened: Array, y: Array) -> tuple[Array, Array]:
        """x and the program's own y, given L⁻¹c."""
        return -divide(self.root, (whitened + self.Gt @ y)[:, None], transposed=True)[:, 0], self.rows * y

    def root_on(self, rows: Array) -> Array:
        """Cholesky's factor of GGᵀ on these rows, and of the identity on the others."""
        on = rows.astype(self.gram.dtype)
        return cholesky((self.gram * on[:, None] * on[None] + jnp.diag(1 - on)).T)

    def swept(self, rows: Array, dependent: float) -> tuple[Array, Array]:
        """GGᵀ swept on these rows, and the rows. If they are not independent it is swept on none."""
        eye, root = jnp.eye(len(rows), dtype=self.gram.dtype), self.root_on(rows)
        rows &= jnp.min(jnp.diagonal(root)) ** 2 > dependent**0.5
        half = jnp.where(
            rows[:, None], divide(root, jnp.where(rows[:, None], jnp.where(rows[None], -eye, self.gram), 0)), 0
        )
        return jnp.where(rows[:, None] | rows[None], 0, self.gram) - dot(half.T, half), rows


def least_distance(problem: ConicProblem) -> LeastDistance:
    """The factors, for which neither `c` nor `b` is read. They are NaN unless P is clearly positive definite."""
    P: Any = problem.P
    root = cholesky(P.to_array())
    cancellation = largest_entry(P.diagonal() / jnp.diagonal(root) ** 2)
    root = jnp.where(cancellation < float(jnp.finfo(root.dtype).eps) ** -0.8, root, jnp.nan)
    Gt = divide(root, whole(problem.A).to_columns().transpose.array)
    rows = lax.rsqrt(or_one(jnp.sum(Gt * Gt, 0)))
    Gt = Gt * rows[None]
    return LeastDistance(root, Gt, rows, Gt.T @ Gt)
