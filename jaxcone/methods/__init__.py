"""The algorithms, each an immutable settings object with public `init`, `step` and `done`."""

from jaxcone.core.driver import RUNNING, Method, Run, iterate
from jaxcone.methods.interior_point import InteriorPoint

__all__ = [
    "RUNNING",
    "InteriorPoint",
    "Method",
    "Run",
    "iterate",
]
