"""Rewrite a problem, convex or geometric, as one that can be a layer, or say which of CVXPY's rules it breaks."""

import operator
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.error import DCPError, DGPError, DPPError, SolverError
from cvxpy.reductions import Dgp2Dcp
from jax import Array, lax

_REMEDY = "Compute a product or a function of parameters in JAX, and pass it as one parameter"

Sources = list[tuple[int, bool]]
"""For each parameter of the convex problem, the place of the user's parameter, and whether it is its logarithm.

A parameter that is an exponent stays as it is, so one may appear in both ways.
"""


def admitted(problem: cp.Problem) -> cp.Problem:
    """An equivalent problem whose canonical form is affine in the parameters, or an error that says why there is none.

    It is always a new object, so the caller's keeps what CVXPY has cached for it.
    """
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("problem: it has no variable to solve for")
    if whole := [v.name() for v in problem.variables() if v.attributes["integer"] or v.attributes["boolean"]]:
        raise SolverError(f"jaxcone cannot solve for the integer or boolean variable {whole[0]}")
    if not problem.is_dcp():
        raise DCPError(f"the problem is not DCP, because of: {_first_fault(problem, lambda part: part.is_dcp())}")
    constraints = list(problem.constraints)
    for constraint in constraints:
        if isinstance(constraint, cp.PowCone3D | cp.PowConeND) and constraint.alpha.parameters():
            fault = f"the exponent of {_short(constraint)}"
            cone = "Power" if isinstance(constraint, cp.PowCone3D) else "GeneralizedPower"
            raise DPPError(f"the problem is not DPP, because of {fault}. Use jaxcone.{cone}")
    objective = _with_plain_forms(problem.objective.expr, constraints, reaches_p=True)
    problem = cp.Problem(type(problem.objective)(objective), constraints)
    if not _is_dpp(problem):
        raise DPPError(f"the problem is not DPP, because of: {_first_fault(problem, _is_dpp)}. {_REMEDY}")
    return problem


def _with_plain_forms(expression: Any, constraints: list[Any], *, reaches_p: bool) -> Any:
    """`expression` with each quad_form(x − p, Q) as quad_form(t, Q), and t = x − p added to `constraints`.

    For a solver that takes P, CVXPY allows a parameter in Q and none in the vector, even where Q is constant.
    """
    if not expression.args:
        return expression
    inner = reaches_p and isinstance(expression, AffAtom)
    args = [_with_plain_forms(argument, constraints, reaches_p=inner) for argument in expression.args]
    if isinstance(expression, QuadForm):
        if args[1].parameters() and not reaches_p:
            # It would become a cone, with the factor of whatever value the matrix has now.
            raise DPPError(
                f"the problem is not DPP, because of: {_short(expression)} inside another function. Make a factor F "
                "of the matrix the parameter, and write sum_squares(F @ x)"
            )
        if args[0].parameters() and args[0].is_affine():
            vector = cp.Variable(args[0].shape, complex=args[0].is_complex())
            constraints.append(vector == args[0])
            args[0] = vector
    return expression if all(map(operator.is_, args, expression.args)) else expression.copy(args)


def _is_dpp(problem: Any) -> bool:
    return problem.is_dpp(quad_form_dpp="qp")


def in_logarithms(
    problem: cp.Problem, parameters: list[cp.Parameter], variables: list[cp.Variable], constraints: list[cp.Constraint]
) -> tuple[cp.Problem, list[cp.Parameter], list[cp.Variable], list[cp.Constraint], Sources]:
    """A geometric problem as the convex one in logarithms, with its own such lists and its parameters' sources."""
    if not problem.is_dgp():
        raise DGPError(f"the problem is not DGP, because of: {_first_fault(problem, lambda part: part.is_dgp())}")
    if not problem.is_dgp(dpp=True):  # type: ignore[call-arg]
        fault = _first_fault(problem, operator.methodcaller("is_dgp", True))
        raise DPPError(f"the problem is not DPP, because of: {fault}")
    reduction = Dgp2Dcp()
    convex, inverse = reduction.apply(problem)
    known = {member.id: member for member in (*convex.variables(), *convex.constraints)}
    sources = {parameter.id: (place, False) for place, parameter in enumerate(parameters)}
    sources |= {new: (sources[old][0], True) for old, (new,) in reduction.param_id_map.items()}
    return (
        convex,
        convex.parameters(),
        [known[reduction.var_id_map[variable.id][0]] for variable in variables],
        [known[inverse.cons_id_map[constraint.id]] for constraint in constraints],
        [sources[parameter.id] for parameter in convex.parameters()],
    )


def logarithm(value: Array) -> Array:
    """`log`, with a NaN and a finite derivative where `value` is not positive."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), jnp.nan)


def exponential(value: Array) -> Array:
    """`exp`, whose derivative stays finite where a failure has made `value` infinite."""
    finite = jnp.isfinite(value)
    return jnp.where(finite, jnp.exp(jnp.where(finite, value, 0)), jnp.exp(lax.stop_gradient(value)))


def _first_fault(problem: cp.Problem, holds: Callable[[cp.Problem], bool]) -> str:
    """The first of the objective and the constraints that breaks a rule, for a message."""
    parts: list[Any] = [(problem.objective, cp.Problem(problem.objective))]
    parts += [(constraint, cp.Problem(cp.Minimize(0), [constraint])) for constraint in problem.constraints]
    return next((_short(part) for part, alone in parts if not holds(alone)), "a variable's bounds")


def _short(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= 200 else text[:197] + "..."
