"""The derivatives of a cone program's solution. Every problem that is a cone program gets its derivatives from here."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.batching import per_instance
from jaxcone.backend.graft import Push, graft, with_rule
from jaxcone.backend.precision import per_instance_widened
from jaxcone.cones.blocks import flatten
from jaxcone.cones.pair import Pair, Shear
from jaxcone.conic.equilibration import Scales, equilibrate, scales_of
from jaxcone.conic.kkt.choice import can_widen, has_two_shapes
from jaxcone.conic.kkt.linearization import solve_linearized
from jaxcone.conic.polish import on_boundary, polished
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.program import Program
from jaxcone.conic.sizes import sizes_of
from jaxcone.conic.standard_form import StandardForm, checked, checked_point
from jaxcone.core.implicit import Solver, implicit
from jaxcone.core.numerics import dot, finite_or_zero, largest_entry, rounding
from jaxcone.core.pytrees import PyTree, where, zero_unless
from jaxcone.linalg.switched import Switched, whole

T = TypeVar("T")
Answer = tuple[Array, PyTree, PyTree, Array]
"""The x, s, y and value of a solution."""


def differentiable(program: Program, point: tuple[Array, PyTree, PyTree], ok: Array, smoothing: Array | None) -> Answer:
    """What to graft on to the solution of a `checked` program. Its values matter only where `ok`."""
    form = StandardForm.of(program, jnp.zeros((), program.c.dtype))
    problem = dataclasses.replace(form.problem, P=None, A=None, smoothing=smoothing)  # type: ignore[arg-type]
    # A failed instance is linearised on zeros. Masking its derivative afterwards would leave 0·NaN in shared data.
    problem, root = zero_unless(ok, (problem, form.flatten(*lax.stop_gradient(point))))
    # The matrices need only be finite. That leaves them shared, so that a batch sums their gradients by products.
    P, A = jax.tree.map(_finite, (form.problem.P, form.problem.A))
    problem = dataclasses.replace(problem, P=P, A=A)
    has_fixed_cones = smoothing is None and not jax.tree.leaves(problem.blocks)
    root = implicit(root, _optimality, (problem, ok), _solvers, _feasibility if has_fixed_cones else None)
    problem = _in_coordinates(problem)
    value = _objective(problem, root)
    if smoothing is None:
        value = with_rule(value, _envelope, problem, root)
    root, value = zero_unless(ok, (root, value))
    return *form.unflatten(root), -value if program.maximize else value


def attach_derivatives(program: Program, x: Array, s: PyTree, y: PyTree, ok: Array) -> Answer:
    """The solution near a point that another method found, and its value. Their derivatives are 0 unless `ok`."""
    program = checked(program)
    point = checked_point("solution", program, x, s, y)
    point = per_instance_widened(_polished, program, point, ok)
    value = dot(program.c, point[0]) + program.offset
    if program.P is not None:
        value += dot(point[0], dot(program.P, point[0])) / 2
    return graft((*point, value), differentiable, program, point, ok, None)


def _polished(program: Program, point: tuple[Array, PyTree, PyTree], ok: Array) -> tuple[Array, PyTree, PyTree]:
    """Newton's steps settle the active face, which a point that is right to √tol leaves in doubt."""
    form = StandardForm.of(program, jnp.zeros_like(program.offset))
    scaled = equilibrate(zero_unless(ok, form.problem))
    exact = jnp.full_like(program.offset, rounding(sum(form.problem.A.shape), program.c.dtype))
    first = on_boundary(scaled, scaled.adopt(zero_unless(ok, form.flatten(*point))))[0]
    last = polished(scaled, first.point, 8, ok & (first.error > exact), exact)
    return where(last.error < first.error, form.unflatten(scaled.restore(last.point)), point)


def _finite(leaf: Array) -> Array:
    return finite_or_zero(leaf, True) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


def _in_coordinates(problem: ConicProblem) -> ConicProblem:
    """The problem with sparse matrices in coordinate format, whose products have gradients without scatters."""
    if not has_two_shapes(problem):
        return problem
    P, A = problem.P and cast(Any, problem.P).to_coo(), whole(problem.A).to_coo()
    return dataclasses.replace(problem, P=P, A=dataclasses.replace(cast(Switched, problem.A), whole=A))


