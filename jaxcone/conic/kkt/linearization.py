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

from jaxcone.backend.loops import only_if, repeat, while_loop
from jaxcone.cones.interface import along
from jaxcone.cones.pair import Pair
from jaxcone.conic.kkt.choice import analyse
from jaxcone.conic.kkt.interface import Factors, NewtonSystem, Sides
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.numerics import largest_entry
from jaxcone.core.pytrees import add_scaled, record
from jaxcone.linalg.operator import Matrix

_PASSES, _ROUNDS = 12, 3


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
        found = self.factors.refine(f, scaled, _PASSES)[:2]
        # However small the part of the side that no solution meets, the regularisation makes it large. So look at u, v.
        null = self._null_part(found, is_side=False)
        singular = self._size(null, False) > float(jnp.finfo(f.dtype).eps) ** 0.4 * self._size(found, False)
        u, v = only_if(singular, lambda _: self._least_squares(f, scaled), found)
        return Point(u, g - self.A.apply(u), self.scaling.transpose(v))

    def _regularization(self, solution: Sides) -> Sides:
        """What it adds to the two left-hand sides."""
        factors = self.factors
        on_rows = (self.scaling.weights / factors.weight) ** 2 + (0 if factors.loosened is None else factors.loosened)
        return factors.added * solution[0], -on_rows * solution[1]

    def _size(self, vectors: Sides, is_side: bool) -> Array:
        return largest_entry(vectors[0], vectors[1] * self.factors.weight ** (-1 if is_side else 1))

    def _null_part(self, vectors: Sides, *, is_side: bool) -> Sides:
        """A regularised solve, times the regularisation ρ, keeps that part and shrinks any other by about ρ over its
        eigenvalue. It is repeated until nothing is left, or nothing changes."""
        small = float(jnp.finfo(vectors[0].dtype).eps) ** 0.5 * self._size(vectors, is_side)

        def shrink(carry: tuple[Array, Sides]) -> tuple[Array, Sides]:
            left, old = carry
            (new,) = self.factors.estimate(old if is_side else self._regularization(old))
            new = self._regularization(new) if is_side else new
            moved = jnp.minimum(self._size(new, is_side), self._size(add_scaled(new, -1, old), is_side))
            return jnp.where(moved > small, left - 1, 0), new

        return while_loop(lambda carry: carry[0] > 0, shrink, (jnp.int32(_PASSES), vectors))[1]

    def _least_squares(self, f: Array, g: Array) -> Sides:
        """The least solution for the nearest side that has one."""

        def cleared(vectors: Sides, is_side: bool) -> Sides:
            return repeat(_ROUNDS, lambda old: add_scaled(old, -1, self._null_part(old, is_side=is_side)), vectors)

        return cleared(self.factors.refine(*cleared((f, g), True), _PASSES)[:2], False)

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
