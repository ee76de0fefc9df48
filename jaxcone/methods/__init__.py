"""The algorithms, each an immutable settings object with public `init`, `step` and `done`."""

from jaxcone.core.driver import RUNNING, Method, Run, iterate
from jaxcone.methods.feasibility.perceptrons import NormalizedPerceptron, Perceptron, SmoothPerceptron
from jaxcone.methods.feasibility.von_neumann import PerceptronVonNeumann, VonNeumann
from jaxcone.methods.interior_point import InteriorPoint
from jaxcone.methods.rescaling import DeterministicRescaledPerceptron, RescaledPerceptron, RescaledVonNeumann

__all__ = [
    "RUNNING",
    "DeterministicRescaledPerceptron",
    "InteriorPoint",
    "Method",
    "NormalizedPerceptron",
    "Perceptron",
    "PerceptronVonNeumann",
    "RescaledPerceptron",
    "RescaledVonNeumann",
    "Run",
    "SmoothPerceptron",
    "VonNeumann",
    "iterate",
]
