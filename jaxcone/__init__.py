"""Conic optimization as an ordinary JAX function."""

from jaxcone import cones, methods
from jaxcone.cones import PSD, Nonnegative, SecondOrder, Zero
from jaxcone.core.history import History
from jaxcone.core.result import SolveError
from jaxcone.core.status import Status
from jaxcone.problems.program import Program
from jaxcone.problems.solve import Solution, solve

__all__ = [
    "PSD",
    "History",
    "Nonnegative",
    "Program",
    "SecondOrder",
    "Solution",
    "SolveError",
    "Status",
    "Zero",
    "cones",
    "methods",
    "solve",
]
