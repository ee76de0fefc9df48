"""Run methods on a checked program, verify the answer, and attach its derivatives."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones.structure import Layout
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.program import Program
from jaxcone.conic.sensitivity import Differentiator, differentiable
from jaxcone.conic.standard_form import StandardForm, checked_point
from jaxcone.conic.verification import is_convex, is_valid, verify
from jaxcone.core.driver import iterate
from jaxcone.core.history import History
from jaxcone.core.host.inputs import expect_method
from jaxcone.core.pytrees import where
from jaxcone.core.status import RUNNING, Status, first_status, has_derivative, has_status
from jaxcone.core.transforms.batching import per_instance
from jaxcone.core.transforms.eager import eager_jit, hurried, in_every_instance, is_eager, is_tiny
from jaxcone.core.transforms.graft import graft
from jaxcone.core.transforms.instance_loop import WIDE, Lanes
from jaxcone.core.transforms.lanes import rarely
from jaxcone.core.transforms.loops import only_if
from jaxcone.kkt.active_rows import factor_active_rows
from jaxcone.kkt.choice import in_fastest_form
from jaxcone.kkt.krylov import KrylovJacobian
from jaxcone.kkt.least_distance import LeastDistance
from jaxcone.kkt.linearization import linearize
from jaxcone.linalg.dense import Columns
from jaxcone.methods import PDHG, ActiveSet, InteriorPoint, MultiplicativeWeights, Splitting, WorkingSet
from jaxcone.methods.interface import ConicMethod
from jaxcone.problems.programs.choice import first_method, lanes_for, shapes_of
from jaxcone.problems.programs.solution import Solution

DEFAULT = InteriorPoint()

_EAGER, _HASTY = "eager", "eager, with no fallback"

_ROUNDS = 3
"""How many rounds of splitting the default tries."""


class Groundwork(NamedTuple):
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
    groundwork: Groundwork | None = None


def checked_method(call: str, method: Any) -> None:
    """Raise unless `method` is None or takes cone programs."""
    if not isinstance(method, ConicMethod | None):
        expect_method(call, method, (InteriorPoint, ActiveSet, Splitting, PDHG, WorkingSet, MultiplicativeWeights))


def checked_start(program: Program, start: Any) -> Any:
    """The x, s and y of an earlier result, or None."""
    if start is not None and not all(hasattr(start, field) for field in "xsy"):
        raise TypeError(f"start: got {type(start).__name__}, expected an earlier result, with x, s and y")
    return None if start is None else checked_point("start", program, start.x, start.s, start.y)


def solved(program: Program, request: Request) -> Solution:
    """The verified solution, with its derivatives. An eager call compiles a fallback only when an instance needs it."""
    if not is_eager((program, request)):
        return _nested(program, request, None)
    few_steps = isinstance(request.method, InteriorPoint | ActiveSet | None)
    with hurried(hurried.value or (few_steps and is_tiny(program))):
        found = _alone(program, request, _HASTY if request.method is None else _EAGER)
        # Only `RUNNING` is 0.
        ended = request.method is not None or in_every_instance(found.status)
        return found if ended else _alone(program, request, _EAGER)


def _solved(program: Program, request: Request, manner: str | None) -> Solution:
    shapes = shapes_of(program)
    if request.method is None and request.groundwork is None:
        request = request._replace(first=first_method(shapes))
    lanes = lanes_for(shapes, request.first or request.method or DEFAULT, eager=manner is not None)
    found = per_instance(_first_alone if manner == _HASTY else _solve_one, program, request, lanes=lanes, plan=_plan)
    point, usable = (found.x, found.s, found.y), has_derivative(found.status)
    rule = partial(differentiable, _differentiator(shapes, request.method))
    x, s, y, value = graft((*point, found.value), rule, program, point, usable, request.smoothing)
    return dataclasses.replace(found, x=x, s=s, y=y, value=value)


_nested, _alone = jax.jit(_solved, static_argnums=2), eager_jit(_solved, (2,))


def _differentiator(shapes: ConicProblem, method: ConicMethod | None) -> Differentiator:
    """The derivative is the same either way. Where the answer is exact and the program small, there is a faster."""
    if isinstance(method, PDHG):
        return Differentiator.by(KrylovJacobian.of)
    if not (
        first_method(shapes) and isinstance(shapes.A, Columns) and isinstance(method, ActiveSet | Splitting | None)
    ):
        return Differentiator.by(linearize)
    run = partial(per_instance, lanes=lanes_for(shapes, ActiveSet()), plan=_in_lanes_if_shared)
    return Differentiator(partial(factor_active_rows, run), run)


def _in_lanes_if_shared(function: Any, kinds: Any, differs: Any, size: int) -> tuple[Any, Lanes] | None:
    parts = jax.tree.leaves(differs, is_leaf=lambda node: isinstance(node, LeastDistance))
    return (function, WIDE) if any(isinstance(part, LeastDistance) and not part.gram for part in parts) else None


def groundwork_of(program: Program, method: ConicMethod | None) -> Groundwork:
    """For one instance."""
    problem = StandardForm.of(program, jnp.zeros_like(program.offset), shared=True).problem
    return Groundwork(is_convex(problem), None if method is None else method.factor(problem))


def _plan(function: Any, kinds: Any, differs: Any, size: int) -> tuple[Any, Lanes] | None:
    """A batch that shares P and A may be better served by another method, or by other lanes."""
    (program, request), (own, asked) = kinds, differs
    if any(jax.tree.leaves((own.P, own.A, asked.groundwork))):
        return None
    shapes, first = shapes_of(program), request.first
    if request.method is None and request.groundwork is None:
        first = first_method(shapes, size or None)
    if not isinstance(first or request.method, Splitting):
        return None

    def solve_one(program: Program, request: Request) -> Solution:
        return function(program, request._replace(first=first))

    return solve_one, lanes_for(shapes, Splitting(), shares=True)


def _first_alone(program: Program, request: Request) -> Solution:
    """The status is `RUNNING` where the first method leaves an instance open."""
    if request.first is None:
        return _run(program, request.method or DEFAULT, request)
    found, settled = _by_first(program, request)
    return dataclasses.replace(found, status=jnp.where(settled, found.status, RUNNING))


def _by_first(program: Program, request: Request) -> tuple[Solution, Array]:
    limit = _ROUNDS if isinstance(request.first, Splitting) else 2 * sum(shapes_of(program).A.shape)
    found = _run(program, request.first, request._replace(max_steps=jnp.minimum(request.max_steps, limit)))
    return found, _is_settled(program, found, request.tol)


def _solve_one(program: Program, request: Request) -> Solution:
    """An instance that the first method leaves open goes to the interior point, which costs nothing if none does."""
    if request.first is None:
        return _first_alone(program, request)
    shapes, (found, is_settled) = shapes_of(program), _by_first(program, request)

    def again(found: Solution) -> Solution:
        second = _run(program, DEFAULT, request)
        settled = has_status(second.status, Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED)
        return where(found.ok & ~settled, found, second)

    # A singular P fails every instance of an active set. What splitting leaves are few, and compile sooner alone.
    branch = only_if if isinstance(request.first, ActiveSet) and lanes_for(shapes, DEFAULT).last else rarely
    return branch(~is_settled, again, found)


def _is_settled(program: Program, found: Solution, tol: Array) -> Array:
    """Whether the interior point has nothing to add.

    It may solve a program that is infeasible by less than the tolerance. And where a tight row has no dual, the duals
    may not be unique. The derivative then needs a positive one wherever there is one, as the interior point finds.
    """
    layout, small = Layout.of(program.cone), float(jnp.finfo(tol.dtype).eps) ** 0.75
    strain, tied = jnp.zeros_like(tol), jnp.asarray(False)
    for cone, s, y, b in zip(
        layout.cones, *(layout.split("b", part) for part in (found.s, found.y, program.b)), strict=True
    ):
        strain += jnp.sum(jnp.where(y == 0, 0, jnp.abs(y) * (1 + jnp.abs(b))))
        if cone.has_interior and not cone.axes and b.size:
            tied |= jnp.any((s <= small * (1 + jnp.abs(b))) & (y <= small * jnp.max(y)) & (b < jnp.inf))
    clearly = has_status(found.status, Status.INFEASIBLE) & (100 * tol * strain < 1)
    return clearly | (found.ok & ~tied) | has_status(found.status, Status.INVALID_INPUT)


def _run(program: Program, method: Any, request: Request) -> Solution:
    start, (convex, factors) = request.start, request.groundwork or (None, None)
    form = StandardForm.of(program, request.tol, shared=isinstance(method, Splitting | ActiveSet))
    problem = dataclasses.replace(form.problem, start=start and form.flatten(*start), smoothing=request.smoothing)
    problem = (
        in_fastest_form(problem) if isinstance(method, InteriorPoint) else dataclasses.replace(problem, factors=factors)
    )
    valid = is_valid(problem, convex)
    run = iterate(method, problem, max_steps=jnp.where(valid, request.max_steps, 0), history=request.history)
    claim = first_status((~valid, Status.INVALID_INPUT), default=run.status)
    point, status, value, *errors = verify(problem, Point(*method.answer(problem, run.state, claim)), claim)
    return Solution(
        status, run.steps, run.history, -value if program.maximize else value, *form.unflatten(point), *errors
    )
