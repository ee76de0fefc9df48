"""Which linear solver a program gets: the one whose step is predicted to cost less, from its pattern alone."""

import dataclasses
import functools
import math

from jaxcone.backend.choice import dense_advantage, is_likely_native, serial
from jaxcone.cones.blocks import Blocks
from jaxcone.conic.kkt.dense import DenseSolver
from jaxcone.conic.kkt.held import Held
from jaxcone.conic.kkt.interface import LinearSolver
from jaxcone.conic.kkt.normal import NormalSolver
from jaxcone.conic.kkt.schur import congruence_cost, is_real_psd
from jaxcone.conic.kkt.small_side import SmallSideSolver
from jaxcone.conic.kkt.sparse import NewtonPattern, SparseSolver
from jaxcone.conic.problem import ConicProblem
from jaxcone.conic.stacked import Stacked
from jaxcone.linalg import symbolic
from jaxcone.linalg.dense import Dense
from jaxcone.linalg.scaled import ScaledSparse
from jaxcone.linalg.sparse import CACHED_PATTERNS, Pattern
from jaxcone.linalg.switched import Switched, whole

_DENSE_PREFERENCE = 1.5
"""The dense solver keeps more digits and compiles sooner, so the sparse one must be this many times as fast."""

_WORTH_COMPILING = 300_000
"""What a step by the Schur complement must save on the dense solver, which compiles in half the time."""

_BYTES_A_PRODUCT = 80
"""Twice what the tables of a factorisation by levels take for each of its products."""


def analyse(problem: ConicProblem) -> LinearSolver:
    """The solver for the systems of `problem`. A pattern is analysed once, while tracing."""
    if (solver := _solver_for(problem)) is None:
        raise symbolic.too_large("A")
    return solver


def is_too_large(problem: ConicProblem) -> bool:
    """Whether the program is sparse, and its factor is predicted not to fit."""
    return _solver_for(problem) is None


def clearly_fits(problem: ConicProblem) -> bool:
    """Whether the likely back end's analysis, which is needed anyway, finds so little fill that any factor fits."""
    with serial(is_likely_native()):
        solver = _solver_for(problem)
    return isinstance(solver, SparseSolver) and _BYTES_A_PRODUCT * solver.schedule.cost < symbolic.MAX_BYTES


def has_two_shapes(problem: ConicProblem) -> bool:
    """Whether the program is sparse, and so is traced in one shape for native code and in another for XLA."""
    return isinstance(whole(problem.A), ScaledSparse)


def can_widen(problem: ConicProblem) -> bool:
    """Whether the program may be solved in a wider precision. One that is known by its products alone may not."""
    return not isinstance(whole(problem.A), Stacked)


def is_dense(problem: ConicProblem) -> bool:
    """Whether the program's solver is the dense one."""
    return isinstance(_solver_for(problem), DenseSolver)


def dense_fits(m: int, n: int) -> bool:
    """Whether the dense solver's arrays fit in the limit on memory."""
    return 40 * (m + n) * n <= symbolic.MAX_BYTES


def _solver_for(problem: ConicProblem) -> LinearSolver | None:
    if not has_two_shapes(problem):
        return DenseSolver()
    P = problem.P.pattern if isinstance(problem.P, ScaledSparse) else None
    return _for_pattern(problem.blocks.bare, P, whole(problem.A).pattern, serial.value)


def in_fastest_form(problem: ConicProblem) -> ConicProblem:
    """`problem`, with dense matrices if its solver is the dense one."""
    if not (has_two_shapes(problem) and is_dense(problem)):
        return problem
    P = Dense(problem.P.to_array()) if isinstance(problem.P, ScaledSparse) else None
    return dataclasses.replace(problem, P=P, A=Switched(whole(problem.A).to_columns(), problem.A.on))  # type: ignore[attr-defined]


def step_cost(problem: ConicProblem) -> float:
    """What a step of the interior point is predicted to cost, in the units of `linalg/symbolic.py`."""
    solver, (m, n) = analyse(problem), problem.A.shape
    if isinstance(solver, NormalSolver):
        return 150 * (m + n) + solver.schur_cost + _normal_cost(solver)
    return 150 * (m + n) + (solver.schedule.cost if isinstance(solver, SparseSolver) else _dense_cost(m, n) + 15000)


def _dense_cost(m: int, n: int) -> float:
    return ((m * n * n + n**3 / 3) / 8 + 5 * m * n + 10 * n * n) / dense_advantage()


def _normal_cost(solver: NormalSolver) -> float:
    """The cost of all but the Schur complements."""
    return _dense_cost(solver.formed_rows, solver.unknowns)


def _scaling_cost(blocks: Blocks) -> float:
    """What the congruences of one dense column cost."""
    return sum(congruence_cost(block) for block in blocks.blocks if is_real_psd(block)) / dense_advantage()


@functools.lru_cache(CACHED_PATTERNS)
def _for_pattern(blocks: Blocks, P: Pattern | None, A: Pattern, by_columns: bool) -> LinearSolver | None:
    """The solver of least cost for these patterns, or None if none fits."""
    if (held := Held(blocks, P, A)).pays:
        return SmallSideSolver(held)
    m, n = A.shape
    best: LinearSolver | None = DenseSolver() if dense_fits(m, n) else None
    # Semidefinite programs are often degenerate and need the dense solver's digits, so few congruences count as none.
    congruences = n * _scaling_cost(blocks)
    cost = math.inf if best is None else _dense_cost(m, n) + congruences * (congruences > _WORTH_COMPILING)
    if NewtonPattern.predicted_bytes(blocks, A) > symbolic.MAX_BYTES:
        return best
    normal = NormalSolver(blocks, A)
    fits = normal.is_accurate and dense_fits(normal.formed_rows, n)
    if normal.complements and fits and normal.schur_cost + _normal_cost(normal) + _WORTH_COMPILING < cost:
        best, cost = normal, _normal_cost(normal)
    else:
        cost -= _DENSE_PREFERENCE * normal.schur_cost
    entries = len(A) + (0 if P is None else len(P))
    budget = cost / _DENSE_PREFERENCE - 12 * entries - 5000
    # A cone's clique is a dense block of the sparse factor, so a large one settles the choice before any ordering.
    if budget > _dense_cost(0, normal.largest_clique):
        pattern = NewtonPattern(blocks, P, A)
        if (schedule := pattern.fill(budget) if by_columns else pattern.schedule(budget)) is not None:
            return SparseSolver(pattern, schedule)
        if by_columns:
            # Where the fill is heavy both back ends take the same solver, whose analysis is then cached once.
            return _for_pattern(blocks, P, A, False)
    return best
