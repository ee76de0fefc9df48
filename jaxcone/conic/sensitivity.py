"""The derivatives of a cone program's solution. Every problem that is a cone program gets its own from here."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcone.backend.batching import per_instance
from jaxcone.backend.choice import is_likely_native
from jaxcone.cones.pair import Pair
from jaxcone.conic.equilibration import equilibrate
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.program import Program
from jaxcone.conic.standard_form import StandardForm
from jaxcone.core.graft import Push, with_rule
from jaxcone.core.implicit import Solver, implicit
from jaxcone.core.numerics import dot, finite_or_zero
from jaxcone.core.pytrees import PyTree, record, static, zero_unless
from jaxcone.linalg.scaled import ScaledSparse
from jaxcone.linalg.switched import unswitched

Answer = tuple[Array, PyTree, PyTree, Array]


class Jacobian(Protocol):
    """The factored derivative of the dual residual, the primal residual and complementarity in (x, s, y)."""

    def solve(self, side: Point, /) -> Point:
        """The change of the point that changes the three residuals by `side`."""

    def solve_transposed(self, side: Point, /) -> Point:
        """The transpose of `solve`."""


Linearize = Callable[[ConicProblem, Pair], Jacobian]
"""The linear solver: it factors the Jacobian of an equilibrated problem at a complementary pair."""


@record
class _Unfactored:
    """A `Jacobian` that is factored anew for each solve.

    Its factors then never leave the compiled function, so native code may have them in its own shape. A gradient takes
    one solve, and the solves of one instance's Jacobian under `vmap` still share a factorisation.
    """

    linearize: Linearize = static()
    problem: ConicProblem
    pair: Pair

    def solve(self, side: Point) -> Point:
        return jax.jit(self.linearize)(self.problem, self.pair).solve(side)

    def solve_transposed(self, side: Point) -> Point:
        return jax.jit(self.linearize)(self.problem, self.pair).solve_transposed(side)


class Factored(NamedTuple):
    """The Jacobian of a rescaled problem, what multiplied its objective, and what takes its points to the caller's."""

    jacobian: Jacobian
    weight: Array
    factors: Point

    def solve(self, side: Point) -> Point:
        """The change of the caller's point, for a side in these units."""
        return self.jacobian.solve(side).times(self.factors)

    def solve_transposed(self, side: Point) -> Point:
        """The transpose of `solve`."""
        return self.jacobian.solve_transposed(side.times(self.factors))


Differentiator = Callable[[ConicProblem, Point, Array], Factored]
"""Factors the Jacobian of each instance at its solution, given whether that is usable."""


@cache
def _postponed(linearize: Linearize) -> Linearize:
    return lambda problem, pair: _Unfactored(linearize, problem, pair)


def by_equilibrating(linearize: Linearize) -> Differentiator:
    """The general `Differentiator`, which equilibrates each instance."""

    def factor(problem: ConicProblem, root: Point, ok: Array) -> Factored:
        is_late = isinstance(unswitched(problem.A, problem.b)[0], ScaledSparse) and is_likely_native()
        return per_instance(factored_at, Partial(_postponed(linearize) if is_late else linearize), problem, root, ok)

    return factor


def differentiable(
    how: Differentiator, program: Program, point: tuple[Array, PyTree, PyTree], ok: Array, smoothing: Array | None
) -> Answer:
    """What to graft on to the solution of a `checked` program: its values matter only where `ok`."""
    form = StandardForm.of(program, jnp.zeros((), program.c.dtype), shared=True)
    problem = dataclasses.replace(form.problem, P=None, A=None, smoothing=smoothing)  # type: ignore[arg-type]
    # A failed instance is linearised on zeros. Masking its derivative afterwards would leave 0·NaN in shared data.
    problem, root = zero_unless(ok, (problem, form.flatten(*lax.stop_gradient(point))))
    # The matrices need only be finite. That leaves them shared, so that a batch sums their gradients by products.
    P, A = jax.tree.map(_finite, (form.problem.P, form.problem.A))
    problem = dataclasses.replace(problem, P=P, A=A)
    factored = how(*lax.stop_gradient((problem, root)), ok)
    root = implicit(root, _residual, (problem, factored), _solvers)
    value = _objective(problem, root)
    if smoothing is None:
        value = with_rule(value, _envelope, problem, root)
    root, value = zero_unless(ok, (root, value))
    return *form.unflatten(root), -value if program.maximize else value


def _finite(leaf: Array) -> Array:
    return finite_or_zero(leaf, True) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


def _objective(problem: ConicProblem, point: Point) -> Array:
    return dot(problem.c + problem.curvature(point.x) / 2, point.x) + problem.offset


def _envelope(_: Array, push: Push) -> Array:
    """The optimal value moves as the Lagrangian does with the solution held still, which needs no linear solve."""
    x, s, y = point = push.arguments[1]

    def lagrangian(problem: ConicProblem, _: Point) -> Array:
        # A cone with arrays of its own moves with them, and takes its slack along.
        slack = problem.blocks.each(lambda cone, a, b: cone.project(a - b) if jax.tree.leaves(cone) else 0 * a, s, y)
        return _objective(problem, point) + dot(problem.A.apply(x) + (slack - problem.b), y)

    return push(lagrangian)


def _residual(parameters: tuple[ConicProblem, Factored], point: Point) -> Point:
    """The optimality conditions, in the units of the problem that was factored."""
    (problem, (_, weight, factors)), (x, s, y) = parameters, point
    smoothing = None if problem.smoothing is None else weight * problem.smoothing
    return Point(
        weight * factors.x * (problem.A.adjoint(y) + problem.c + problem.curvature(x)),
        (problem.A.apply(x) + s - problem.b) / factors.s,
        problem.blocks.complementarity(s / factors.s, y / factors.y, smoothing),
    )


def factored_at(linearize: Linearize, problem: ConicProblem, root: Point, ok: Array) -> Factored:
    """For one instance."""
    scaled = equilibrate(zero_unless(ok, problem))
    _, s, y = scaled.adopt(root)
    pair = Pair.of(problem.blocks, s, y, scaled.problem.smoothing)
    return Factored(linearize(scaled.problem, pair), scaled.weight, scaled.factors)


def _solvers(parameters: tuple[ConicProblem, Factored], _: Point) -> tuple[Solver, Solver]:
    factored = parameters[1]
    run = partial(per_instance, two_shapes=isinstance(factored.jacobian, _Unfactored))
    return partial(run, Factored.solve, factored), partial(run, Factored.solve_transposed, factored)
