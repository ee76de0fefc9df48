"""Conic optimization as an ordinary JAX function."""

from jaxcone import cones, io, kernels, methods
from jaxcone.cones import PSD, Nonnegative, SecondOrder, Zero
from jaxcone.core.history import History
from jaxcone.core.operators import LinearMap
from jaxcone.core.result import SolveError
from jaxcone.core.status import Status
from jaxcone.problems.find_feasible import FeasibilityResult, find_feasible
from jaxcone.problems.program import Program
from jaxcone.problems.solve import Solution, solve

__all__ = [
    "PSD",
    "FeasibilityResult",
    "History",
    "LinearMap",
    "Nonnegative",
    "Program",
    "SecondOrder",
    "Solution",
    "SolveError",
    "Status",
    "Zero",
    "cones",
    "find_feasible",
    "io",
    "kernels",
    "methods",
    "solve",
]
