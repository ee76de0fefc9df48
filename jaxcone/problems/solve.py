"""`solve`: cone programs."""

import dataclasses
import math
import numbers
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.conic.problem import Point
from jaxcone.conic.program import Program
from jaxcone.conic.sensitivity import differentiable
from jaxcone.conic.standard_form import StandardForm, checked, checked_point
from jaxcone.conic.verification import is_valid, verify
from jaxcone.core.driver import iterate
from jaxcone.core.history import History, as_history
from jaxcone.core.host.inputs import as_scalar, as_step_limit, as_tolerance, expect_method
from jaxcone.core.pytrees import PyTree, record
from jaxcone.core.result import Result
from jaxcone.core.status import Status, first_status, has_derivative
from jaxcone.core.transforms.batching import per_instance
from jaxcone.core.transforms.graft import graft
from jaxcone.core.transforms.instance_loop import ONE_LANE, WIDE, Lanes
from jaxcone.kkt.choice import analyse, in_fastest_form
from jaxcone.kkt.linearization import linearize
from jaxcone.linalg.maps import is_sparse
from jaxcone.methods.interface import ConicMethod
from jaxcone.methods.interior_point import InteriorPoint
from jaxcone.methods.multiplicative_weights import MultiplicativeWeights
from jaxcone.methods.working_set import WorkingSet

_TINY = 512
"""With no more data than this, a CPU spends longer starting kernels than running them, so instances share them."""


@record
class Solution(Result):
    """The result of `solve`.

    Attributes:
        value: the objective. It is +inf if infeasible and −inf if unbounded (the reverse when maximising), and NaN for
            invalid input.
        x: shape `(n,)`. When `UNBOUNDED` it is a ray with cᵀx = −1 (+1 when maximising).
        s: the slack b − Ax, an element of the cone.
        y: the dual, with Px + c + Aᵀy = 0 (Px + c − Aᵀy = 0 when maximising). When `INFEASIBLE` it is a certificate,
            with Aᵀy = 0 and bᵀy = −1.
        primal_residual, dual_residual, gap: the relative errors that `tol` bounds. Of a certificate, the error of its
            one equation, with inf for the others.
    """

    value: Array
    x: Array
    s: PyTree
    y: PyTree
    primal_residual: Array
    dual_residual: Array
    gap: Array


def solve(
    program: Program,
    *,
    method: ConicMethod | None = None,
    tol: Any = None,
    max_steps: Any = None,
    start: Any = None,
    smoothing: Any = None,
    history: int | History | None = None,
) -> Solution:
    """Minimise ½xᵀPx + cᵀx + offset subject to Ax + s = b, with s in the cone.

    A pure function: it composes with `jit`, `vmap`, `scan` and differentiation. `x`, `s`, `y` and `value` are
    differentiable in the program's arrays and in `smoothing`. A numerical failure comes back as a status, and a mistake
    of shape, structure or type raises while tracing.

    Args:
        program: the data.
        method: `InteriorPoint()`, the default, `WorkingSet()` or `MultiplicativeWeights(...)`.
        tol: the bound on the relative residuals and gap: 1e-8 in float64 and 1e-4 in float32. May be traced.
        max_steps: the step limit, by default the method's own. May be traced.
        start: an earlier `Solution` of a program of the same shapes, or anything with its `x`, `s` and `y`.
        smoothing: if positive, find the point of the central path with s∘y = smoothing·e instead. May be traced.
        history: how many steps to record in the result's `history`, or a `History`.
    """
    program = checked(program)
    dtype = program.c.dtype
    method = InteriorPoint() if method is None else method
    if not isinstance(method, ConicMethod):
        expect_method("solve", method, (InteriorPoint, WorkingSet, MultiplicativeWeights))
    if start is not None:
        if not all(hasattr(start, field) for field in "xsy"):
            raise TypeError(f"start: got {type(start).__name__}, expected an earlier result, with x, s and y")
        start = checked_point("start", program, start.x, start.s, start.y)
    if smoothing is not None:
        expect_method("solve with smoothing", method, (InteriorPoint,))
        if isinstance(smoothing, numbers.Real) and not 0 <= float(smoothing) < math.inf:
            raise ValueError(f"smoothing: got {smoothing!r}, expected a finite number that is not negative")
        smoothing = as_scalar("smoothing", smoothing, dtype)
    limit = as_step_limit(max_steps, method.default_max_steps)
    return _solve(program, smoothing, method, as_tolerance(tol, dtype), limit, start, as_history(history))


@jax.jit
def _solve(program: Program, smoothing: Array | None, method: ConicMethod, *options: Any) -> Solution:
    found = per_instance(_solve_one, program, smoothing, method, *options, lanes=_lanes(program, method))
    usable = has_derivative(found.status)
    point = (found.x, found.s, found.y)
    x, s, y, value = graft((*point, found.value), partial(differentiable, linearize), program, point, usable, smoothing)
    return dataclasses.replace(found, x=x, s=s, y=y, value=value)


def _lanes(program: Program, method: ConicMethod) -> Lanes:
    if not isinstance(method, InteriorPoint):
        return ONE_LANE
    leaves = jax.tree.leaves(program, is_leaf=is_sparse)
    if any(map(is_sparse, leaves)):
        solver = analyse(jax.eval_shape(lambda program: StandardForm.of(program, program.offset).problem, program))
        if solver.suits_lanes:
            return WIDE
    return Lanes(4) if sum(math.prod(leaf.shape) for leaf in leaves) <= _TINY else ONE_LANE


def _solve_one(
    program: Program, smoothing: Any, method: Any, tol: Array, max_steps: Array, start: Any, history: History | None
) -> Solution:
    form = StandardForm.of(program, tol)
    problem = dataclasses.replace(form.problem, start=start and form.flatten(*start), smoothing=smoothing)
    problem = in_fastest_form(problem) if isinstance(method, InteriorPoint) else problem
    valid = is_valid(problem)
    run = iterate(method, problem, max_steps=jnp.where(valid, max_steps, 0), history=history)
    claim = first_status((~valid, Status.INVALID_INPUT), default=run.status)
    point, status, value, *errors = verify(problem, Point(*method.answer(problem, run.state, claim)), claim)
    return Solution(
        status, run.steps, run.history, -value if program.maximize else value, *form.unflatten(point), *errors
    )
