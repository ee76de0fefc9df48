"""Which linear solver a program gets."""

from jaxcone.conic.problem import ConicProblem
from jaxcone.kkt.dense import DenseSolver
from jaxcone.kkt.interface import LinearSolver


def analyse(problem: ConicProblem) -> LinearSolver:
    """The solver for the systems of `problem`, from what is known while tracing. Its matrices are always dense."""
    return DenseSolver()
