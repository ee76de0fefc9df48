"""Run methods on a checked program, verify the answer, and attach its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.batching import per_instance
from jaxcone.backend.graft import graft
from jaxcone.backend.loops import only_if
from jaxcone.backend.precision import widened
from jaxcone.conic.active_set import ActiveSet
from jaxcone.conic.choice import first_method, shapes_of
from jaxcone.conic.chordal.decomposition import OnCliques, decomposition, pays
from jaxcone.conic.chordal.patterns import Graphs
from jaxcone.conic.faults import first_fault
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.kkt.choice import can_widen, has_two_shapes, in_fastest_form
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.program import Program
from jaxcone.conic.sensitivity import Answer, differentiable
from jaxcone.conic.sizes import sizes_of
from jaxcone.conic.solution import Solution
from jaxcone.conic.splitting import Splitting
from jaxcone.conic.standard_form import StandardForm, checked_point
from jaxcone.conic.verification import Verified, is_convex, is_valid, unless_held_by_rounding, verify
from jaxcone.core.driver import iterate
from jaxcone.core.history import History
from jaxcone.core.inputs import as_array, expect_shape, method_error, with_precision
from jaxcone.core.pytrees import all_finite, where
from jaxcone.core.status import Status, first_status, has_derivative, has_status

DEFAULT = InteriorPoint()

_EARNED = Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED

_ROUNDS = 3
"""How many rounds of splitting the default tries."""


class CachedFactors(NamedTuple):
    """What follows from P and A alone: whether the objective is convex, and the factors of the first method."""

    convex: Array
    factors: Any


class Request(NamedTuple):
    """The checked keywords of `solve`. A `method` of None is the default, which tries any `first` method first."""

    method: ConicMethod | None
    tol: Array
    max_steps: Array
    start: Any = None
    smoothing: Array | None = None
    history: History | None = None
    first: ConicMethod | None = None
    cached: CachedFactors | None = None
    rounding: Array | None = None
    """The unit roundoff of data that may be solved in a wider precision."""
    graphs: Graphs | None = None
    """The patterns by whose cliques the default may split semidefinite cones."""


def checked_method(call: str, method: Any) -> None:
    """Raise unless `method` is None or takes cone programs."""
    if not isinstance(method, ConicMethod | None):
        names = "InteriorPoint", "ActiveSet", "Splitting", "PDHG", "WorkingSet", "MultiplicativeWeights"
        raise method_error(call, method, names)


def checked_start(program: Program, start: Any) -> Any:
    """The x, s and y of an earlier result, or a guess for x with None for the others, or None."""
    if start is None or all(hasattr(start, field) for field in "xsy"):
        return None if start is None else checked_point("start", program, start.x, start.s, start.y)
    if not (hasattr(start, "shape") or isinstance(start, list)):
        raise TypeError(
            f"start: got {type(start).__name__}, expected an earlier result, with x, s and y, or a guess for x"
        )
    x = with_precision(as_array("start", start), program.c.dtype)
    expect_shape("start", x, program.c.shape, "that of c")
    return x, None, None


@jax.jit
def solved(program: Program, request: Request) -> Solution:
    """The verified solution, with its derivatives."""
    shapes = shapes_of(program)
    if request.method is None and request.cached is None:
        request = request._replace(first=first_method(shapes))
    if request.graphs is not None and not pays(shapes, request.graphs):
        request = request._replace(graphs=None)
    # Factors that were cached in float32 would spoil a solve in float64.
    widens = can_widen(shapes) and (request.cached is None or request.cached.factors is None)
    two_shapes = has_two_shapes(shapes) or (widens and program.c.dtype == jnp.float32)
    found = per_instance(_solve_widened if widens else _solve_one, program, request, plan=_plan, two_shapes=two_shapes)
    point, usable = (found.x, found.s, found.y), has_derivative(found.status)
    if request.graphs is None:
        x, s, y, value = graft((*point, found.value), differentiable, program, point, usable, request.smoothing)
    else:
        x, s, y, value = graft((*point, found.value), _once_polished, program, found, request)
    return dataclasses.replace(found, x=x, s=s, y=y, value=value)


def _once_polished(program: Program, found: Solution, request: Request) -> Answer:
    """`differentiable`, for an answer from cliques. One that is not polished may lie beside the wrong face."""
    point = per_instance(_polished_point, program, found, request, two_shapes=True)
    return differentiable(program, point, has_derivative(found.status), None)


def _polished_point(program: Program, found: Solution, request: Request) -> tuple[Array, Any, Any]:
    """The point that was `found` if it is polished, and else that of the whole program."""

    def again(found: Solution) -> Solution:
        whole = _solve_widened(program, request._replace(graphs=None))
        return where(whole.ok, whole, found)

    found = only_if(has_derivative(found.status) & ~jnp.asarray(found.polished), again, found)
    return found.x, found.s, found.y


def cached_factors(program: Program, method: ConicMethod | None) -> CachedFactors:
    """The work on the P and A of one instance."""
    problem = StandardForm.of(program, jnp.zeros_like(program.offset)).problem
    return CachedFactors(is_convex(problem), None if method is None else method.factor(problem))


def _plan(kinds: Any, differs: Any, size: int) -> Callable[[Program, Request], Solution] | None:
    """The default may try another method first on a batch that shares P and A."""
    (program, request), (varies, _) = kinds, differs
    if request.method is not None or request.cached is not None or any(jax.tree.leaves((varies.P, varies.A))):
        return None
    first = first_method(shapes_of(program), size or None)
    if not isinstance(first, Splitting):
        return None
    return lambda program, request: _solve_widened(program, request._replace(first=first))


def _solve_widened(program: Program, request: Request) -> Solution:
    """Float32 data are solved in float64 where that is free. An answer that float32 cannot hold is `INACCURATE`."""
    if program.c.dtype != jnp.float32:
        return _solve_one(program, request)
    found = widened(_solve_one)(program, request._replace(rounding=jnp.float32(jnp.finfo(jnp.float32).eps)))
    point = found.x, found.s, found.y
    status = first_status((~all_finite(point), Status.INACCURATE), default=found.status)
    x, s, y = jax.tree.map(jnp.nan_to_num, point)
    return dataclasses.replace(found, status=status, x=x, s=s, y=y)


def _solve_one(program: Program, request: Request) -> Solution:
    """Check the data, run the method and any fallback, and put the answer in the program's own shapes."""
    start, (convex, factors) = request.start, request.cached or (None, None)
    form = StandardForm.of(program, request.tol)
    given = dataclasses.replace(form.problem, start=start and form.flatten(*start), smoothing=request.smoothing)
    first = request.first if request.graphs is None else OnCliques()
    method = first or request.method or DEFAULT
    is_direct = first is None and isinstance(method, InteriorPoint)
    problem = in_fastest_form(given) if is_direct else dataclasses.replace(given, factors=factors)
    valid, limit = is_valid(problem, convex), request.max_steps
    if method is request.first:
        limit = jnp.minimum(limit, _ROUNDS if isinstance(method, Splitting) else 2 * sum(problem.A.shape))
    problem = dataclasses.replace(problem, sizes=sizes_of(problem, quickly=isinstance(method, ActiveSet)))
    attempt = _run(problem, method, valid, request._replace(max_steps=limit))
    if first is not None:
        found = attempt.found
        is_final = _is_final(problem, found) if first is request.first else has_status(found.status, *_EARNED)
        attempt = _with_fallback(given, attempt, valid & ~is_final, request)
    (point, status, value, *errors, polished), steps, history = attempt
    value, fault = -value if program.maximize else value, first_fault(program, form, request.smoothing, valid)
    figures: list[Any] = [value, *form.unflatten(point), *errors, fault, polished]
    return Solution(status, steps, history, *figures)


