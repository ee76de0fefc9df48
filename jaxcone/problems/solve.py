"""`solve`: cone programs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.core.batching import per_instance
from jaxcone.core.driver import iterate
from jaxcone.core.graft import graft
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import as_scalar, as_step_limit, as_tolerance, expect_method
from jaxcone.core.pytrees import PyTree, record
from jaxcone.core.result import Result
from jaxcone.core.status import Status, first_status, has_status
from jaxcone.methods.conic import ConicMethod
from jaxcone.methods.interior_point import InteriorPoint
from jaxcone.problems.program import Program
from jaxcone.problems.sensitivity import differentiable
from jaxcone.problems.standard_form import StandardForm, checked, checked_point
from jaxcone.problems.verification import is_valid, verify


@record
class Solution(Result):
    """The result of `solve`."""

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
    """Solve a cone program."""
    program = checked(program)
    dtype = program.c.dtype
    method = InteriorPoint() if method is None else method
    expect_method("solve", method, tuple(ConicMethod.__subclasses__()))
    if start is not None:
        start = checked_point("start", program, start.x, start.s, start.y)
    if smoothing is not None:
        smoothing = as_scalar("smoothing", smoothing, dtype)
    limit = as_step_limit(max_steps, method.default_max_steps)
    return _solve(program, smoothing, method, as_tolerance(tol, dtype), limit, start, as_history(history))


@jax.jit
def _solve(program: Program, smoothing: Array | None, *options: Any) -> Solution:
    found = per_instance(_solve_one, program, smoothing, *options)
    usable = has_status(found.status, Status.SOLVED, Status.INACCURATE)
    x, s, y, value = graft((found.x, found.s, found.y, found.value), differentiable, program, (found.x, found.s, found.y), usable, smoothing)
    return dataclasses.replace(found, x=x, s=s, y=y, value=value)


def _solve_one(
    program: Program, smoothing: Any, method: Any, tol: Array, max_steps: Array, start: Any, history: History | None
) -> Solution:
    form = StandardForm.of(program, tol)
    problem = dataclasses.replace(form.problem, start=start and form.flatten(*start), smoothing=smoothing)
    valid = is_valid(problem)
    run = iterate(method, problem, max_steps=jnp.where(valid, max_steps, 0), history=history)
    claim = first_status((~valid, Status.INVALID_INPUT), default=run.status)
    point, status, value, *errors = verify(problem, method.answer(problem, run.state, claim), claim)
    return Solution(status, run.steps, run.history, -value if program.maximize else value, *form.unflatten(point), *errors)
