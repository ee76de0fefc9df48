"""`prepare`: a cone program as methods see it."""

from typing import Any

from jaxcone.conic.problem import ConicProblem
from jaxcone.conic.program import Program
from jaxcone.conic.standard_form import StandardForm, checked
from jaxcone.core.inputs import as_tolerance


def prepare(program: Program, *, tol: Any = None) -> ConicProblem:
    """`program` as the problem that a method's `init`, `step` and `done` take, for a loop of your own.

    Nothing that such a loop finds is verified.

    The fields of the problem and of a state may change between releases. Two methods have further work for now and
    then: `InteriorPoint` polishes, and `PDHG` tests its iterate. So before each of their steps, if
    `method.due(problem, state)` holds, replace the state by `method.interlude(problem, state)`.
    """
    program = checked(program)
    return StandardForm.of(program, as_tolerance(tol, program.c.dtype)).problem