class _Attempt(NamedTuple):
    """The verified answer of one method, with its steps and any history."""

    found: Verified
    steps: Array
    history: dict[str, Array] | None


def _run(problem: ConicProblem, method: Any, valid: Array, request: Request) -> _Attempt:
    """Run one method and verify its answer. It takes no step unless the problem is `valid`."""
    split = None if request.graphs is None else decomposition(problem, request.graphs)
    posed = problem if split is None else in_fastest_form(split.split(problem))
    runs = valid if split is None else valid & split.covers(problem)
    run = iterate(method, posed, max_steps=jnp.where(runs, request.max_steps, 0), history=request.history)
    claim = first_status((~valid, Status.INVALID_INPUT), default=run.status)
    answer = Point(*method.answer(posed, run.state, claim))
    found = verify(problem, answer if split is None else split.joined(problem, answer), claim)
    if request.rounding is not None:
        found = unless_held_by_rounding(problem, found, request.rounding)
    return _Attempt(found, run.steps, run.history)


def _with_fallback(problem: ConicProblem, first: _Attempt, is_open: Array, request: Request) -> _Attempt:
    """What the cliques or the first method leave open goes to the interior point, which costs nothing otherwise."""

    def again(first: _Attempt) -> _Attempt:
        whole = in_fastest_form(problem)
        whole = dataclasses.replace(whole, sizes=sizes_of(whole))
        second = _run(whole, DEFAULT, is_open, request._replace(graphs=None))
        earned, also = (has_status(attempt.found.status, *_EARNED) for attempt in (first, second))
        return where(earned & ~also, first, second)

    return only_if(is_open, again, first)


def _is_final(problem: ConicProblem, found: Verified) -> Array:
    """Whether the interior point has nothing to add to what another method found.

    It may solve a program that is infeasible by less than the tolerance. And where a tight row has no dual, the duals
    may not be unique. The derivative then needs a positive one wherever there is one, as the interior point finds.
    """
    (_, s, y), (_, rows, cost, _) = found.point, sizes_of(problem)
    small, terms = float(jnp.finfo(s.dtype).eps) ** 0.75, rows + jnp.abs(problem.b)
    tied = jnp.any(problem.blocks.inequalities & (s <= small * terms) & (y * rows <= small * cost))
    clearly = has_status(found.status, Status.INFEASIBLE) & (100 * problem.tol * (jnp.abs(y) @ terms) < 1)
    return clearly | (has_status(found.status, Status.SOLVED) & ~tied)
