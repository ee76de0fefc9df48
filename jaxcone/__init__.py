"""Conic optimization as an ordinary JAX function."""

import importlib as _importlib
import types as _types

from jaxcone import _stored, cones, extend, functions, geometry, instances, io, kernels, methods, oracles, primal_dual
from jaxcone.backend.choice import backend
from jaxcone.backend.progress import progress
from jaxcone.backend.spread import spread
from jaxcone.cones import PSD, Exponential, GeneralizedPower, Nonnegative, Power, SecondOrder, Zero
from jaxcone.conic.diagnose import Diagnosis
from jaxcone.conic.prepare import prepare
from jaxcone.conic.program import Program
from jaxcone.conic.setup import Setup, setup
from jaxcone.conic.solve import Solution, solve
from jaxcone.core.history import History
from jaxcone.core.result import Result, SolveError
from jaxcone.core.status import Status
from jaxcone.diagnosis import diagnose
from jaxcone.feasibility.find_feasible import FeasibilityResult, find_feasible
from jaxcone.feasibility.find_interior import InteriorResult, find_interior
from jaxcone.feasibility.max_margin import MarginResult, max_margin
from jaxcone.feasibility.separate import SeparationResult, separate
from jaxcone.linalg.function import LinearMap
from jaxcone.linalg.sparse import Sparse
from jaxcone.modelling.constraints import Constraint, at_least, at_most, between, equal, norm_at_most, within
from jaxcone.modelling.formulate import formulate
from jaxcone.modelling.minimize import maximize, minimize
from jaxcone.modelling.unknown import Hermitian, Symmetric
from jaxcone.point_sets.classifier import Classifier
from jaxcone.point_sets.enclosing_ball import Ball, enclosing_ball
from jaxcone.point_sets.polytope_distance import Distance, polytope_distance
from jaxcone.point_sets.svm import svm

__version__ = "0.3.0"

__all__ = [
    "PSD",
    "Ball",
    "Classifier",
    "Constraint",
    "Diagnosis",
    "Distance",
    "Exponential",
    "FeasibilityResult",
    "GeneralizedPower",
    "Hermitian",
    "History",
    "InteriorResult",
    "LinearMap",
    "MarginResult",
    "Nonnegative",
    "Power",
    "Program",
    "Result",
    "SecondOrder",
    "SeparationResult",
    "Setup",
    "Solution",
    "SolveError",
    "Sparse",
    "Status",
    "Symmetric",
    "Zero",
    "at_least",
    "at_most",
    "backend",
    "between",
    "cones",
    "diagnose",
    "enclosing_ball",
    "equal",
    "extend",
    "find_feasible",
    "find_interior",
    "formulate",
    "functions",
    "geometry",
    "instances",
    "io",
    "kernels",
    "max_margin",
    "maximize",
    "methods",
    "minimize",
    "norm_at_most",
    "oracles",
    "polytope_distance",
    "prepare",
    "primal_dual",
    "progress",
    "separate",
    "setup",
    "solve",
    "spread",
    "svm",
    "within",
]

_stored.register(*(globals()[name] for name in __all__))


def __getattr__(name: str) -> _types.ModuleType:
    """These load on first use, since they need other libraries."""
    if name in ("interop", "plot"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module 'jaxcone' has no attribute {name!r}")
