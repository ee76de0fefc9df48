"""Whether to trust the derivative at the solution of a cone program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcone.cones.pair import Pair
from jaxcone.conic.choice import admitted
from jaxcone.conic.kkt.linearization import solve_linearized
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.program import Program
from jaxcone.conic.run import checked_method
from jaxcone.conic.sensitivity import attach_derivatives, linearized, run_widened
from jaxcone.conic.solution import Solution
from jaxcone.conic.standard_form import StandardForm, checked, checked_point
from jaxcone.core.inputs import as_scalar
from jaxcone.core.numerics import largest_entry, or_one
from jaxcone.core.pytrees import PyTree, flattened, record, zero_unless
from jaxcone.core.status import has_derivative


@record
class Diagnosis:
    """The result of `diagnose`. Its figures are for data rescaled to size 1, and NaN without a derivative.

    Attributes:
        margin: how far the solution is from a kink. On inequalities it is the least of all positive slacks and duals,
            and 0 if a row has neither. It is +inf where there is no kink, as under smoothing.
        error: how far the point is from the exact solution on its face, by the length of a Newton step.
        residual: the relative residual that the derivative's linear system leaves, for a fixed random change of the
            data. It is large where the solution, or a dual other than an equality's, is not unique.
        doubtful: whether the instance failed, or `residual` is large, or `error` is not small beside `margin`.
    """

    margin: Array
    error: Array
    residual: Array
    doubtful: Array


def diagnose_solution(
    program: Program, result: Solution, *, smoothing: Any = None, method: ConicMethod | None = None
) -> Diagnosis:
    """Judge the derivative of `result`, which `solve` gave for `program` and these keywords."""
    checked_method("diagnose", method)
    program, method = admitted(program, method)
    hidden, is_added = result.hidden, None
    point = checked_point(
        "result",
        program,
        *((hidden.x, hidden.s, hidden.y) if hidden else (ravel_pytree(result.x)[0], result.s, result.y)),
    )
    if hidden:
        leaves, structure = flattened(point[2])
        rows = structure.unflatten(jnp.full_like(leaf, place >= hidden.leaves) for place, leaf in enumerate(leaves))
        is_added = (jnp.arange(len(hidden.x)) >= hidden.unknowns).astype(program.c.dtype), rows, rows
    smoothing = None if smoothing is None else as_scalar("smoothing", smoothing, program.c.dtype)
    return _diagnose(program, point, has_derivative(result.status), smoothing, is_added)


def diagnose_near(program: Program, x: Array, s: PyTree, y: PyTree, ok: Array) -> Diagnosis:
    """Judge the derivative that `attach_derivatives` gives to this point."""
    program, x, s, y = jax.lax.stop_gradient((checked(program), x, s, y))
    return _diagnose(program, attach_derivatives(program, x, s, y, ok)[:3], ok, None)


@jax.jit
def _diagnose(program: Program, point: Any, ok: Array, smoothing: Array | None, is_added: Any = None) -> Diagnosis:
    form = StandardForm.of(program, jnp.zeros_like(program.offset))
    problem, eps = dataclasses.replace(form.problem, smoothing=smoothing), jnp.finfo(program.c.dtype).eps
    return run_widened(
        _diagnose_one, problem, ok, zero_unless(ok, form.flatten(*point)), eps, is_added and form.flatten(*is_added)
    )


def _diagnose_one(problem: ConicProblem, ok: Array, root: Point, eps: Array, is_added: Point | None) -> Diagnosis:
    """`eps` is the rounding of the caller's data and point, which may be coarser than that of the arithmetic.

    `is_added` is nonzero at the unknowns and rows of a model's cone forms, which need not have unique values or duals.
    """
    smoothing, (scales, problem, pair) = problem.smoothing, linearized(problem, ok, root)
    blocks, shear, (x, s, y) = problem.blocks, pair.shear, map(jnp.divide, root, scales.factors)

    parts = blocks.split(shear.primal(s) - shear.dual(y))
    margins = [cone.margin(part).ravel() for cone, part in zip(blocks.cones, parts, strict=True)]
    margin = jnp.min(jnp.concatenate(margins))
    margin = margin if smoothing is None else jnp.where(smoothing > 0, jnp.inf, margin)

    rx, ry = problem.curvature(x) + problem.c + problem.A.adjoint(pair.y), problem.A.apply(x) + pair.s - problem.b
    # An equality moves with some x, so that redundant ones stay consistent.
    f, move, g = (
        jnp.asarray(np.random.default_rng(seed).normal(size=len(v)), x.dtype) for seed, v in enumerate((x, x, s))
    )
    follows = blocks.equalities
    if is_added is not None:
        f, follows = jnp.where(is_added.x == 0, f, 0), follows | (is_added.y != 0)
    rhs = jnp.stack([-rx, f]), jnp.stack([-ry, jnp.where(follows, problem.A.apply(move), g)])
    (step, response), (_, residual) = jax.lax.map(lambda one: _solved(problem, pair, ok, *one), rhs)
    error = largest_entry(step, s - pair.s, y - pair.y) + jnp.finfo(x.dtype).eps * response

    # On inequalities the derivative needs only the right face. On a curved cone it turns with the point.
    loose = eps ** (1 / 3)
    sound = (residual <= loose) & (error <= (0.25 if blocks.is_polyhedral else loose) * margin) & (error <= loose)
    margin, error, residual = (jnp.where(ok, figure, jnp.nan) for figure in (margin, error, residual))
    return Diagnosis(margin, error, residual, ~(ok & sound))


def _solved(problem: ConicProblem, pair: Pair, ok: Array, f: Array, g: Array) -> tuple[Array, Array]:
    """The size of the point's change for these changes of the two residuals, and the share of them that it misses."""
    dx, ds, dy = change = solve_linearized(problem, pair, f, g, ok)
    unmet = (1 - pair.share) * pair.into_frame(pair.shear.primal(ds)) + pair.share * pair.into_frame(
        pair.shear.dual(dy)
    )
    residual = largest_entry(problem.curvature(dx) + problem.A.adjoint(dy) - f, unmet)
    return largest_entry(*change), residual / or_one(largest_entry(f, g))
