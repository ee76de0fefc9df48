"""The optimality conditions, linearised at a complementary pair s, y.

    P dx + Aᵀdy = f
    A dx + ds   = g
    total·((1 − share)·ds + share·dy) = h,      entrywise in the pair's frame

On a symmetric cone the last equation is y∘ds + s∘dy = h. It holds on the boundary of the cone too, where a
Nesterov-Todd scaling does not exist. Derivatives solve this system, and so does Newton's method from a warm start.
"""

import abc

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import along
from jaxcone.cones.pair import Pair
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.compiler import largest_entry
from jaxcone.core.pytrees import record
from jaxcone.core.transforms.loops import only_if, repeat
from jaxcone.kkt.choice import analyse
from jaxcone.kkt.interface import Factors, NewtonSystem, Sides
from jaxcone.linalg.operator import Matrix

_PASSES = 12


@record
class FrameScaling:
    """The `RowScaling` that turns to a pair's frame and weights each coordinate there."""

    pair: Pair
    weights: Array

    def apply(self, v: Array) -> Array:
        return self.pair.into_frame(v) * along(self.weights, v)

    def transpose(self, v: Array) -> Array:
        return self.pair.out_of_frame(along(self.weights, v) * v)

    def of_block(self, index: int) -> "FrameScaling":
        return FrameScaling(self.pair.of_block(index), self.pair.blocks.coordinates(self.weights)[index].ravel())


class Homogeneous(abc.ABC):
    """A `Jacobian`, from a solver of the symmetric system that h = 0 leaves."""

    A: Matrix

    @abc.abstractmethod
    def solve_homogeneous(self, f: Array, g: Array) -> Point:
        """(dx, ds, dy) for h = 0."""

    @abc.abstractmethod
    def divide(self, v: Array) -> Array:
        """The change of both s and y that changes their complementarity by `v`."""

    def solve(self, side: Point) -> Point:
        """(dx, ds, dy) for (f, g, h)."""
        f, g, h = side
        both = self.divide(h)
        dx, ds, dy = self.solve_homogeneous(f - self.A.adjoint(both), g - both)
        return Point(dx, ds + both, dy + both)

    def solve_transposed(self, side: Point) -> Point:
        """The transpose of `solve`."""
        p, slack, q = self.solve_homogeneous(side.x - self.A.adjoint(side.s), side.y)
        return Point(p, q + side.s, self.divide(slack - q))


@record
class Linearization(Homogeneous):
    """The factored system. Where it has no solution, its solves drop the part of the right-hand side to blame."""

    A: Matrix
    scaling: FrameScaling
    factors: Factors

    def solve_homogeneous(self, f: Array, g: Array) -> Point:
        scaled = self.scaling.apply(g)
        found = self.factors.refine(f, scaled, _PASSES)
        singular = found.error > float(jnp.finfo(f.dtype).eps) ** 0.4 * largest_entry(f, scaled / self.factors.weight)
        u, v = only_if(singular, lambda _: self._least_squares(f, scaled), (found.u, found.v))
        return Point(u, g - self.A.apply(u), self.scaling.transpose(v))

    def _least_squares(self, f: Array, g: Array) -> Sides:
        """For a right-hand side that no solution meets, where the regularised one is huge along the null space."""
        factors = self.factors
        on_rows = (self.scaling.weights / factors.weight) ** 2 + (0 if factors.loosened is None else factors.loosened)

        def consistent(sides: Sides) -> Sides:
            # What the regularisation takes up is the part that the true system cannot.
            ((u, v),) = factors.estimate(sides)
            return sides[0] - factors.added * u, sides[1] + on_rows * v

        f, g = repeat(_PASSES, consistent, (f, g))
        return factors.refine(f, g, _PASSES)[:2]

    def divide(self, v: Array) -> Array:
        return self.scaling.pair.divide(v)


def _system(problem: ConicProblem, pair: Pair, weight: Array) -> tuple[FrameScaling, NewtonSystem]:
    # A tight row has no share of slack. Regularised, it has a little.
    regularized = pair.share + (1 - pair.share) / weight**2
    scaling = FrameScaling(pair, jnp.sqrt(jnp.maximum(1 - pair.share, 0) / regularized))
    return scaling, NewtonSystem(problem.P, problem.A, scaling, pair.share / regularized, weight, 0.0)


def linearize(problem: ConicProblem, pair: Pair) -> Linearization:
    """Factor the system of an equilibrated problem."""
    solver = analyse(problem)
    scaling, system = _system(problem, pair, solver.boundary_weight(pair.s.dtype))
    return Linearization(problem.A, scaling, solver.factor_on_boundary(system))


def quick_step(problem: ConicProblem, pair: Pair, f: Array, g: Array) -> Point:
    """(dx, ds, dy) for h = 0 to half the digits, at the cost of a step of the interior point. It may be NaN."""
    solver = analyse(problem)
    scaling, system = _system(problem, pair, jnp.asarray(float(jnp.finfo(f.dtype).eps) ** -0.25, f.dtype))
    ((u, v),) = solver.solve(solver.factor(system, False), False, 1, (f, scaling.apply(g)))
    return Point(u, g - problem.A.apply(u), scaling.transpose(v))
