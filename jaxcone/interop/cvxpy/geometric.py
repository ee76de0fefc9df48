"""A geometric problem as the convex one in the logarithms of its variables and parameters."""

import operator

import cvxpy as cp
import jax.numpy as jnp
from cvxpy.error import DGPError, DPPError
from cvxpy.reductions import Dgp2Dcp
from jax import Array, lax

from jaxcone.interop.cvxpy.rules import first_fault

Sources = list[tuple[int, bool]]
"""For each parameter of the convex problem, the place of the user's parameter, and whether it is its logarithm.

A parameter that is an exponent stays as it is, so one may appear in both ways.
"""


def in_logarithms(
    problem: cp.Problem, parameters: list[cp.Parameter], variables: list[cp.Variable], constraints: list[cp.Constraint]
) -> tuple[cp.Problem, list[cp.Parameter], list[cp.Variable], list[cp.Constraint], Sources]:
    """The convex problem, its counterparts of these lists, and the sources of its parameters."""
    if not problem.is_dgp():
        raise DGPError(f"the problem is not DGP, because of: {first_fault(problem, lambda part: part.is_dgp())}")
    if not problem.is_dgp(dpp=True):  # type: ignore[call-arg]
        fault = first_fault(problem, operator.methodcaller("is_dgp", True))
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
