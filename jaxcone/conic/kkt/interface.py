"""The linear system of a Newton step on the optimality conditions, and what a solver of it provides.

    P u + Bᵀv = f
    B u − D v = g,      B = TA

T scales the rows, a cone at a time. D is diagonal, between 0 and 1. Where it is below 1 the row holds with little or no
slack, as an equality does, and T has multiplied it by a large weight. What is factored is a regularised system, with 1
for all of D and a little added to P. Iterative refinement against the true system removes what that and rounding left.
"""

import abc
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.loops import while_loop
from jaxcone.core.numerics import largest_entry
from jaxcone.linalg.operator import Matrix, SymmetricMatrix

Sides = tuple[Array, Array]
"""(f, g), or the (u, v) that solves for them."""


class RowScaling(Protocol):
    """T, as a pytree. It acts along the last axis, and carries along any before it."""

    def apply(self, v: Array, /) -> Array:
        """Tv."""

    def transpose(self, v: Array, /) -> Array:
        """Tᵀv."""

    def of_block(self, index: int, /) -> "RowScaling":
        """T on the coordinates of one block of cones."""


class NewtonSystem(NamedTuple):
    """The system.

    Attributes:
        D: None if it is all 1.
        weight: what T multiplies an equality by.
        lean: for a solver that `leans`, how far to spare the second equation at the cost of the first, from 0 to 1.
    """

    P: SymmetricMatrix | None
    A: Matrix
    T: RowScaling
    D: Array | None
    weight: Array
    lean: Any = None


class Refinement(NamedTuple):
    """The best (u, v) so far, the last residual (f, g), the size of the best residual, and the passes left."""

    u: Array
    v: Array
    f: Array
    g: Array
    error: Array
    passes: Array


class Factors(abc.ABC):
    """A factored system, as a pytree.

    Attributes:
        D, weight: those of the system.
        added: what the regularisation added to the diagonal of P, where it was factored for a solution's boundary.
        loosened: what it added to the 1 in the place of D, or None for nothing.
    """

    D: Array | None
    weight: Array
    added: Any
    loosened: Any = None

    @abc.abstractmethod
    def products(self, u: Array, v: Array) -> Sides:
        """Pu + Bᵀv, and Bu."""

    @abc.abstractmethod
    def estimate(self, *sides: Sides) -> list[Sides]:
        """The regularised system's (u, v) for each (f, g)."""

    def refine(self, f: Array, g: Array, passes: int) -> Refinement:
        """Solve the true system, in at most `passes` passes and for as long as each halves the residual."""
        enough = float(jnp.finfo(f.dtype).eps) ** 0.75 * largest_entry(f, g / self.weight)

        def improve(old: Refinement) -> Refinement:
            ((du, dv),) = self.estimate((old.f, old.g))
            u, v = old.u + du, old.v + dv
            top, bottom = self.products(u, v)
            # A row that is not regularised is left with rounding alone, which another pass could only stir.
            right = jnp.zeros_like(g) if self.D is None else jnp.where(self.D < 1, g - (bottom - self.D * v), 0)
            error = largest_entry(f - top, right / self.weight)
            better = error < old.error
            u, v = jnp.where(better, u, old.u), jnp.where(better, v, old.v)
            passes = jnp.where((error < old.error / 2) & (error > enough), old.passes - 1, 0)
            return Refinement(u, v, f - top, right, jnp.where(better, error, old.error), passes)

        unsolved = jnp.full_like(enough, jnp.inf)
        first = Refinement(jnp.zeros_like(f), jnp.zeros_like(g), f, g, unsolved, jnp.int32(passes))
        return while_loop(lambda now: now.passes > 0, improve, first)


class LinearSolver(abc.ABC):
    """One way to solve the systems of a program. It holds what was analysed while tracing, and no traced value.

    An interior point starts with quick solves, and turns `careful` once they are too inexact.
    """

    inexact_rows: np.ndarray | None = None
    """The rows of cones whose equation a solve meets only as well as the others, if any. The rest hold to rounding."""

    leans = False
    """Whether a careful solve can move its error from one equation to the other."""

    @abc.abstractmethod
    def equality_weight(self, dtype: Any, careful: Array) -> Array:
        """The weight that an equality can bear in `factor`. Its regularisation is 1/weight²."""

    @abc.abstractmethod
    def factor(self, system: NewtonSystem, careful: Any) -> Factors:
        """Factor a system from inside the cone."""

    @abc.abstractmethod
    def solve(self, factors: Any, careful: Any, passes: int, *sides: Sides) -> list[Sides]:
        """(u, v) for each (f, g), from what `factor` returned, with at most `passes` passes of refinement."""

    @abc.abstractmethod
    def boundary_weight(self, dtype: Any) -> Array:
        """The weight that a tight row can bear in `factor_on_boundary`."""

    @abc.abstractmethod
    def factor_on_boundary(self, system: NewtonSystem) -> Factors:
        """Factor a system at or near a solution, where it may be singular, as accurately as this solver can."""