@jax.jit
def _centred(problem: ConicProblem, ok: Array, root: Point) -> tuple[Scales, Shear]:
    """The scales and the shear in which the solution's entries have like sizes, also within each cone."""
    blocks = problem.blocks
    parts = zip(blocks.cones, blocks.split(root.s), blocks.split(root.y), strict=True)
    size = largest_entry(root.s * root.y, problem.c * root.x)
    diagonals, shears = zip(*(cone.centring(s, y, size) for cone, s, y in parts), strict=True)
    within = flatten(diagonals)
    problem = dataclasses.replace(problem, A=problem.A.scaled(within, jnp.ones_like(root.x)), b=within * problem.b)
    scales = scales_of(dataclasses.replace(problem, sizes=sizes_of(problem, solution=root.x)))
    scales = scales._replace(rows=within * scales.rows)
    return jax.tree.map(lambda scale: jnp.where(ok, scale, 1), scales), Shear(blocks, shears)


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


def _feasibility(parameters: tuple[ConicProblem, Array], point: Point) -> Point:
    """The dual and primal residuals in the caller's units, and zeros in the place of the complementarity."""
    problem, (x, s, y) = _in_coordinates(parameters[0]), point
    dual, primal = problem.A.adjoint(y) + problem.c + problem.curvature(x), problem.A.apply(x) + s - problem.b
    return Point(dual, primal, jnp.zeros_like(y))


def _optimality(parameters: tuple[ConicProblem, Array], point: Point) -> Point:
    """The residuals of `_feasibility`, and the complementarity in the equilibrated units."""
    (scales, shear), problem = run_widened(_centred, *parameters, point), parameters[0]
    parts = zip(problem.blocks.cones, problem.blocks.coordinates(1 / scales.factors.s), strict=True)
    rows = flatten([cone.diagonal_automorphism(part) for cone, part in parts])
    s, y = shear.primal(point.s * rows), shear.dual(point.y * scales.cost / rows)
    smoothing = None if problem.smoothing is None else scales.cost * problem.smoothing
    return _feasibility(parameters, point)._replace(y=problem.blocks.complementarity(s, y, smoothing))


def _solvers(parameters: tuple[ConicProblem, Array], root: Point) -> tuple[Solver, Solver]:
    """Each solve scales and factors the Jacobian anew, so that nothing large leaves the compiled function.

    A gradient takes one solve, and the solves of one instance's Jacobian under `vmap` still share a factorisation.
    """
    return partial(run_widened, _solve, *parameters, root), partial(run_widened, _solve_transposed, *parameters, root)


def run_widened(function: Callable[..., T], problem: ConicProblem, *arguments: Any) -> T:
    """`function` for each instance, in float64 where that is free."""
    run = per_instance_widened if can_widen(problem) else per_instance
    return run(function, problem, *arguments, two_shapes=has_two_shapes(problem))


@jax.jit
def linearized(problem: ConicProblem, ok: Array, root: Point) -> tuple[Scales, ConicProblem, Pair]:
    """The scales in which the derivative's system is solved, the problem in them, and the solution's pair there."""
    scales, shear = _centred(problem, ok, root)
    scaled, factors = scales.apply(problem), scales.factors
    return scales, scaled, Pair.of(problem.blocks, root.s / factors.s, root.y / factors.y, scaled.smoothing, shear)


def _solve(problem: ConicProblem, ok: Array, root: Point, rhs: Point) -> Point:
    """The change of the point that changes `_optimality` by `rhs`."""
    scales, scaled, pair = linearized(problem, ok, root)
    factors, both = scales.factors, pair.divide(rhs.y)
    slack, dual = pair.shear.primal(both, -1), pair.shear.dual(both, -1)
    f, g = scales.cost * factors.x * rhs.x - scaled.A.adjoint(dual), rhs.s / factors.s - slack
    dx, ds, dy = solve_linearized(scaled, pair, f, g, ok)
    return zero_unless(ok, Point(dx, ds + slack, dy + dual).times(factors))


def _solve_transposed(problem: ConicProblem, ok: Array, root: Point, rhs: Point) -> Point:
    """The transpose of `_solve`."""
    scales, scaled, pair = linearized(problem, ok, root)
    factors = scales.factors
    x, s, y = rhs.times(factors)
    p, slack, q = solve_linearized(scaled, pair, x - scaled.A.adjoint(s), y, ok)
    both = pair.divide(pair.shear.primal(slack) - pair.shear.dual(q))
    return zero_unless(ok, Point(scales.cost * factors.x * p, (q + s) / factors.s, both))
