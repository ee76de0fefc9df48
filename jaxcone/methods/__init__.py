"""The algorithms, each an immutable settings object with public `init`, `step` and `done`."""

from jaxcone.core.driver import RUNNING, Method, Run, iterate
from jaxcone.methods.feasibility.perceptrons import NormalizedPerceptron, Perceptron, SmoothPerceptron
from jaxcone.methods.feasibility.von_neumann import PerceptronVonNeumann, VonNeumann
from jaxcone.methods.interior_point import InteriorPoint

__all__ = [
    "RUNNING",
    "InteriorPoint",
    "Method",
    "NormalizedPerceptron",
    "Perceptron",
    "PerceptronVonNeumann",
    "Run",
    "SmoothPerceptron",
    "VonNeumann",
    "iterate",
]
