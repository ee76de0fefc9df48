"""Conic optimization as an ordinary JAX function."""

from jaxcone import cones, geometry, instances, io, kernels, methods, oracles
from jaxcone.cones import PSD, Nonnegative, SecondOrder, Zero
from jaxcone.core.history import History
from jaxcone.core.operators import LinearMap
from jaxcone.core.result import SolveError
from jaxcone.core.status import Status
from jaxcone.problems.find_feasible import FeasibilityResult, find_feasible
from jaxcone.problems.find_interior import InteriorResult, find_interior
from jaxcone.problems.max_margin import MarginResult, max_margin
from jaxcone.problems.program import Program
from jaxcone.problems.separate import SeparationResult, separate
from jaxcone.problems.solve import Solution, solve

__all__ = [
    "PSD",
    "FeasibilityResult",
    "History",
    "InteriorResult",
    "LinearMap",
    "MarginResult",
    "Nonnegative",
    "Program",
    "SecondOrder",
    "SeparationResult",
    "Solution",
    "SolveError",
    "Status",
    "Zero",
    "cones",
    "find_feasible",
    "find_interior",
    "geometry",
    "instances",
    "io",
    "kernels",
    "max_margin",
    "methods",
    "oracles",
    "separate",
    "solve",
]
