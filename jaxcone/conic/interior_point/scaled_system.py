"""The Newton equations of one iterate, in the scaled space, where s and y are both λ."""

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.blocks import ProductScaling
from jaxcone.cones.interface import along
from jaxcone.conic.interior_point.iterate import Iterate
from jaxcone.conic.kkt.choice import analyse
from jaxcone.conic.kkt.interface import NewtonSystem, Sides
from jaxcone.conic.problem import ConicProblem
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


class ScaledSystem:
    """Scale the system at an iterate, and factor it. A `careful` one refines each solve up to `passes` times."""

    def __init__(self, problem: ConicProblem, now: Iterate, careful: Array, passes: int) -> None:
        _, s, y = now.point
        self._blocks, self._solver, self.careful, self._passes = problem.blocks, analyse(problem), careful, passes
        self.cones = problem.blocks.scaling(s, y)
        weight = self._solver.equality_weight(s.dtype, careful & self._blocks.has_equalities)
        self.rows = InteriorScaling(self.cones, weight)
        D = self.conic(jnp.ones_like(s)) if self._blocks.has_equalities else None
        self._factors = self._solver.factor(NewtonSystem(problem.P, problem.A, self.rows, D, weight, now.lean), careful)
        self.point, self._pair = self.cones.point, (s, y)

    def conic(self, v: Array) -> Array:
        """`v` without its equalities."""
        return jnp.where(self._blocks.equalities, 0, v) if self._blocks.has_equalities else v

    def slack(self, from_rows: Array, scaled: Array) -> Array:
        """ds, from the primal equations or from its `scaled` value where their error could take s out of the cone."""
        if self._solver.inexact_rows is None:
            return self.conic(from_rows)
        return jnp.where(self._solver.inexact_rows, self.cones.unscale(*self._pair, scaled), self.conic(from_rows))

    def solve(self, *sides: Sides) -> list[Sides]:
        """(u, v) for each (f, g)."""
        return self._solver.solve(self._factors, self.careful, self._passes, *sides)
