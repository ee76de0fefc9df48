"""`solve`: cone programs."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import numpy as np

from jaxcone.backend.reports import once
from jaxcone.conic.choice import admitted
from jaxcone.conic.chordal.patterns import graphs_of
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.program import Program
from jaxcone.conic.run import DEFAULT, Request, checked_method, checked_start, solved
from jaxcone.conic.solution import Solution
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import as_scalar, as_step_limit, as_tolerance, expect_flag, expect_method
from jaxcone.core.printing import Table
from jaxcone.core.result import describe_status

__all__ = ["Solution", "solve"]

_PRINTED_STEPS = 200


def solve(
    program: Program,
    *,
    method: ConicMethod | None = None,
    tol: Any = None,
    max_steps: Any = None,
    start: Any = None,
    smoothing: Any = None,
    history: int | History | None = None,
    verbose: bool = False,
) -> Solution:
    """Minimise ½xᵀPx + cᵀx + offset subject to Ax + s = b, with s in the cone.

    A pure function: it composes with `jit`, `vmap`, `scan` and differentiation. `x`, `s`, `y` and `value` are
    differentiable in the program's arrays and in `smoothing`. A numerical failure comes back as a status, and a mistake
    of shape, structure or type raises while tracing.

    Args:
        program: the data.
        method: `InteriorPoint()`, `ActiveSet()`, `Splitting()`, `PDHG()`, `WorkingSet()` or
            `MultiplicativeWeights(...)`. The default chooses among the first three, and hands what another leaves open
            to the interior point. It takes `PDHG()` for a program that it cannot factorise.
        tol: the bound on the relative residuals and gap: 1e-8 in float64 and 1e-4 in float32. May be traced.
        max_steps: the step limit, by default the method's own. May be traced.
        start: an earlier `Solution` of a program of the same shapes, anything with its `x`, `s` and `y`, or a
            guess for `x` alone.
        smoothing: if positive, find the point of the central path with s∘y = smoothing·e instead. May be traced.
        history: how many steps to record in the result's `history`, or a `History`.
        verbose: whether to print a table of the steps when the solve ends, also from inside `jit`. Like a history, it
            makes the default method the interior point.
    """
    checked_method("solve", method)
    expect_flag("verbose", verbose)
    given, (program, method) = program, admitted(program, method)
    dtype = program.c.dtype
    if method is None and (smoothing is not None or history is not None or verbose):
        method = DEFAULT
    if smoothing is not None:
        expect_method("solve with smoothing", method, (InteriorPoint,))
        if isinstance(smoothing, numbers.Real) and not 0 <= float(smoothing) < math.inf:
            raise ValueError(f"smoothing: got {smoothing!r}, expected a finite number that is not negative")
        smoothing = as_scalar("smoothing", smoothing, dtype)
    limit, start = as_step_limit(max_steps, (method or DEFAULT).default_max_steps), checked_start(program, start)
    graphs = graphs_of(program, given.b) if method is None else None
    request = Request(method, as_tolerance(tol, dtype), limit, start, smoothing, as_history(history), graphs=graphs)
    if not verbose:
        return solved(program, request)
    every = -(-(method or DEFAULT).default_max_steps // _PRINTED_STEPS)
    found = solved(program, request._replace(history=request.history or History(_PRINTED_STEPS + 1, every)))
    # A history holds the objective that is minimised, and the table shows the caller's.
    table = {
        name: -one if name == "objective" and program.maximize else one for name, one in (found.history or {}).items()
    }
    names, columns = zip(*table.items(), strict=True)
    once(functools.partial(_print_steps, names))(*jax.lax.stop_gradient((found.status, found.value, *columns)))
    return found if request.history else dataclasses.replace(found, history=None)


def _print_steps(names: tuple[str, ...], status: Any, value: Any, *columns: Any) -> None:
    outcome = describe_status(np.asarray(status)) + ("" if np.ndim(value) else f", with the value {float(value):.8g}")
    print(f"{Table(zip(names, columns, strict=True))}\n{outcome}", flush=True)
