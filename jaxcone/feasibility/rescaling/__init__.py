"""Methods that reshape a narrow system until a simple iteration solves it."""

from jaxcone.feasibility.rescaling.deterministic import DeterministicRescaledPerceptron, RescaledVonNeumann
from jaxcone.feasibility.rescaling.projection import ProjectionRescaling
from jaxcone.feasibility.rescaling.randomized import RescaledPerceptron

__all__ = ["DeterministicRescaledPerceptron", "ProjectionRescaling", "RescaledPerceptron", "RescaledVonNeumann"]
