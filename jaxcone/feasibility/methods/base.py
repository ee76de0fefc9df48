"""What `find_feasible` and `separate` ask of a method."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.pytrees import PyTree, where
from jaxcone.core.status import Status, first_status
from jaxcone.feasibility.methods.problem import Element, Feasibility, Spectrum


class FeasibilityMethod(abc.ABC):
    """A method for a `Feasibility` problem. Its status is a claim: the public calls check what it returns."""

    needs_matrix: ClassVar[bool] = False
    """Whether the method reads `problem.matrix`, and so takes no sparse matrix, linear function or kernel."""

    needs_key: ClassVar[bool] = False
    """Whether the method reads `problem.key`."""

    only_cones: ClassVar[tuple[type[SymmetricCone], ...] | None] = None
    """The kinds of cone that the method takes, or None for all. Equalities never reach a method."""

    def default_max_steps(self, problem: Feasibility) -> int:
        """The step limit when the caller gives none. It may depend on the problem's shapes."""
        return 100_000

    @abc.abstractmethod
    def init(self, problem: Feasibility, /) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, problem: Feasibility, state: Any, /) -> Any:
        """The next state."""

    @abc.abstractmethod
    def done(self, problem: Feasibility, state: Any, /) -> Array:
        """`RUNNING` to go on, or the status to stop with."""

    @abc.abstractmethod
    def observe(self, problem: Feasibility, state: Any, /) -> dict[str, Array]:
        """The figures that a history keeps of a state."""

    @abc.abstractmethod
    def point(self, problem: Feasibility, state: Any, /) -> PyTree:
        """The best x so far, of any length."""

    def certificate(self, problem: Feasibility, state: Any, /) -> Element | None:
        """The best y in the cone so far, of any trace, or None from a method that cannot prove infeasibility."""
        return None

    @classmethod
    def takes(cls, cones: tuple[SymmetricCone, ...], *, dense: bool) -> bool:
        """Whether the method solves a system on these cones."""
        known = cls.only_cones is None or all(isinstance(cone, cls.only_cones) for cone in cones)
        return known and (dense or not cls.needs_matrix)


class Trial(NamedTuple):
    """A point x, with the spectrum of Ax, its margin λ_min(Ax)/‖x‖, and the best point up to it."""

    x: PyTree
    spectrum: Spectrum
    norm: Array
    margin: Array
    best: PyTree
    best_margin: Array

    @classmethod
    def at(cls, problem: Feasibility, x: PyTree, previous: "Trial | None" = None) -> "Trial":
        """Try `x`, at the price of one product with A. The margin of the origin is −1, the lowest of all."""
        spectrum, norm = problem.spectrum(problem.operator.apply(x)), problem.norm(x)
        margin = jnp.where(norm > 0, jnp.min(spectrum.values) / norm, -1)
        if previous is None:
            return cls(x, spectrum, norm, margin, x, margin)
        best = where(margin >= previous.best_margin, (x, margin), (previous.best, previous.best_margin))
        return cls(x, spectrum, norm, margin, *best)

    def is_inside(self, problem: Feasibility) -> Array:
        """Whether Ax is inside the cone by more than rounding."""
        return jnp.min(self.spectrum.values) > problem.floor * problem.operator.bulk(self.x)


class DualTrial(NamedTuple):
    """Weights y in the cone with trace 1, the point Aᵀy, and its norm, which no margin exceeds."""

    weights: Element
    row: PyTree
    residual: Array

    @classmethod
    def at(cls, problem: Feasibility, weights: Element) -> "DualTrial":
        """Try `weights`, at the price of one product with Aᵀ."""
        row = problem.operator.adjoint(weights)
        return cls(weights, row, problem.norm(row))

    def improved(self, other: "DualTrial") -> "DualTrial":
        """The one of two trials with the smaller residual. A NaN in `other` never wins."""
        return where(other.residual < self.residual, other, self)


class PointMethod(FeasibilityMethod):
    """A method whose state has a `trial`, and which stops when that is a solution."""

    def done(self, problem: Feasibility, state: Any) -> Array:
        return first_status((state.trial.is_inside(problem), Status.SOLVED))

    def observe(self, problem: Feasibility, state: Any) -> dict[str, Array]:
        return {"margin": state.trial.margin, "norm": state.trial.norm}

    def point(self, problem: Feasibility, state: Any) -> PyTree:
        return state.trial.best


class CertifyingMethod(PointMethod):
    """A method whose state has a `trial` and a `dual` trial, and which stops when either settles the system."""

    def done(self, problem: Feasibility, state: Any) -> Array:
        proved = problem.is_certificate(state.dual.residual)
        return first_status((state.trial.is_inside(problem), Status.SOLVED), (proved, Status.INFEASIBLE))

    def observe(self, problem: Feasibility, state: Any) -> dict[str, Array]:
        return super().observe(problem, state) | {"residual": state.dual.residual}

    def certificate(self, problem: Feasibility, state: Any) -> Element:
        return state.dual.weights
