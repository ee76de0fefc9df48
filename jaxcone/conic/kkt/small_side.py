"""Newton systems whose unknowns are mostly the entries of a semidefinite matrix, solved in the size of the other rows.

In the terms of `held.py`, the cone's rows give Tz − v = g, and its unknowns δz + Tᵀv + Eᵀw = Nᵀf, where w is the change
of the coupled rows' duals. The cone's scaling has an inverse in closed form: RᵀR = (TᵀT + δ)⁻¹, with θ = RTᵀ diagonal.
So with h = R(Nᵀf − Eᵀw),

    z = Rᵀ(h + θg),      v = θh − (1 − θ²)g.

That leaves the coupled rows with the Schur complement S = I + T·ERᵀREᵀ·Tᵀ in the place of I. Divided by Cholesky's
factor of S, they and the other kept rows make an ordinary dense system in the free unknowns.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.hints import thin_qr
from jaxcone.backend.loops import either
from jaxcone.conic.kkt.assembly import by_block
from jaxcone.conic.kkt.dense import DenseSolver
from jaxcone.conic.kkt.held import Held, Substitution, places
from jaxcone.conic.kkt.interface import Factors, LinearSolver, NewtonSystem, RowScaling, Vectors
from jaxcone.conic.kkt.schur import SchurComplement
from jaxcone.core.numerics import divide
from jaxcone.core.pytrees import record, settings, static
from jaxcone.linalg.dense import Columns, Dense, semidefinite_root
from jaxcone.linalg.sparse import Pattern, Sparse
from jaxcone.linalg.terms import Lookup, add_at

_LARGEST_QR = 2**22
"""The most entries of a matrix whose QR gives the factor of S."""

_NOISE = 64
"""How many roundings of the diagonal of S are added to it at a solution."""


@settings
class _AlreadyScaled:
    """The `RowScaling` of rows that have been scaled already."""

    def apply(self, v: Array) -> Array:
        return v

    transpose = apply


@record
class SmallSideFactors:
    """The `Factors` of a system without its held unknowns.

    Attributes:
        N, Et: as from `Substitution`.
        inverses: R and θ, for each block that holds unknowns.
        root: Cholesky's factor of S.
        rest: the factors of the system in the free unknowns, if there are any.
        floor, loosened: δ, and what was added to the diagonal of S.
    """

    solver: "SmallSideSolver" = static()
    system: NewtonSystem
    N: Sparse
    Et: Sparse
    inverses: list[tuple[RowScaling, Array]]
    root: Array
    rest: Factors | None
    floor: Array
    loosened: Array

    def products(self, u: Array, v: Array) -> Vectors:
        P, A, T, *_ = self.system
        top = A.adjoint(T.transpose(v))
        return top if P is None else top + P.apply(u), T.apply(A.apply(u))

    def back_substitute(self, f: Array, g: Array, *, stably: bool = True) -> Vectors:
        solver, held, T = self.solver, self.solver.held, self.system.T
        on_cones, kept = f @ self.N, Lookup.of(np.where(np.isin(held.kept, held.linked), -1, held.kept))(g)
        kept -= solver.scaled(T, solver.spread(self._in_cones(on_cones, g)[0] @ self.Et))
        kept = solver.divided(self.root, kept)
        free, kept = (
            (f[:0], -kept) if self.rest is None else self.rest.back_substitute(f[held.free], kept, stably=stably)
        )
        kept = solver.divided(self.root, kept, transposed=True)
        z, v = self._in_cones(on_cones - self.Et @ solver.scaled(T, kept, transposed=True)[held.coupled], g)
        return self.N @ z + solver.of_free(free), v + solver.of_kept(kept)

    def _in_cones(self, f: Array, g: Array) -> Vectors:
        """z and v for the right-hand side Nᵀf − Eᵀw. They are 0 outside the blocks that hold unknowns."""
        held = self.solver.held
        z, v = ([jnp.zeros_like(g[span]) for span in held.spans] for _ in range(2))
        for index, (R, theta) in zip(held.holders, self.inverses, strict=True):
            h, part = R.apply(f[held.spans[index]]), g[held.spans[index]]
            z[index], v[index] = R.transpose(h + theta * part), theta * h - (1 - theta) * (1 + theta) * part
        return jnp.concatenate(z), jnp.concatenate(v)

    def residual_weights(self) -> Array:
        _, A, T, D, weight, _ = self.system
        weights = 1 / jnp.maximum(jnp.abs(T.apply(jnp.ones(A.shape[0], weight.dtype))), 1)
        return weights if D is None else jnp.where(D < 0.5, 1 / weight, weights)

    def regularization(self) -> Vectors:
        squares = Sparse(self.N.pattern, self.N.values**2) @ jnp.ones(self.N.shape[1], self.floor.dtype)
        added = jnp.where(squares > 0, self.floor / squares, 0)
        added += 0 if self.rest is None else self.solver.of_free(self.rest.regularization()[0])
        return added, self.solver.of_kept(self.solver.spread(self.loosened))


class SmallSideSolver(LinearSolver):
    """The solver of one pattern whose unknowns are `Held`. A stable factorisation is by QR, if that is small enough."""

    effort = 2

    def __init__(self, held: Held) -> None:
        self.held, self._substitution, (m, n), count = held, Substitution(held), held.A.shape, len(held.coupled)
        self.of_free = Lookup.of(places(held.free, n))
        self.of_kept = Lookup.of(places(held.kept[: len(held.kept) - len(held.linked)], m))
        self._of_coupled = places(held.coupled, len(held.kept))
        _, spans, parts = by_block(held.blocks, self._substitution.coupling)
        self._complements = [
            (SchurComplement(held.blocks.blocks[index], parts[index]), slice(*spans[index : index + 2]))
            for index in held.holders
        ]
        self._takes_qr = m * count <= _LARGEST_QR
        sizes = [span.stop - span.start for span in held.spans]
        inexact = np.repeat([cone.has_interior and cone.axes <= 1 for cone in held.blocks.cones], sizes)
        inexact &= np.isin(np.arange(m), held.kept[held.coupled])
        self.inexact_rows = inexact if inexact.any() else None

    def equality_weight(self, dtype: Any, stably: Array) -> Array:
        return DenseSolver().equality_weight(dtype, stably)

    def boundary_weight(self, dtype: Any) -> Array:
        return jnp.asarray(float(jnp.finfo(dtype).eps) ** -0.3, dtype)

    def factor(self, system: NewtonSystem, stably: Any) -> SmallSideFactors:
        return self._factor(system, stably, 2, lambda rest: DenseSolver().factor(rest, stably))

    def factor_on_boundary(self, system: NewtonSystem) -> SmallSideFactors:
        return self._factor(system, True, _NOISE, DenseSolver().factor_on_boundary)

    def spread(self, v: Array) -> Array:
        """From the coupled rows to the kept ones, along the last axis."""
        if len(self.held.coupled) == len(self.held.kept):
            return v
        return jnp.concatenate([v, jnp.zeros((*v.shape[:-1], 1), v.dtype)], -1)[..., self._of_coupled]

    def scaled(self, T: RowScaling, v: Array, *, transposed: bool = False) -> Array:
        """T or Tᵀ on the kept rows, along the last axis. The equations of the linked rows have no scale."""
        parts, start = [], 0
        for index, span in enumerate(self.held.spans):
            if index not in self.held.holders:
                scaling, stop = T.of_block(index), start + span.stop - span.start
                parts.append((scaling.transpose if transposed else scaling.apply)(v[..., start:stop]))
                start = stop
        return jnp.concatenate([*parts, v[..., start:]], -1)

    def divided(self, root: Array, v: Array, *, transposed: bool = False) -> Array:
        """The kept rows along the last axis, of which the coupled ones are divided by `root` or its transpose."""
        if not len(root):
            return v
        quotient = divide(root, v[..., self.held.coupled].T, transposed=transposed).T
        return jnp.where(np.broadcast_to(self._of_coupled >= 0, v.shape), self.spread(quotient), v)

    def _factor(self, system: Any, stably: Any, roundings: int, factor_rest: Any) -> SmallSideFactors:
        (P, A, T, D, weight, _), held, substitution = system, self.held, self._substitution
        entries, floor = A.entries(), weight**-2
        N = substitution.inverse(entries)
        Et = substitution.coupled(entries, N)
        inverses = [T.of_block(index).inverse(floor) for index in held.holders]
        root, loosened = self._schur_root(T, Et, inverses, stably, roundings)
        rest = None
        if len(held.free):
            Bt = self.divided(root, self.scaled(T, substitution.free(entries)))
            P, D = P and Dense(self._among_free(P)), None if D is None else D[held.kept]
            rest = factor_rest(NewtonSystem(P, Columns(Dense(Bt)), _AlreadyScaled(), D, weight))  # type: ignore[arg-type]
        return SmallSideFactors(self, system, N, Et, inverses, root, rest, floor, loosened)

    def _among_free(self, P: Any) -> Array:
        """P on the free unknowns, which are all that it touches."""
        free, count = places(self.held.free, P.shape[0]), len(self.held.free)
        return Sparse(Pattern((count, count), free[P.pattern.rows], free[P.pattern.columns]), P.entries()).todense()

    def _schur_root(self, T: RowScaling, Et: Sparse, inverses: list[Any], stably: Any, roundings: int) -> Vectors:
        """A triangular factor of S, and what its diagonal needed for that: at least so many `roundings`."""
        held, count, dtype = self.held, len(self.held.coupled), Et.values.dtype
        if not count:
            return jnp.zeros((0, 0), dtype), jnp.zeros(0, dtype)
        eps, identity = float(jnp.finfo(dtype).eps), (~np.isin(held.kept[held.coupled], held.linked)).astype(dtype)

        def scaled(matrix: Array) -> Array:
            return self.scaled(T, self.spread(matrix))[:, held.coupled].T

        def by_cholesky() -> Vectors:
            S = jnp.zeros(count * count, dtype)
            for index, (schur, entries), (R, _) in zip(held.holders, self._complements, inverses, strict=True):
                (i, j), ones = schur.pairs, jnp.ones(held.spans[index].stop - held.spans[index].start, dtype)
                S = add_at(S, i * count + j, schur.entries(Et.values[entries], ones, R))
            S = S.reshape(count, count)
            S = scaled(scaled(S + jnp.tril(S, -1).T)) + jnp.diag(identity)
            sizes = jnp.sqrt(jnp.diagonal(S))
            shift, root = semidefinite_root(S / sizes[:, None] / sizes[None], jnp.full_like(sizes, roundings * eps))
            return sizes[:, None] * root, shift * sizes**2

        def by_qr() -> tuple[Array, Any]:
            E = scaled(Et.todense())
            C = [R.apply(E[:, held.spans[index]]) for index, (R, _) in zip(held.holders, inverses, strict=True)]
            shift = (10 * roundings * eps) ** 2 * sum(jnp.sum(part**2, 1) for part in C)
            return thin_qr(jnp.concatenate([*C, jnp.diag(jnp.sqrt(identity + shift))], 1).T)[1].T, shift

        return either(self._takes_qr and stably, by_qr, by_cholesky)
