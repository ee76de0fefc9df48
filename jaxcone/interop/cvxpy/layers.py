"""A CVXPY problem as a pure JAX function of its parameters."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import cvxpy as cp
import cvxpy.settings as keys
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.conic.program import Program
from jaxcone.conic.solve import Solution, solve
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import as_scalar, as_step_limit, as_tolerance, expect_flag, working_dtype
from jaxcone.core.pytrees import record, where, zero_unless
from jaxcone.core.result import Result
from jaxcone.core.status import Status, first_status, has_derivative, has_status
from jaxcone.interop.cvxpy import leaves
from jaxcone.interop.cvxpy.affine import Affine
from jaxcone.interop.cvxpy.canonical import Canonical, Squares, is_settled
from jaxcone.interop.cvxpy.epigraphs import fold_epigraphs
from jaxcone.interop.cvxpy.rules import admitted, exponential, in_logarithms, logarithm
from jaxcone.interop.cvxpy.solver import JaxconeSolver


@record
class LayerResult(Result):
    """What a `layer` returns.

    Attributes:
        variables: the values of the layer's variables, in order. They are 0 if the status leaves no point.
        duals: those of the layer's constraints, in order and with CVXPY's signs. For `INFEASIBLE`, a certificate.
        value: the objective. It is ±inf for `INFEASIBLE` and `UNBOUNDED`, as in CVXPY, and NaN for `INVALID_INPUT`.
        solution: the result of `solve` on the layer's `program`, with the residuals.
    """

    value: Array
    variables: tuple[Array, ...]
    duals: tuple[Array, ...]
    solution: Solution = dataclasses.field(repr=False)

    advice: ClassVar[dict[Status, str]] = Result.advice | {
        Status.INFEASIBLE: "no point meets the constraints. Their duals show which of them conflict",
        Status.UNBOUNDED: "the objective improves without limit. Look for a missing constraint",
        Status.INVALID_INPUT: "a parameter is not finite, or lacks the sign, bounds or definiteness that it declares",
    }


class _Symbolic(JaxconeSolver):
    """The end of a chain of reductions that needs no parameter's value."""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {keys.PARAM_PROB: self.format_constraints(problem, self.EXP_CONE_ORDER)}, {}


