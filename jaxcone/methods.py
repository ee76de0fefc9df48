"""The algorithms, each an immutable settings object with public `init`, `step` and `done`."""

from jaxcone.conic.active_set import ActiveSet
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.pdhg import PDHG
from jaxcone.conic.splitting import Splitting
from jaxcone.conic.working_set import WorkingSet
from jaxcone.core.driver import RUNNING, Method, Run, iterate
from jaxcone.feasibility.methods.perceptrons import NormalizedPerceptron, Perceptron, SmoothPerceptron
from jaxcone.feasibility.methods.von_neumann import PerceptronVonNeumann, VonNeumann
from jaxcone.feasibility.rescaling import (
    DeterministicRescaledPerceptron,
    ProjectionRescaling,
    RescaledPerceptron,
    RescaledVonNeumann,
)
from jaxcone.multiplicative_weights import MultiplicativeWeights

__all__ = [
    "PDHG",
    "RUNNING",
    "ActiveSet",
    "DeterministicRescaledPerceptron",
    "InteriorPoint",
    "Method",
    "MultiplicativeWeights",
    "NormalizedPerceptron",
    "Perceptron",
    "PerceptronVonNeumann",
    "ProjectionRescaling",
    "RescaledPerceptron",
    "RescaledVonNeumann",
    "Run",
    "SmoothPerceptron",
    "Splitting",
    "VonNeumann",
    "WorkingSet",
    "iterate",
]
