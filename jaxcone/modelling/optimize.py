"""`minimize` and `maximize`: solve a program that is written as JAX functions."""

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from jaxcone.conic.solve import Solution, solve
from jaxcone.core.pytrees import PyTree
from jaxcone.modelling.formulate import Unknown, formulate

Objective = Callable[[PyTree], Any]
Constraints = Callable[[PyTree], PyTree] | None


def minimize(objective: Objective, constraints: Constraints = None, *, like: PyTree, **options: Any) -> Solution:
    """Minimise `objective(z)` subject to `constraints(z)`, over pytrees z shaped as `like`.

    Both functions may close over anything, and the result is differentiable in it. Its `x` is shaped as `like`, and its
    `y` and `s` have the structure of the constraints.

    Args:
        objective: gives a scalar that is at most quadratic in z. One that is not convex ends as `INVALID_INPUT`.
        constraints: gives any pytree of `equal`, `at_most`, `at_least`, `norm_at_most` and `within`, each affine in z.
        like: real arrays, of which only the shapes and the precision count.
        options: the keywords of `solve`. A `start` is an earlier result of this call.

    Raises:
        ValueError: while tracing, with the constraint and the operation that is not affine or quadratic.
    """
    return _optimize(objective, constraints, like, False, options)


def maximize(objective: Objective, constraints: Constraints = None, *, like: PyTree, **options: Any) -> Solution:
    """As `minimize`, for an objective that is concave."""
    return _optimize(objective, constraints, like, True, options)


def _optimize(
    objective: Objective, constraints: Constraints, like: PyTree, up: bool, options: dict[str, Any]
) -> Solution:
    program, unknown = formulate(objective, constraints, like=like, maximize=up), Unknown(like)
    start: Any = options.get("start")
    if all(hasattr(start, field) for field in "xsy"):
        options["start"] = SimpleNamespace(x=unknown.flat("start.x", start.x), s=start.s, y=start.y)
    found = solve(program, **options)
    return dataclasses.replace(found, x=unknown.shaped(found.x))