class Layer:
    """A canonicalised problem, made by `layer`. Call it with one array for each of its parameters."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Iterable[cp.Parameter] | None,
        variables: Iterable[cp.Variable] | None,
        constraints: Iterable[cp.Constraint],
        substitute: bool,
        gp: bool = False,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem: got {type(problem).__name__}, expected a cvxpy.Problem")
        expect_flag("gp", gp)
        self._parameters = _members("parameters", parameters, problem.parameters())
        variables = _members("variables", variables, problem.variables())
        constraints = _members("constraints", constraints, problem.constraints)
        listed = [parameter.id for parameter in self._parameters]
        for each in problem.parameters():
            if (count := listed.count(each.id)) != 1:
                raise ValueError(f"parameters: got {each.name()} {count} times, expected each of the problem's once")

        self._inner, self._sources = self._parameters, None
        if gp:
            lists = self._parameters, variables, constraints
            problem, self._inner, variables, constraints, self._sources = in_logarithms(problem, *lists)
        data, chain, inverse_data = admitted(problem).get_problem_data(_Symbolic(), enforce_dpp=True)
        stuffed = data[keys.PARAM_PROB]
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        outputs = leaves.variable_selections(variables, chain, stuffed)
        (lowering,) = leaves.parameter_selection(self._inner, chain, stuffed).parts
        P, cost, Ab = (matrix.reading(*lowering) for matrix in _matrices(stuffed))

        n = stuffed.x.size
        returned = [places.ravel() for output in outputs for places, _ in output.parts]
        needed = np.concatenate([P.rows, P.columns, cost.rows, *returned])
        folded = fold_epigraphs(Ab, stuffed.cone_dims, needed)
        P, cost = P.take(folded.columns, folded.columns), cost.take(np.append(folded.columns, n), np.arange(1))
        self._canonical = Canonical(P, cost, folded.Ab, folded.dims, substitute=substitute)
        new_places = np.searchsorted(folded.columns, np.arange(n))
        self._variables = [output.reading(new_places, np.ones(n)) for output in outputs]
        duals = leaves.dual_selections(constraints, chain, inverse_data, stuffed)
        self._duals = [dual.reading(folded.duals, folded.factors) for dual in duals]

    @functools.cached_property
    def _compiled(self) -> Any:
        return jax.jit(self._solve, static_argnums=0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_logarithms" in state:
            # Release 0.2.0 wrapped the sources in a tuple, and kept each leaf's shape before its rows.
            (self._sources,) = vars(self).pop("_logarithms") or (None,)
            self._canonical._leaves = [list(leaf[1:]) for leaf in self._canonical._leaves]

    def __call__(
        self,
        *values: Any,
        method: Any = None,
        tol: Any = None,
        max_steps: Any = None,
        start: LayerResult | None = None,
        smoothing: Any = None,
        history: int | History | None = None,
    ) -> LayerResult:
        """Solve at these values. The keywords are those of `jaxcone.solve`, and `start` is an earlier result."""
        arrays, dtype = self._arrays(values)
        if not (start is None or isinstance(start, LayerResult)):
            raise TypeError(f"start: got {type(start).__name__}, expected an earlier result of this layer")
        options = {
            "tol": as_tolerance(tol, dtype),
            "max_steps": None if max_steps is None else as_step_limit(max_steps, 0),
            "start": start and start.solution,
            "smoothing": None if smoothing is None else as_scalar("smoothing", smoothing, dtype),
            "history": as_history(history),
        }
        return self._compiled(method, arrays, options)

    def program(self, *values: Any, sparse: bool = False) -> Program:
        """The program that `solve` gets at these values. It is a minimisation, also for `cp.Maximize`.

        Its matrices are dense arrays unless `sparse`. A call of the layer chooses between the two by itself.
        """
        return self._program(*self._arrays(values), sparse)[0]

    def _arrays(self, values: Sequence[Any]) -> tuple[list[Array], np.dtype]:
        dtype = working_dtype(values)
        return leaves.checked_values(self._parameters, values, dtype), dtype

    def _program(self, values: Sequence[Array], dtype: Any, sparse: bool) -> tuple[Program, Squares, Array]:
        vector, valid = leaves.flat_parameters(self._parameters, values, dtype)
        if self._sources is not None:
            inner = [logarithm(values[place]) if is_log else values[place] for place, is_log in self._sources]
            vector = leaves.flat_parameters(self._inner, inner, dtype)[0]
        program, squares = self._canonical.program(vector, sparse)
        return dataclasses.replace(program, offset=jnp.where(valid, program.offset, jnp.nan)), squares, vector

    def _solve(self, method: Any, values: Sequence[Array], options: dict[str, Any]) -> LayerResult:
        program, squares, vector = self._program(values, options["tol"].dtype, self._canonical.is_sparse)
        found = solve(self._canonical.annotated(program), method=method, **options)
        has_point = has_status(found.status, Status.SOLVED, Status.INACCURATE, Status.MAX_STEPS)
        # The substituted unknowns depend on the parameters directly, and a failure has no derivative.
        squares = where(has_derivative(found.status), squares, lax.stop_gradient(squares))

        row_map = self._canonical.row_map
        (y,) = jax.linear_transpose(row_map.unpack, jnp.zeros(row_map.rows, vector.dtype))(found.y)
        x, y = self._canonical.expand(squares, found.x, y, has_point)
        variables = tuple(select(x) for select in self._variables)

        # This form of the value loses fewer digits. Its derivative stays that of `solve`, which needs no linear system.
        direct = self._canonical.objective(*lax.stop_gradient((vector, squares, found.x)))
        value = self._sign * jnp.where(has_point, direct + (found.value - lax.stop_gradient(found.value)), found.value)
        status = found.status
        if self._canonical.substitutes and options["smoothing"] is None:
            loose = found.ok & ~is_settled(lax.stop_gradient(found), direct, options["tol"])
            status = first_status((loose, Status.INACCURATE), default=status)
        if self._sources is not None:
            value, variables = jax.tree.map(exponential, (value, variables))
        return LayerResult(
            status,
            found.steps,
            found.history,
            value=value,
            variables=zero_unless(has_point, variables),
            duals=tuple(select(y) for select in self._duals),
            solution=found,
        )


def layer(
    problem: cp.Problem,
    parameters: Iterable[cp.Parameter] | None = None,
    variables: Iterable[cp.Variable] | None = None,
    *,
    constraints: Iterable[cp.Constraint] = (),
    substitute: bool = True,
    gp: bool = False,
) -> Layer:
    """Canonicalise a DPP problem once, and return its solution as a function of its parameters.

    The function has no host callback, so `jit`, `vmap` and derivatives in both modes and of second order work on it,
    and each instance has its own status. It solves in the precision of its arguments.

    Args:
        problem: a continuous problem that follows the rules of DPP.
        parameters: all of its parameters, in the order of the function's arguments. By default `problem.parameters()`.
        variables: those to return. By default `problem.variables()`.
        constraints: those whose duals to return.
        substitute: whether ‖Fx − g‖² is solved through FᵀF where that is safe. Otherwise each row of F keeps an
            unknown and an equality.
        gp: whether the problem is a geometric one, as in `problem.solve(gp=True)`.

    Raises:
        cvxpy.error.DCPError, cvxpy.error.DGPError, cvxpy.error.DPPError: with the expression that breaks the rules.
        cvxpy.error.SolverError: for an integer variable.
    """
    return Layer(problem, parameters, variables, constraints, substitute, gp)


def _members(name: str, chosen: Iterable[Any] | None, present: list[Any]) -> list[Any]:
    if isinstance(chosen, cp.Expression | cp.Constraint):
        raise TypeError(f"{name}: got one {type(chosen).__name__}, expected a list")
    members, known = list(present if chosen is None else chosen), {id(member) for member in present}
    for place, member in enumerate(members):
        if id(member) not in known:
            raise ValueError(f"{name}[{place}]: got {str(member)[:60]}, expected one of the problem's {name}")
    return members


def _matrices(stuffed: Any) -> tuple[Affine, Affine, Affine]:
    """P, c above the offset, and `[A b]`. CVXPY's own rows say that Ax + b is in the cone, so A changes sign."""
    m, n = stuffed.constr_size, stuffed.x.size
    Ab = Affine.of_tensor(stuffed.A, (m, n + 1))
    Ab = Ab._replace(weights=np.where(Ab.columns < n, -Ab.weights, Ab.weights))
    return Affine.of_tensor(stuffed.P, (n, n)), Affine.of_tensor(stuffed.q, (n + 1, 1)), Ab
