"""What the rescaling methods share: they work on a rescaled copy of the system, and are judged on the original."""

from typing import Any, ClassVar

from jax import Array

from jaxcone.core.inputs import expect_count
from jaxcone.core.status import Status, first_status
from jaxcone.feasibility.methods.base import PointMethod
from jaxcone.feasibility.methods.problem import Feasibility

_MISSES = 100


class RescalingMethod(PointMethod):
    """A method whose state has a `trial` on the original system, and counts `misses`.

    A miss is a point that solves the rescaled system but has no margin beyond rounding in the original. The iteration
    goes on to deeper points, and after many misses the precision has run out. Its default step limit is enough for the
    smallest width that float64 can hold.
    """

    needs_matrix: ClassVar[bool] = True

    def done(self, problem: Feasibility, state: Any) -> Array:
        solved = state.trial.margin > problem.floor
        return first_status((solved, Status.SOLVED), (state.misses >= _MISSES, Status.INACCURATE))


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise unless the option is None or a Python integer from `least` up that fits a step counter."""
    expect_count(name, value, least, optional=True)
    if value is not None and value >= 2**31:
        raise ValueError(f"{name}: got {value!r}, expected at most 2**31 - 1")
