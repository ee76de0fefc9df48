"""Which problems can be a layer, and what to say of those that cannot."""

import operator
from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.error import DCPError, DPPError, SolverError

_REMEDY = "Compute a product or a function of parameters in JAX, and pass it as one parameter"


def admitted(problem: cp.Problem) -> cp.Problem:
    """An equivalent problem whose canonical form is affine in the parameters, or an error that says why there is none.

    It is always a new object, so the caller's keeps what CVXPY has cached for it.
    """
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("problem: it has no variable to solve for")
    if whole := [v.name() for v in problem.variables() if v.attributes["integer"] or v.attributes["boolean"]]:
        raise SolverError(f"jaxcone cannot solve for the integer or boolean variable {whole[0]}")
    if not problem.is_dcp():
        raise DCPError(f"the problem is not DCP, because of: {first_fault(problem, lambda part: part.is_dcp())}")
    constraints = list(problem.constraints)
    for constraint in constraints:
        if isinstance(constraint, cp.PowCone3D | cp.PowConeND) and constraint.alpha.parameters():
            fault = f"the exponent of {_short(constraint)}"
            raise DPPError(f"the problem is not DPP, because of {fault}. Use jaxcone.Power")
    objective = _with_plain_forms(problem.objective.expr, constraints, reaches_p=True)
    problem = cp.Problem(type(problem.objective)(objective), constraints)
    if not _is_dpp(problem):
        raise DPPError(f"the problem is not DPP, because of: {first_fault(problem, _is_dpp)}. {_REMEDY}")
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


def first_fault(problem: cp.Problem, holds: Callable[[cp.Problem], bool]) -> str:
    """The first of the objective and the constraints that breaks a rule, for a message."""
    parts: list[Any] = [(problem.objective, cp.Problem(problem.objective))]
    parts += [(constraint, cp.Problem(cp.Minimize(0), [constraint])) for constraint in problem.constraints]
    return next((_short(part) for part, alone in parts if not holds(alone)), "a variable's bounds")


def _short(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= 200 else text[:197] + "..."
