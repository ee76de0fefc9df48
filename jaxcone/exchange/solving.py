"""The one path from a file or from CVXPY to a result: which form of the program to solve, and when to try again."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcone.cones import Power, SecondOrder
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.program import Program
from jaxcone.core.status import Status
from jaxcone.exchange.padding import padded_program
from jaxcone.linalg.sparse import Sparse

_SMALL = 5e8
"""A sparse program with (m + n)·n² below this is made dense, so that its compiled code does not depend on a pattern."""

_UNFINISHED = (Status.INACCURATE, Status.MAX_STEPS)


def solve_once(program: Program, solve: Callable[..., Any], *, method: Any, max_bytes: float, start: Any = None) -> Any:
    """Solve a program of NumPy data, with the leaves of `RowMap.of_blocks`, where compiling counts towards the time.

    A ray proves only that the dual is infeasible. So the status is `UNBOUNDED` only if a second solve, with no
    objective, finds a feasible point. If that solve falls short, the result `is_undecided`.

    Args:
        solve: runs `jaxcone.solve(program, method=, start=)`, and returns the result as NumPy arrays.
        method: the user's choice. With the default, None, a small program is first tried in a common shape.
        max_bytes: the limit on dense matrices that replace sparse ones.
        start: an earlier result. It is ignored if its shapes differ, and a cold start follows if it falls short.
    """
    result = _solve_in_some_form(program, solve, method, max_bytes, start)
    if result.status != Status.UNBOUNDED:
        return result
    # Zeros in the objective's own shapes reuse the compiled code.
    c, P = jax.tree.map(np.zeros_like, (program.c, program.P))
    search = _solve_in_some_form(dataclasses.replace(program, c=c, P=P), solve, method, max_bytes, None)
    if search.status in _UNFINISHED:
        return dataclasses.replace(search, value=np.nan, dual_residual=np.inf, gap=np.inf)
    return result if search.status == Status.SOLVED else search


def is_undecided(result: Any) -> bool:
    """Whether `solve_once` proved the program infeasible or unbounded, and could not tell which."""
    return result.status in _UNFINISHED and bool(np.isnan(result.value))


def _solve_in_some_form(program: Program, solve: Callable[..., Any], method: Any, max_bytes: float, start: Any) -> Any:
    shapes = {key: b.shape for key, b in program.b.items()}
    if start and (start.x.shape != program.c.shape or {key: s.shape for key, s in start.s.items()} != shapes):
        start = None

    def attempt(form: Program, method: Any, start: Any) -> Any:
        result = solve(form, method=method, start=start)
        if not (start and result.status in _UNFINISHED):
            return result
        cold = solve(form, method=method, start=None)
        return min(cold, result, key=_largest_error) if cold.status == result.status else cold

    m, n = sum(b.size for b in program.b.values()), len(program.c)
    fits = 8 * (m + n) * n <= max_bytes
    is_sparse = any(isinstance(leaf, Sparse) for leaf in (program.P, *program.A.values()))
    if is_sparse and not (fits and (m + n) * n * n < _SMALL):
        first = attempt(program, method, start)
        if first.status != Status.INACCURATE or not fits:
            return first
        # The dense solver's QR keeps more digits than the sparse factorisation does.
        second = attempt(_dense(program), method, start)
        return first if second.status in _UNFINISHED else second
    program = _dense(program)
    if method is None and (padded := padded_program(program)):
        result = attempt(padded.program, InteriorPoint(), start and padded.pad(start))
        if result.status != Status.INACCURATE:
            return padded.unpad(result)
    result = attempt(program, method, start)
    if method is None and result.status in _UNFINISHED and (second := _by_power_cones(program, solve)):
        return result if second.status in _UNFINISHED else second
    return result


def _by_power_cones(program: Program, solve: Callable[..., Any]) -> Any:
    """The result with each second-order cone of three entries written as a power cone, or None if there is none.

    A product u·v ≥ w² comes from modelling tools as (u + v, u − v, 2w), in which the smaller of u and v loses its
    digits. A power cone holds the two apart.
    """
    keys = [key for key, cone in program.cone.items() if cone == SecondOrder() and program.b[key].shape[1:] == (3,)]
    if not keys:
        return None

    def turned(leaves: dict[str, Any], matrix: np.ndarray) -> dict[str, Any]:
        return leaves | {key: np.einsum("ij,kj...->ki...", matrix, leaves[key]) for key in keys}

    M, cones = np.array([[1.0, 1, 0], [1, -1, 0], [0, 0, 1]]), program.cone | dict.fromkeys(keys, Power(0.5))
    apart = dataclasses.replace(program, A=turned(program.A, M), b=turned(program.b, M), cone=cones)
    result = solve(apart, method=None, start=None)
    return dataclasses.replace(result, s=turned(result.s, np.linalg.inv(M)), y=turned(result.y, M.T))


def _largest_error(result: Any) -> float:
    return max(result.primal_residual, result.dual_residual, result.gap)


def _dense(program: Program) -> Program:
    def array(leaf: Any) -> Any:
        return leaf.to_scipy().toarray() if isinstance(leaf, Sparse) else leaf

    A = {key: np.reshape(array(leaf), (*program.b[key].shape, len(program.c))) for key, leaf in program.A.items()}
    return dataclasses.replace(program, A=A, P=array(program.P))
