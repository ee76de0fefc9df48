"""The algorithms, each an immutable settings object with public `init`, `step` and `done`."""

from jaxcone.core.driver import RUNNING, Method, Run, iterate
from jaxcone.methods.active_set import ActiveSet
from jaxcone.methods.feasibility.perceptrons import NormalizedPerceptron, Perceptron, SmoothPerceptron
from jaxcone.methods.feasibility.von_neumann import PerceptronVonNeumann, VonNeumann
from jaxcone.methods.interior_point import InteriorPoint
from jaxcone.methods.multiplicative_weights import MultiplicativeWeights
from jaxcone.methods.pdhg import PDHG
from jaxcone.methods.rescaling import (
    DeterministicRescaledPerceptron,
    ProjectionRescaling,
    RescaledPerceptron,
    RescaledVonNeumann,
)
from jaxcone.methods.splitting import Splitting
from jaxcone.methods.working_set import WorkingSet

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
