"""A program without its equalities, in coordinates where every other system is diagonal. It needs only P and A.

With x = E⁺e + Tw for the equalities Ex = e, and the other rows rescaled, the program becomes

    minimise ½wᵀΛw + gᵀw  with  h − Gw in the cone,      Λ diagonal and GᵀG = I − Λ.

So Λ + ρGᵀG is diagonal for every ρ, and a batch that shares P and A needs only products with G.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.hints import thin_qr
from jaxcone.cones.blocks import Blocks
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.numerics import cholesky, divide, or_one
from jaxcone.core.pytrees import record, static
from jaxcone.linalg.switched import switched_off, whole

REDUNDANT = 4
"""How many equalities may follow from the others. Shapes are static, so each gets a spare coordinate."""


class ReducedShape(NamedTuple):
    """Where the equalities begin among the rows and their number, the cones of the others, and the length of w."""

    start: int
    equalities: int
    cones: Blocks
    free: int

    @classmethod
    def of(cls, blocks: Blocks, unknowns: int) -> "ReducedShape":
        """Equal cones share a block, so the equalities lie together."""
        cones = blocks.bare.inner
        first = next((i for i, cone in enumerate(blocks.cones) if not cone.has_interior), 0)
        count = blocks.size - cones.size
        return cls(
            Blocks(blocks.blocks[:first]).size, count, cones, min(max(unknowns - count, 0) + REDUNDANT, unknowns)
        )

    def held(self, curved: bool) -> int:
        """How many rows a face may have. No more inequalities than `free` are independent, but an LP has more tight."""
        few = curved and self.cones.is_polyhedral and self.cones.size > 1.5 * self.free
        return self.free if few else self.cones.size

    def split(self, v: Array) -> tuple[Array, Array]:
        """The equalities and the other rows, along the last axis."""
        before, equalities, behind = jnp.split(v, [self.start, self.start + self.equalities], -1)
        return equalities, jnp.concatenate([before, behind], -1)

    def join(self, equalities: Array, others: Array) -> Array:
        """The inverse of `split`."""
        return jnp.concatenate([others[: self.start], equalities, others[self.start :]])


@record
class Reduction:
    """The matrices of the reduced program.

    Attributes:
        held: as from `ReducedShape.held`.
        inverse: E⁺.
        rows: what multiplies each row of a cone.
        curvature: the diagonal of Λ.
        gram: GΛ⁻¹Gᵀ with Λ `regularized`, if all the cones are inequalities.
    """

    sizes: ReducedShape = static()
    held: int = static()
    inverse: Array
    T: Array
    rows: Array
    curvature: Array
    G: Array
    gram: Array | None

    def vectors(self, problem: ConicProblem) -> tuple[Array, Array]:
        """The vectors g and h. A row that is off gets an h that nothing reaches."""
        A, off, c, (e, b) = whole(problem.A), switched_off(problem.A), problem.c, self.sizes.split(problem.b)
        if self.sizes.equalities:
            x = self.inverse @ e
            c, b = c + problem.curvature(x), b - self.sizes.split(A.apply(x))[1]
        far = float(jnp.finfo(b.dtype).max) ** 0.75
        off, centre = self.sizes.split(off)[1], self.sizes.split(problem.b)[1]
        return c @ self.T, jnp.where(off, far * centre, jnp.minimum(self.rows * b, far))

    def restore(self, problem: ConicProblem, w: Array, s: Array, y: Array) -> Point:
        """The point of the whole program that a reduced one stands for."""
        (e, b), off = self.sizes.split(problem.b), self.sizes.split(switched_off(problem.A))[1]
        x, s, y = self.T @ w, jnp.where(off, b, s / self.rows), self.rows * y
        if not self.sizes.equalities:
            return Point(x, s, y)
        x, zeros = x + self.inverse @ e, jnp.zeros_like(e)
        slope = problem.curvature(x) + problem.c + problem.A.adjoint(self.sizes.join(zeros, y))
        return Point(x, self.sizes.join(zeros, s), self.sizes.join(-slope @ self.inverse, y))


def regularized(curvature: Array) -> Array:
    """Λ, raised where it is too flat to divide by."""
    return jnp.maximum(curvature, float(jnp.finfo(curvature.dtype).eps) ** 0.4)


def reduction_of(problem: ConicProblem) -> Reduction:
    """The reduction of `problem`, for which it reads neither `c` nor `b`."""
    given: Any = problem.P
    At, n = whole(problem.A).to_columns().transpose.array, len(problem.c)
    sizes, P = ReducedShape.of(problem.blocks, n), jnp.zeros((n, n), At.dtype) if given is None else given.to_array()
    rows = 1 / or_one(problem.blocks.largest(jnp.max(jnp.abs(At), 0)))
    columns = 1 / or_one(jnp.max(jnp.abs(At) * rows[None], 1))
    (Et, Ct), (on_equalities, rows) = sizes.split(columns[:, None] * At * rows[None]), sizes.split(rows)
    inverse, Z = _null_space(Et, sizes.free)
    Gt, Z = Z.T @ Ct, columns[:, None] * Z
    P = Z.T @ P @ Z

    # Each row gets a length of 1 in the metric of P, as far as P has one. The iteration then treats them alike.
    share = jnp.where(jnp.trace(P) > 0, 1e-2 * jnp.trace(P) / or_one(jnp.sum(Gt * Gt)), 1)
    lengths = jnp.sum(divide(_root(P + share * (Gt @ Gt.T)), Gt) ** 2, 0)
    lengths = sizes.cones.largest(lengths)
    shrink = lax.rsqrt(jnp.maximum(lengths, 1e-6 * or_one(jnp.mean(lengths))))
    Gt = Gt * shrink[None]

    whiten = divide(_root(P + Gt @ Gt.T), jnp.eye(sizes.free, dtype=P.dtype))
    curvature = jnp.zeros_like(P[0])
    if given is not None:
        curvature, frame = jnp.linalg.eigh(whiten @ P @ whiten.T)
        whiten = frame.T @ whiten
    G = (whiten @ Gt).T
    # A spare coordinate moves nothing, and gets a curvature so that it stays at 0.
    curvature = jnp.where(curvature + jnp.sum(G * G, 0) < 0.5, 1, jnp.clip(curvature, 0, 1))
    gram = (G / regularized(curvature)[None]) @ G.T if sizes.cones.is_polyhedral else None
    inverse = columns[:, None] * inverse * on_equalities[None]
    return Reduction(sizes, sizes.held(given is not None), inverse, Z @ whiten.T, rows * shrink, curvature, G, gram)


def _root(matrix: Array) -> Array:
    """Cholesky's factor of a semidefinite matrix, with a few roundings more on its diagonal."""
    diagonal, eps = jnp.diagonal(matrix), float(jnp.finfo(matrix.dtype).eps)
    return cholesky(matrix + jnp.diag(16 * eps * diagonal + eps * or_one(jnp.max(diagonal))))


def _null_space(Et: Array, free: int) -> tuple[Array, Array]:
    """E⁺, and `free` columns that are an orthonormal basis of E's null space or else zero."""
    (n, count), eps = Et.shape, float(jnp.finfo(Et.dtype).eps)
    if not count:
        return Et, jnp.eye(n, dtype=Et.dtype)
    # The rows below keep R regular where equalities are redundant. With QR they can be far smaller than √eps.
    Q, R = thin_qr(jnp.concatenate([Et, eps**0.6 * jnp.eye(count, dtype=Et.dtype)]))
    Q, Z = Q[:n], jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(n, free)))[0], Et.dtype)
    Z -= Q @ (Q.T @ Z)
    squares, frame = jnp.linalg.eigh(Z.T @ Z)
    Z = Z @ (frame * jnp.where(squares > eps**0.7, lax.rsqrt(or_one(squares)), 0)[None])
    return divide(R.T, Q.T, transposed=True).T, Z - Q @ (Q.T @ Z)
