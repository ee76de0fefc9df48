"""The derivative of a solution, from the equations that it satisfies."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcone.backend.deferred import deferred
from jaxcone.backend.graft import Push, with_rule
from jaxcone.core.pytrees import PyTree

T = TypeVar("T")
Solver = Callable[[PyTree], PyTree]


def implicit(
    root: T,
    residual: Callable[[PyTree, T], T],
    parameters: PyTree,
    factorize: Callable[[PyTree, T], tuple[Solver, Solver]],
    moving: Callable[[PyTree, T], T] | None = None,
) -> T:
    """`root`, differentiable to any order as the solution z of `residual(parameters, z) = 0`.

    The tangent solves J dz = −∂residual, where J is the Jacobian in z. `factorize(parameters, root)` returns solvers
    for J and its transpose. They are never differentiated, so they may loop, and higher orders reuse them. `moving`
    may stand for `residual` in ∂residual, if it leaves out only terms that do not depend on the parameters.
    """

    def rule(root: T, push: Push) -> T:
        (parameters,) = push.arguments
        solve, solve_transposed = factorize(*lax.stop_gradient((parameters, root)))
        # One vector, since `custom_linear_solve` cannot transpose a right-hand side of which one leaf is constant.
        rhs, unravel = ravel_pytree(push(lambda parameters: (moving or residual)(parameters, root)))

        def flat(function: Solver) -> Solver:
            return lambda vector: ravel_pytree(function(unravel(vector)))[0]

        def times_jacobian(vector: Array, parameters: PyTree, root: T) -> Array:
            return flat(lambda dz: jax.jvp(lambda z: residual(parameters, z), (root,), (dz,))[1])(vector)

        tangent = lax.custom_linear_solve(
            lambda vector: deferred(times_jacobian, vector, parameters, root),
            -rhs,
            lambda _, vector: flat(solve)(vector),
            lambda _, vector: flat(solve_transposed)(vector),
        )
        return unravel(tangent)

    return with_rule(root, rule, parameters)
