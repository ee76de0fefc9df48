"""Methods that reshape a narrow system until a simple iteration solves it."""

from jaxcone.methods.rescaling.deterministic import DeterministicRescaledPerceptron, RescaledVonNeumann
from jaxcone.methods.rescaling.projection import ProjectionRescaling
from jaxcone.methods.rescaling.randomized import RescaledPerceptron

__all__ = ["DeterministicRescaledPerceptron", "ProjectionRescaling", "RescaledPerceptron", "RescaledVonNeumann"]
