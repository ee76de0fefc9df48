"""jaxcone as one of CVXPY's conic solvers."""

import time
from typing import Any, NamedTuple

import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.constraints import SOC, ExpCone, PowCone3D, PowConeND, SvecPSD
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.solver import expand_cones
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from jaxcone.backend.precision import in_float64
from jaxcone.backend.progress import progress
from jaxcone.conic.program import Program
from jaxcone.conic.solve import solve
from jaxcone.core.inputs import as_tolerance
from jaxcone.core.status import Status
from jaxcone.exchange.solving import is_undecided, solve_once
from jaxcone.interop.cvxpy.affine import Affine
from jaxcone.interop.cvxpy.canonical import Canonical, is_settled, product
from jaxcone.interop.cvxpy.options import TimeLimit, renamed
from jaxcone.linalg.sparse import Sparse

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.INACCURATE: keys.OPTIMAL_INACCURATE,
    Status.MAX_STEPS: keys.USER_LIMIT,
}
_CONES = *ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD, ExpCone, PowCone3D
_NEARLY_SOLVED = 1e-4
"""CVXPY counts `optimal_inaccurate` as a solution, so a run that stalls further off than this is an error."""
_NO_PARAMETERS = np.zeros(0)


class _Answer(NamedTuple):
    result: Any
    x: np.ndarray
    y: np.ndarray
    value: float
    status: Status
    error: float
    setup_seconds: float
    seconds: float


