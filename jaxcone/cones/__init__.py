"""The cones, and the Jordan algebra of those that are symmetric.

A cone is `Zero()`, `Nonnegative()`, `SecondOrder()`, `PSD()`, `Exponential()`, `Power(alpha)` or
`GeneralizedPower(alpha)`, or any pytree of them, which is their product. An element is a pytree of the same structure
with one array for each cone. Every function is called as `f(cone, x, ...)`. The last three cones have no Jordan
algebra, and take only `inner`, `contains`, `project` and their duals.
"""

from jaxcone.cones.algebra import (
    contains,
    contains_dual,
    eigenvalues,
    exp,
    identity,
    inner,
    inverse,
    log,
    min_eigenvalue,
    product,
    project,
    project_dual,
    quadratic,
    rank,
    spectral_map,
    sqrt,
    trace,
)
from jaxcone.cones.exponential import Exponential
from jaxcone.cones.generalized_power import GeneralizedPower
from jaxcone.cones.nonnegative import Nonnegative
from jaxcone.cones.power import Power
from jaxcone.cones.psd import PSD
from jaxcone.cones.second_order import SecondOrder
from jaxcone.cones.trace_one import project_trace_one, softmax
from jaxcone.cones.zero import Zero

__all__ = [
    "PSD",
    "Exponential",
    "GeneralizedPower",
    "Nonnegative",
    "Power",
    "SecondOrder",
    "Zero",
    "contains",
    "contains_dual",
    "eigenvalues",
    "exp",
    "identity",
    "inner",
    "inverse",
    "log",
    "min_eigenvalue",
    "product",
    "project",
    "project_dual",
    "project_trace_one",
    "quadratic",
    "rank",
    "softmax",
    "spectral_map",
    "sqrt",
    "trace",
]
