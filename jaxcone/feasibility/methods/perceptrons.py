"""The classical, normalized and smooth perceptrons, on any symmetric cone and in any inner product.

They follow Soheili and Peña, "A smooth perceptron algorithm", and Algorithms 1 to 4 of Ramdas and Peña, "Margins,
Kernels and Non-linear Smoothed Perceptrons", with the cone's trace-one slice for the simplex.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.core.pytrees import PyTree, add_scaled, record, scale, settings
from jaxcone.core.status import Status, first_status
from jaxcone.feasibility.methods.base import FeasibilityMethod, Trial
from jaxcone.feasibility.methods.problem import Feasibility, Spectrum


def blend(theta: Array, old: PyTree, new: PyTree) -> PyTree:
    """(1 − θ)·old + θ·new."""
    return add_scaled(scale(1 - theta, old), theta, new)


class _PerceptronMethod(FeasibilityMethod):
    """A method whose state has a `trial`, and which stops when that is a solution."""

    def done(self, problem: Feasibility, state: Any) -> Array:
        return first_status((state.trial.is_inside(problem), Status.SOLVED))

    def observe(self, problem: Feasibility, state: Any) -> dict[str, Array]:
        return {"margin": state.trial.margin, "norm": state.trial.norm}

    def point(self, problem: Feasibility, state: Any) -> PyTree:
        return state.trial.best


@record
class PerceptronState:
    """The point after `k` steps."""

    trial: Trial
    k: Array


@settings
class Perceptron(_PerceptronMethod):
    """Add the most violated row to x, from x = 0. It finds a point within 1/ρ² steps, and proves no infeasibility."""

    def init(self, problem: Feasibility) -> PerceptronState:
        return PerceptronState(Trial.at(problem, problem.operator.origin()), jnp.int32(0))

    def step(self, problem: Feasibility, state: PerceptronState) -> PerceptronState:
        _, row = problem.worst(state.trial.spectrum)
        return PerceptronState(Trial.at(problem, add_scaled(state.trial.x, 1, row), state.trial), state.k + 1)


@settings
class NormalizedPerceptron(_PerceptronMethod):
    """The perceptron's k-th point over k: a subgradient method for max λ_min(Ax) − ½‖x‖², with the same bound."""

    def init(self, problem: Feasibility) -> PerceptronState:
        return PerceptronState(Trial.at(problem, problem.operator.origin()), jnp.int32(0))

    def step(self, problem: Feasibility, state: PerceptronState) -> PerceptronState:
        _, row = problem.worst(state.trial.spectrum)
        theta = 1 / (state.k + 1).astype(problem.dtype)
        return PerceptronState(Trial.at(problem, blend(theta, state.trial.x, row), state.trial), state.k + 1)


@record
class SmoothState:
    """The point, Aᵀp for the averaged weights p, and Aᵀp_μ(x) for the latest ones."""

    trial: Trial
    mean: PyTree
    latest: PyTree
    mu: Array
    k: Array


def extrapolate(state: SmoothState) -> tuple[Array, PyTree]:
    """θ = 2/(k + 3), and the next point of the excessive-gap scheme: (1 − θ)(x + θAᵀp) + θ²Aᵀp_μ(x)."""
    theta = 2 / (state.k.astype(state.mu.dtype) + 3)
    return theta, blend(theta, state.trial.x, blend(theta, state.mean, state.latest))


@settings
class SmoothPerceptron(_PerceptronMethod):
    """The perceptron with a softmax for the worst row, accelerated: a point within 2√(2 log rank)/ρ steps.

    It proves no infeasibility. It starts at μ = 2, as Ramdas and Peña do: from Soheili and Peña's μ = 1 the
    excessive-gap condition, ½‖Aᵀp‖² ≤ φ_μ(x), can fail. The history has its two sides as `residual` (‖Aᵀp‖, a bound
    on ρ) and `smoothed`.
    """

    def init(self, problem: Feasibility) -> SmoothState:
        trial, mu = Trial.at(problem, problem.operator.adjoint(problem.center())), jnp.asarray(2, problem.dtype)
        latest = _softmin_row(problem, trial.spectrum, mu)
        return SmoothState(trial, latest, latest, mu, jnp.int32(0))

    def step(self, problem: Feasibility, state: SmoothState) -> SmoothState:
        theta, x = extrapolate(state)
        trial, mu = Trial.at(problem, x, state.trial), (1 - theta) * state.mu
        latest = _softmin_row(problem, trial.spectrum, mu)
        return SmoothState(trial, blend(theta, state.mean, latest), latest, mu, state.k + 1)

    def observe(self, problem: Feasibility, state: SmoothState) -> dict[str, Array]:
        softmin = -state.mu * (jax.nn.logsumexp(-state.trial.spectrum.values / state.mu) - jnp.log(problem.rank))
        smoothed = softmin - state.trial.norm**2 / 2
        own = {"residual": problem.norm(state.mean), "smoothed": smoothed, "mu": state.mu}
        return super().observe(problem, state) | own


def _softmin_row(problem: Feasibility, spectrum: Spectrum, mu: Array) -> PyTree:
    """Aᵀp for p = exp(−Ax/μ) over its trace."""
    weights = jnp.exp((jnp.min(spectrum.values) - spectrum.values) * (1 / mu))
    return scale(1 / jnp.sum(weights), problem.operator.adjoint(problem.compose(weights, spectrum)))
