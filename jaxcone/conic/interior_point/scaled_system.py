"""The Newton equations of one iterate, in the scaled space, where s and y are both λ."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import either
from jaxcone.cones.blocks import ProductScaling
from jaxcone.cones.interface import along
from jaxcone.conic.interior_point.iterate import Iterate
from jaxcone.conic.kkt.choice import analyse
from jaxcone.conic.kkt.interface import Kronecker, NewtonSystem, Vectors
from jaxcone.conic.kkt.refinement import refined
from jaxcone.conic.problem import ConicProblem
from jaxcone.core.numerics import dot, largest_entry
from jaxcone.core.pytrees import record


@record
class InteriorScaling:
    """The `RowScaling` of an interior point: each cone's own, and one weight on the equalities."""

    cones: ProductScaling
    weight: Array

    def _weighted(self, v: Array) -> Array:
        blocks = self.cones.blocks
        return v * along(jnp.where(blocks.equalities, self.weight, 1), v) if blocks.has_equalities else v

    def apply(self, v: Array) -> Array:
        """A change of the primal rows, in the scaled space."""
        return self._weighted(self.cones.apply(v))

    def transpose(self, v: Array) -> Array:
        """The change of y that a scaled `v` stands for."""
        return self.cones.transpose(self._weighted(v))

    def of_block(self, index: int) -> "InteriorScaling":
        return InteriorScaling(self.cones.of_block(index), self.weight)

    def congruence(self) -> Array:
        return self.cones.parts[0].factor

    def kronecker(self) -> Kronecker:
        G = self.congruence()
        W = dot(G.mT, G)
        return [(W, W)]

    def inverse(self, floor: Array) -> tuple["InteriorScaling", Array]:
        """T⁻ᵀ and 1, for semidefinite cones. Inside the cone T is regular, and needs no `floor`."""
        cones = ProductScaling(self.cones.blocks, tuple(part.inverse() for part in self.cones.parts))
        return InteriorScaling(cones, self.weight), jnp.ones_like(floor)


class ScaledSystem:
    """The system at an iterate, scaled and factored. If it is to `refine`, each solve takes up to `passes` passes."""

    def __init__(self, problem: ConicProblem, now: Iterate, refine: Array, passes: int) -> None:
        self._blocks, self._solver, self._refine, self._passes = problem.blocks, analyse(problem), refine, passes
        self.cones = problem.blocks.scaling(now.s, now.y)
        weight = self._solver.equality_weight(now.s.dtype, refine & self._blocks.has_equalities)
        # Redundant equalities may conflict by the rounding of their data, which a loose tolerance must not see.
        weight = jnp.minimum(weight, 1 / jnp.minimum(problem.tol, 1e-4))
        self.rows = InteriorScaling(self.cones, weight)
        D = self.conic(jnp.ones_like(now.s)) if self._blocks.has_equalities else None
        balance = 0.0 if now.balance is None else jnp.where(refine, now.balance, 0)
        self._system = NewtonSystem(problem.P, problem.A, self.rows, D, weight, balance)
        self._factors = self._solver.factor(self._system, refine)
        least = jnp.minimum(largest_entry(now.rx), largest_entry(now.ry) if self._blocks.has_equalities else jnp.inf)
        self._allowed = None if self._solver.forcing is None else self._solver.forcing * least
        self.point, self._pair = self.cones.point, (now.s, now.y)

    def conic(self, v: Array) -> Array:
        """`v` with zeros for the equalities."""
        return jnp.where(self._blocks.equalities, 0, v) if self._blocks.has_equalities else v

    def slack(self, from_rows: Array, scaled: Array) -> Array:
        """ds, from the primal equations or from its `scaled` value where their error could take s out of the cone."""
        if self._solver.inexact_rows is None:
            return self.conic(from_rows)
        return jnp.where(self._solver.inexact_rows, self.cones.unscale(*self._pair, scaled), self.conic(from_rows))

    def solve(self, f: Array, g: Array) -> Vectors:
        """The solution (u, v) for the right-hand side (f, g), or the stacks of them for a stack of those."""
        passes, is_stack = 1 + self._solver.effort * self._passes, f.ndim > 1

        def quick(rhs: Vectors) -> Vectors:
            return self._factors.back_substitute(*rhs, stably=False)

        def exact(rhs: Vectors) -> Vectors:
            return refined(self._system, self._factors, rhs, passes, allowed=self._allowed)[0]

        if not is_stack:
            return either(self._refine, lambda: exact((f, g)), lambda: quick((f, g)))
        return either(self._refine, lambda: lax.map(exact, (f, g)), lambda: jax.vmap(quick)((f, g)))