class JaxconeSolver(ConicSolver):
    """A solver for `problem.solve(solver=JaxconeSolver())`, which works in float64 whatever JAX's setting.

    All options but `method`, a name that CVXPY keeps for itself, may also be given to `problem.solve`.

    Args:
        method, tol, max_steps: as for `jaxcone.solve`.
        substitute: whether ‖Fx − g‖² is solved through FᵀF where that is safe. Otherwise each row of F keeps an
            unknown and an equality.
        max_bytes: the limit on the matrices, 1 GiB by default.
        time_limit: the seconds after which to stop with `user_limit`, not counting compilation.
        eps, max_iter, max_iters: other solvers' names for `tol` and `max_steps`.
    """

    SUPPORTED_CONSTRAINTS: list[Any] = [*_CONES, PowConeND]  # noqa: RUF012
    EXP_CONE_ORDER: Any = (0, 1, 2)
    PSD_TRIANGLE_KIND: Any = TriangleKind.UPPER
    PSD_SQRT2_SCALING: Any = True

    def __init__(
        self,
        *,
        method: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
        substitute: bool = True,
        max_bytes: float = 2**30,
        time_limit: float | None = None,
        eps: float | None = None,
        max_iter: int | None = None,
        max_iters: int | None = None,
    ) -> None:
        super().__init__()
        options = dict(method=method, tol=tol, max_steps=max_steps, substitute=substitute, max_bytes=max_bytes)
        self._options = renamed(options | dict(time_limit=time_limit, eps=eps, max_iter=max_iter, max_iters=max_iters))

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a problem's canonical form for as long as the solver stays equal."""
        return isinstance(other, JaxconeSolver) and type(other) is type(self) and other._options == self._options

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "JAXCONE"

    def import_solver(self) -> None:
        """Import nothing, since this class is part of the solver."""

    def cite(self, data: Any) -> str:
        return "@misc{jaxcone,\n  title = {jaxcone: conic optimization as an ordinary {JAX} function}\n}"

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        """Return True, or raise a `SolverError` that names the cause, as CVXPY's message for False would not."""
        # CVXPY asks this just before it reads the supported cones. It fails on PowConeND constraints of unequal
        # lengths unless it is left to split them into cones of three entries.
        has_one_length = len(_lengths_of_means(problem_form._problem)) == 1
        self.SUPPORTED_CONSTRAINTS = [*_CONES, PowConeND] if has_one_length else [*_CONES]
        if super().can_solve(problem_form):
            return True
        if problem_form.is_mixed_integer():
            raise SolverError("jaxcone cannot solve a problem with an integer or boolean variable")
        supported = frozenset(self.SUPPORTED_CONSTRAINTS)
        cones = expand_cones(problem_form.cones(quad_obj=problem_form.has_quadratic_objective()).copy(), supported)[0]
        needs = " and ".join(sorted({cone.__name__ for cone in cones - supported}))
        raise SolverError(f"the problem needs {needs}, which jaxcone does not have")

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data, inverse_data = super().apply(problem)
        # The gap is relative to the objective, so the solver has to know the constant.
        return data | {keys.OFFSET: inverse_data[keys.OFFSET]}, inverse_data

    def solve_via_data(
        self, data: dict[str, Any], warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> _Answer:
        started = time.perf_counter()
        given = {key: value for key, value in (solver_opts or {}).items() if key != "use_quad_obj"}
        options = self._options | renamed(given)
        options["time_limit"] = TimeLimit(options.get("time_limit"))
        substitute, limit = options.pop("substitute"), options.pop("max_bytes")
        canonical = _canonical(data, substitute)
        if canonical.bytes > limit:
            (m, n), size = canonical.shape, canonical.bytes / 2**30
            raise SolverError(f"the matrices of {m} rows by {n} unknowns take {size:.3g} GiB; raise max_bytes")
        cache = {} if solver_cache is None else solver_cache
        with in_float64("JaxconeSolver"), progress(bool(verbose)):
            answer = _answer(canonical, cache.get(self.name()) if warm_start else None, options, limit, started)
            # FᵀF may have lost the digits that are missing, so try again with the squares as CVXPY wrote them.
            may_improve = answer.status == Status.INACCURATE and canonical.substitutes
            if may_improve and (written := _canonical(data, False)).bytes <= limit:
                second = _answer(written, None, options, limit, started)
                if second.status in (Status.SOLVED, Status.INACCURATE) and second.error < answer.error:
                    answer = second
        if answer.status == Status.INVALID_INPUT:
            raise SolverError("jaxcone got an objective that is not convex, or an infinity that is no upper limit")
        cache[self.name()] = answer.result if answer.status == Status.SOLVED else None
        return answer

    def invert(self, solution: _Answer, inverse_data: Any) -> Solution:
        result, status, error = solution.result, _STATUSES[solution.status], solution.error
        status = keys.INFEASIBLE_OR_UNBOUNDED if is_undecided(result) else status
        if status == keys.OPTIMAL_INACCURATE and not error <= _NEARLY_SOLVED:
            raise SolverError(
                f"jaxcone made no more progress at a relative error of {error:.1e}. Try data of more even scale, or "
                "accept that error with tol"
            )
        statistics = {
            keys.SETUP_TIME: solution.setup_seconds,
            keys.SOLVE_TIME: solution.seconds,
            keys.NUM_ITERS: int(result.steps),
            keys.EXTRA_STATS: result,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        has_duals = status not in (keys.UNBOUNDED, keys.INFEASIBLE_OR_UNBOUNDED)
        duals = get_dual_values(solution.y, extract_dual_value, constraints) if has_duals else {}
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals)
        return Solution(status, solution.value, {inverse_data[self.VAR_ID]: solution.x}, duals, statistics)


def _lengths_of_means(problem: Any) -> set[int]:
    """The numbers of weights in the problem's PowConeND constraints, and in the geometric means that become such."""
    lengths, seen, nodes = set(), set(), [problem.objective, *problem.constraints]
    while nodes:
        if id(node := nodes.pop()) not in seen:
            seen.add(id(node))
            nodes += node.args
            if isinstance(node, PowConeND):
                lengths.add(node.shape[0] - 1)
            elif type(node) is GeoMean:
                lengths.add(len(node.w))
    return lengths


def _canonical(data: dict[str, Any], substitute: bool) -> Canonical:
    n, dims = len(data[keys.C]), data[ConicSolver.DIMS]
    P = Affine.constant(data.get(keys.P, (n, n)))
    cost = Affine.constant(np.append(data[keys.C], data[keys.OFFSET])[:, None])
    Ab = Affine.constant(scipy.sparse.hstack([data[keys.A], scipy.sparse.coo_array(data[keys.B][:, None])]))
    return Canonical(P, cost, Ab, dims, substitute=substitute)


def _answer(canonical: Canonical, start: Any, options: dict[str, Any], limit: float, started: float) -> _Answer:
    program, squares = canonical.program(_NO_PARAMETERS, canonical.is_sparse)
    ready = time.perf_counter()

    def run(form: Program, **keywords: Any) -> Any:
        def within(steps: Any) -> Any:
            return jax.device_get(solve(form, tol=options["tol"], max_steps=steps, **keywords))

        return options["time_limit"].run(within, options["max_steps"])

    result = solve_once(program, run, method=options["method"], max_bytes=limit, start=start)
    status, value = Status(int(result.status)), canonical.objective(_NO_PARAMETERS, squares, result.x)
    tol = float(as_tolerance(options["tol"], np.dtype(float)))
    if status == Status.SOLVED and canonical.substitutes and not is_settled(result, value, tol):
        status = Status.INACCURATE
    error = _error(program, result, value) if status == Status.INACCURATE else 0.0
    x, y = canonical.expand(squares, result.x, canonical.row_map.pack("y", result.y), status != Status.INFEASIBLE)
    return _Answer(result, x, y, float(value), status, error, ready - started, time.perf_counter() - ready)


def _error(program: Program, result: Any, value: float) -> float:
    """The largest relative residual, or what the residuals leave open of `value` to first order, if that is more."""
    x, doubt = result.x, 0.0
    slope = program.c if program.P is None else program.c + product(program.P, x[:, None])[:, 0]
    for key, b in program.b.items():
        A, s, y = program.A[key], result.s[key].ravel(), result.y[key].ravel()
        A = A.to_scipy() if isinstance(A, Sparse) else A.reshape(b.size, len(x))
        slope, missed = slope + A.T @ y, np.where(y == 0, 0, A @ x + s - b.ravel())
        doubt += abs(s @ y) + np.abs(y) @ np.abs(missed)
    doubt += np.abs(slope) @ np.abs(x)
    return max(doubt / (1 + abs(value)), result.primal_residual, result.dual_residual, result.gap)
