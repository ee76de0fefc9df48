"""The classical, normalized and smooth perceptrons, on any symmetric cone and in any inner product.

They follow Soheili and Peña, "A smooth perceptron algorithm", and Algorithms 1 to 4 of Ramdas and Peña, "Margins,
Kernels and Non-linear Smoothed Perceptrons", with the cone's trace-one slice for the simplex.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.core.pytrees import add_scaled, scale, settings
from jaxcone.feasibility.methods.base import PointMethod, Trial
from jaxcone.feasibility.methods.problem import Feasibility
from jaxcone.feasibility.methods.smoothing import Smoothing, blend


class PerceptronState(NamedTuple):
    """The point after `k` steps."""

    trial: Trial
    k: Array


@settings
class Perceptron(PointMethod):
    """Add the most violated row to x, from x = 0. It finds a point within 1/ρ² steps, and proves no infeasibility."""

    def init(self, problem: Feasibility) -> PerceptronState:
        return PerceptronState(Trial.at(problem, problem.operator.origin()), jnp.int32(0))

    def step(self, problem: Feasibility, state: PerceptronState) -> PerceptronState:
        _, row = problem.worst(state.trial.spectrum)
        return PerceptronState(Trial.at(problem, add_scaled(state.trial.x, 1, row), state.trial), state.k + 1)


@settings
class NormalizedPerceptron(PointMethod):
    """The perceptron's k-th point over k: a subgradient method for max λ_min(Ax) − ½‖x‖², with the same bound."""

    def init(self, problem: Feasibility) -> PerceptronState:
        return PerceptronState(Trial.at(problem, problem.operator.origin()), jnp.int32(0))

    def step(self, problem: Feasibility, state: PerceptronState) -> PerceptronState:
        _, row = problem.worst(state.trial.spectrum)
        theta = 1 / (state.k + 1).astype(problem.dtype)
        return PerceptronState(Trial.at(problem, blend(theta, state.trial.x, row), state.trial), state.k + 1)


class SmoothState(NamedTuple):
    """The smooth perceptron's iterate, and the trial of its point."""

    trial: Trial
    smooth: Smoothing


@settings
class SmoothPerceptron(PointMethod):
    """The perceptron with a softmax for the worst row, accelerated: a point within 2√(2 log rank)/ρ steps.

    It proves no infeasibility. It starts at μ = 2, as Ramdas and Peña do: from Soheili and Peña's μ = 1 the
    excessive-gap condition, ½‖Aᵀp‖² ≤ φ_μ(x), can fail. The history has its two sides as `residual` (‖Aᵀp‖, a bound
    on ρ) and `smoothed`.
    """

    def init(self, problem: Feasibility) -> SmoothState:
        x = problem.operator.adjoint(problem.center())
        return _softmin_step(problem, Smoothing.start(x, jnp.asarray(2, problem.dtype)), None)

    def step(self, problem: Feasibility, state: SmoothState) -> SmoothState:
        return _softmin_step(problem, state.smooth, state.trial)

    def observe(self, problem: Feasibility, state: SmoothState) -> dict[str, Array]:
        trial, mu = state.trial, state.smooth.mu
        softmin = -mu * (jax.nn.logsumexp(-trial.spectrum.values / mu) - jnp.log(problem.rank))
        gap = {"residual": problem.norm(state.smooth.mean_row), "smoothed": softmin - trial.norm**2 / 2, "mu": mu}
        return super().observe(problem, state) | gap


def _softmin_step(problem: Feasibility, smooth: Smoothing, previous: Trial | None) -> SmoothState:
    """One step of the recurrence, with p_μ(x) = exp(−Ax/μ) over its trace."""
    smooth = smooth.extrapolated()
    trial = Trial.at(problem, smooth.x, previous)
    weights = jnp.exp((jnp.min(trial.spectrum.values) - trial.spectrum.values) * (1 / smooth.mu))
    row = problem.operator.adjoint(problem.compose(weights, trial.spectrum))
    return SmoothState(trial, smooth.averaged(scale(1 / jnp.sum(weights), row)))
