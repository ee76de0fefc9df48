"""The symmetric cones and their Jordan algebra.

A cone is `Zero()`, `Nonnegative()`, `SecondOrder()` or `PSD()`, or any pytree of them, which is their product. An
element is a pytree of the same structure with one array for each cone. Every function is called as `f(cone, x, ...)`.
"""

from jaxcone.cones.algebra import (
    contains,
    eigenvalues,
    identity,
    inner,
    min_eigenvalue,
    product,
    quadratic,
    rank,
    trace,
)
from jaxcone.cones.nonnegative import Nonnegative
from jaxcone.cones.psd import PSD
from jaxcone.cones.second_order import SecondOrder
from jaxcone.cones.spectral import exp, inverse, log, project, spectral_map, sqrt
from jaxcone.cones.trace_one import project_trace_one, softmax
from jaxcone.cones.zero import Zero

__all__ = [
    "PSD",
    "Nonnegative",
    "SecondOrder",
    "Zero",
    "contains",
    "eigenvalues",
    "exp",
    "identity",
    "inner",
    "inverse",
    "log",
    "min_eigenvalue",
    "product",
    "project",
    "project_trace_one",
    "quadratic",
    "rank",
    "softmax",
    "spectral_map",
    "sqrt",
    "trace",
]
