"""The Jacobian of a small, strictly convex QP at an exact solution, by Cholesky's method on its active rows.

All else that it needs comes from P and A alone, and stays shared if they are. At a tie, with dependent rows or with a
singular P it leaves the instance to the general Jacobian.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxcone.backend.loops import only_if
from jaxcone.conic.kkt.least_distance import LeastDistance, least_distance
from jaxcone.conic.kkt.linearization import Homogeneous, linearize
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.sensitivity import Factored, factored_at
from jaxcone.core.pytrees import record, zero_unless
from jaxcone.linalg.operator import Matrix


@record
class _OnActiveRows(Homogeneous):
    """The solver itself. `root` is the factor of the active rows."""

    problem: ConicProblem
    point: Point
    factors: LeastDistance
    root: Array

    @property
    def A(self) -> Matrix:  # type: ignore[override]
        return self.problem.A

    def solve_homogeneous(self, f: Array, g: Array) -> Point:
        factors, active = self.factors, _active(self.problem, self.point)
        u = factors.whitened(f)
        dy = cho_solve((self.root, True), jnp.where(active, u @ factors.Gt - factors.rows * g, 0))
        dx, dy = factors.restore(-u, dy)
        return Point(dx, jnp.where(active, 0, g - self.problem.A.apply(dx)), dy)

    def divide(self, v: Array) -> Array:
        return v / jnp.where(self.problem.blocks.equalities, 1, self.point.s + self.point.y)


@record
class ActiveJacobian:
    """A `Jacobian` in the caller's units. Each solve factors it, which costs less than storing the factors would."""

    problem: ConicProblem
    point: Point
    ok: Array

    def _solved(self, quick: Callable[[Homogeneous], Point], solve: Callable[[Factored, Point], Point]) -> Point:
        def general(_: Point) -> Point:
            factored = factored_at(linearize, self.problem, self.point, self.ok)
            weight, scales = factored.weight, factored.factors
            products = scales.s * jnp.where(self.problem.blocks.equalities, 1, scales.y)
            return solve(factored, Point(weight * scales.x, 1 / scales.s, 1 / products))

        factors = least_distance(self.problem.matrices_alone())
        root, sound = _factor(self.problem, self.point, factors)
        found = quick(_OnActiveRows(self.problem, self.point, factors, root))
        return zero_unless(self.ok, only_if(self.ok & ~sound, general, found))

    def solve(self, side: Point) -> Point:
        return self._solved(lambda quick: quick.solve(side), lambda general, units: general.solve(side.times(units)))

    def solve_transposed(self, side: Point) -> Point:
        return self._solved(
            lambda quick: quick.solve_transposed(side),
            lambda general, units: general.solve_transposed(side).times(units),
        )


def _active(problem: ConicProblem, point: Point) -> Array:
    return problem.blocks.equalities | (point.y > point.s)


def _factor(problem: ConicProblem, point: Point, factors: LeastDistance) -> tuple[Array, Array]:
    P: Any = problem.P
    root, eps = factors.root_on(_active(problem, point)), float(jnp.finfo(point.x.dtype).eps)
    # A slack or a dual that is only rounding may be a tie.
    rows, sizes = factors.rows, jnp.abs(factors.whitened(problem.c)).max()
    apart = (point.s * point.y == 0) & (rows * point.s + point.y / rows > eps**0.75 * sizes)
    regular = jnp.all(jnp.diagonal(factors.root) ** 2 > eps**0.5 * P.diagonal())
    return root, regular & jnp.all((problem.blocks.equalities | apart) & (jnp.diagonal(root) ** 2 > eps**0.3))


def factor_active_rows(problem: ConicProblem, point: Point, ok: Array) -> Factored:
    """A `Differentiator`."""
    columns, rows = (jnp.ones(size, point.x.dtype) for size in problem.A.shape[::-1])
    return Factored(ActiveJacobian(problem, point, ok), columns[0], Point(columns, rows, rows))
