"""Newton systems of a sparse program whose large cones fill the matrix P + BᵀB, which is then factored as a dense one.

B itself is formed only for the rows of other cones, and once Cholesky's method has run out of digits.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import either, only_if
from jaxcone.cones.blocks import Blocks
from jaxcone.conic.kkt.assembly import Coupled, by_block, form_of
from jaxcone.conic.kkt.dense import DenseSolver, qr_factors
from jaxcone.conic.kkt.interface import LinearSolver, NewtonSystem, RowScaling, Vectors
from jaxcone.conic.kkt.schur import SchurComplement
from jaxcone.conic.kkt.support import OccupiedRows
from jaxcone.core.numerics import cholesky, divide, dot
from jaxcone.core.pytrees import all_finite, record, static
from jaxcone.linalg.dense import semidefinite_root
from jaxcone.linalg.krylov import probe
from jaxcone.linalg.scaled import ScaledSparse
from jaxcone.linalg.sparse import Pattern
from jaxcone.linalg.terms import add_at

_LARGEST_QR = 2**22
"""The most entries of a B that is formed whole."""

_CLOSE = 0.05
"""The relative error up to which Cholesky's factor serves a stable solve."""


@record
class NormalFactors:
    """The `Factors` that are a lower triangular `root` of P + BᵀB, with `added` on the diagonal of P."""

    solver: "NormalSolver" = static()
    system: NewtonSystem
    root: Array
    added: Array

    @property
    def scales(self) -> Array:
        return 1 / jnp.linalg.norm(self.root, axis=1)

    def _forward(self, u: Array) -> Array:
        """Bu."""
        rows = self.solver.by_block(self.system.T, self.system.A.apply(u))
        return jnp.concatenate([support.apply(T, part) for support, T, part in rows])

    def _backward(self, v: Array) -> Array:
        """Bᵀv."""
        rows = self.solver.by_block(self.system.T, v)
        return self.system.A.adjoint(jnp.concatenate([support.transpose(T, part) for support, T, part in rows]))

    def products(self, u: Array, v: Array) -> Vectors:
        P, top = self.system.P, self._backward(v)
        return top if P is None else top + P.apply(u), self._forward(u)

    def back_substitute(self, f: Array, g: Array, *, stably: bool = True) -> Vectors:
        # The later passes of refinement have nothing in g, unless there are equalities.
        f = either(stably and jnp.all(g == 0), lambda: f, lambda: f + self._backward(g))
        u = divide(self.root, divide(self.root, f), transposed=True)
        return u, self._forward(u) - g

    def residual_weights(self) -> Array:
        D, weight = self.system.D, self.system.weight
        return jnp.zeros(self.system.A.shape[0], weight.dtype) if D is None else jnp.where(D < 1, 1 / weight, 0)

    def regularization(self) -> tuple[Array, float]:
        return self.added, 0.0


def _misfit(system: NewtonSystem, root: Array, diagonal: Array) -> Array:
    """The relative error of the curvature that `root` gives to P + BᵀB, in a direction where that is small."""
    P, A, T, *_ = system
    half = divide(root, jnp.sqrt(diagonal) * probe(len(root), 0, root.dtype))
    u = divide(root, half, transposed=True)
    curvature = jnp.sum(T.apply(A.apply(u)) ** 2) + (0 if P is None else u @ P.apply(u))
    return jnp.abs(curvature / (half @ half) - 1)


class NormalSolver(LinearSolver):
    """The solver of one pattern. Where Cholesky's root is too inexact to refine with, a QR of B replaces it if B fits.

    Attributes:
        complements: the Schur complement of each block of large cones, by its index.
        formed_rows: how many rows the other blocks have.
        is_accurate: whether it suits the program. Equalities need weights that only a QR can bear.
    """

    forcing = 1e-3

    def __init__(self, blocks: Blocks, A: Pattern) -> None:
        (m, n), (self._ends, self._spans, self._parts) = A.shape, by_block(blocks, A)
        self.complements = {
            index: SchurComplement(block, part)
            for index, (block, part) in enumerate(zip(blocks.blocks, self._parts, strict=True))
            if form_of(block) is Coupled
        }
        self._supports = list(map(OccupiedRows, blocks.blocks, self._parts))
        self.formed_rows = m - sum(self._parts[index].shape[0] for index in self.complements)
        self.schur_cost = sum(schur.cost for schur in self.complements.values())
        self.largest_clique = max((schur.width for schur in self.complements.values()), default=0)
        self.unknowns, self._takes_qr = n, (m + n) * n <= _LARGEST_QR
        self.is_accurate = self._takes_qr or not blocks.has_equalities

    def by_block(self, T: RowScaling, v: Array) -> list[tuple[OccupiedRows, RowScaling, Array]]:
        """Each block's support and scaling, and its part of `v`."""
        parts = jnp.split(v, self._ends[1:-1].tolist())
        return [(self._supports[index], T.of_block(index), part) for index, part in enumerate(parts)]

    def equality_weight(self, dtype: Any, stably: Array) -> Array:
        return DenseSolver().equality_weight(dtype, stably)

    def boundary_weight(self, dtype: Any) -> Array:
        if self._takes_qr:
            return DenseSolver().boundary_weight(dtype)
        return jnp.asarray(float(jnp.finfo(dtype).eps) ** -0.25, dtype)

    def factor(self, system: Any, stably: Any) -> NormalFactors:
        eps, matrix = float(jnp.finfo(system.weight.dtype).eps), self._lower_triangle(system)
        added = 4 * eps * jnp.diagonal(matrix) + eps**0.75
        root = cholesky(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + added[None], matrix))

        def by_qr(_: Any) -> tuple[Array, Array]:
            P, A, T, D, *_ = system
            R, _, added = qr_factors(None if P is None else P.to_array(), T.apply(A.to_array().T), D)
            return R.T, added

        def shifted(_: Any) -> tuple[Array, Array]:
            return semidefinite_root(jnp.tril(matrix) + jnp.tril(matrix, -1).T, added)[::-1]

        found = only_if(jnp.isnan(root[-1, -1]) & all_finite(added), shifted, (root, added))

        def checked(old: tuple[Array, Array]) -> tuple[Array, Array]:
            return only_if(_misfit(system, old[0], jnp.diagonal(matrix)) > _CLOSE, by_qr, old)

        return NormalFactors(self, system, *(only_if(stably, checked, found) if self._takes_qr else found))

    def factor_on_boundary(self, system: NewtonSystem) -> Any:
        return DenseSolver().factor_on_boundary(system) if self._takes_qr else self.factor(system, True)

    def _lower_triangle(self, system: Any) -> Array:
        """P + BᵀB, of which only the lower triangle is right."""
        (P, A, T, *_), n = system, system.A.shape[1]
        matrix, formed = jnp.zeros(n * n, A.values.dtype), []
        for index, part in enumerate(self._parts):
            values = A.values[slice(*self._spans[index : index + 2])]
            scales = A.rows[slice(*self._ends[index : index + 2])]
            if index in self.complements:
                i, j = self.complements[index].pairs
                matrix = add_at(matrix, i * n + j, self.complements[index].entries(values, scales, T.of_block(index)))
            else:
                formed.append(T.of_block(index).apply(ScaledSparse(part, values, scales, A.columns).to_array().T))
        matrix = A.columns[:, None] * matrix.reshape(n, n) * A.columns[None]
        matrix = sum((dot(Bt, Bt.T) for Bt in formed), matrix)
        return matrix if P is None else matrix + P.to_array()
