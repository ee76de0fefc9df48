"""The derivatives of a cone program's solution. Every problem that is a cone program gets its own from here."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.core.batching import per_instance
from jaxcone.core.graft import Push, graft, with_rule
from jaxcone.core.implicit import Solver, implicit
from jaxcone.core.numerics import dot
from jaxcone.core.pytrees import PyTree, zero_unless
from jaxcone.methods.conic import ConicProblem, Point
from jaxcone.methods.interior_point.equilibration import equilibrate
from jaxcone.methods.interior_point.linearization import Linearization, Pair
from jaxcone.problems.program import Program
from jaxcone.problems.standard_form import StandardForm, checked, checked_point

Answer = tuple[Array, PyTree, PyTree, Array]


def attach_derivatives(program: Program, x: Array, s: PyTree, y: PyTree, ok: Array) -> Answer:
    """A primal-dual solution and its value, with their derivatives in the program's data, which are 0 unless `ok`."""
    program = checked(program)
    point = lax.stop_gradient(checked_point("solution", program, x, s, y))
    value = dot(program.c, point[0]) + program.offset
    if program.P is not None:
        value += dot(point[0], dot(program.P, point[0])) / 2
    return graft((*point, value), differentiable, program, point, ok, None)


def differentiable(program: Program, point: tuple[Array, PyTree, PyTree], ok: Array, smoothing: Array | None) -> Answer:
    """What to graft on to the solution of a `checked` program: its values matter only where `ok`."""
    form = StandardForm.of(program, jnp.zeros((), program.c.dtype))
    problem = dataclasses.replace(form.problem, smoothing=smoothing)
    # A failed instance is linearised on zeros. Masking its derivative afterwards would leave 0·NaN in shared data.
    pair = (problem, form.flatten(*lax.stop_gradient(point)))
    problem, root = zero_unless(ok, pair)
    root = implicit(root, _residual, problem, _factorize)
    value = _objective(problem, root)
    if smoothing is None:
        value = with_rule(value, _envelope, problem, root)
    root, value = zero_unless(ok, (root, value))
    return *form.unflatten(root), -value if program.maximize else value


def _objective(problem: ConicProblem, point: Point) -> Array:
    slope = problem.c if problem.P is None else problem.c + dot(problem.P, point.x) / 2
    return dot(slope, point.x) + problem.offset


def _envelope(_: Array, push: Push) -> Array:
    """The optimal value moves as the Lagrangian does with the solution held still, which needs no linear solve."""
    point = push.arguments[1]
    return push(lambda problem, _: _objective(problem, point) + dot(dot(point.x, problem.At) - problem.b, point.y))


def _residual(problem: ConicProblem, point: Point) -> Point:
    """The optimality conditions. They are polynomial, so repeated eigenvalues and the apex are ordinary points."""
    (x, s, y), blocks = point, problem.blocks
    dual = dot(problem.At, y) + problem.c + (0 if problem.P is None else dot(problem.P, x))
    products = blocks.product(s, y) - (0 if problem.smoothing is None else problem.smoothing * blocks.identity(s))
    return Point(dual, dot(x, problem.At) + s - problem.b, jnp.where(blocks.equalities, s, products))


def _factorize(problem: ConicProblem, root: Point) -> tuple[Solver, Solver]:
    factored = per_instance(_linearize, problem, root)
    return partial(per_instance, _solve, *factored), partial(per_instance, _solve_transposed, *factored)


def _linearize(problem: ConicProblem, root: Point) -> tuple[Linearization, Point, Point]:
    """The equilibrated linearisation, what multiplies a residual into its units, and what multiplies its solution."""
    scaled = equilibrate(problem)
    _, s, y = scaled.adopt(root)
    units = scaled.units
    into = Point(units.columns, units.rows, jnp.where(problem.blocks.equalities, units.rows, units.cost))
    return Linearization.at(scaled.problem, Pair.of(scaled.problem, s - y)), into, scaled.factors


def _times(factors: Point, vectors: Any) -> Point:
    return jax.tree.map(jnp.multiply, factors, Point(*vectors))


def _solve(linearization: Linearization, into: Point, out_of: Point, side: Point) -> Point:
    return _times(out_of, linearization.solve(*_times(into, side)))


def _solve_transposed(linearization: Linearization, into: Point, out_of: Point, side: Point) -> Point:
    return _times(into, linearization.solve_transposed(_times(out_of, side)))
