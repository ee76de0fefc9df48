"""The methods that end with a point or a certificate.

They are Algorithms 5 to 7 of Ramdas and Peña, "Margins, Kernels and Non-linear Smoothed Perceptrons", with the
cone's trace-one slice for the simplex.
"""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.core.inputs import expect_flag
from jaxcone.core.pytrees import add_scaled, scale, settings, where
from jaxcone.feasibility.methods.base import CertifyingMethod, DualTrial, Trial
from jaxcone.feasibility.methods.problem import Element, Feasibility
from jaxcone.feasibility.methods.smoothing import Smoothing, blend


class VonNeumannState(NamedTuple):
    """The point x = Aᵀp, and its weights p of trace 1."""

    trial: Trial
    weights: Element

    @property
    def dual(self) -> DualTrial:
        return DualTrial(self.weights, self.trial.x, self.trial.norm)


@settings
class VonNeumann(CertifyingMethod):
    """Move x = Aᵀp to the shortest point on its way to the most violated row.

    It finds a point within 1/ρ² steps, or a certificate ‖Aᵀp‖ ≤ ε within 1/ε². Where the hull of the rows holds a
    ball of radius r about the origin, 2·log(1/ε)/r² steps are enough.
    """

    def init(self, problem: Feasibility) -> VonNeumannState:
        weights = problem.center()
        return VonNeumannState(Trial.at(problem, problem.operator.adjoint(weights)), weights)

    def step(self, problem: Feasibility, state: VonNeumannState) -> VonNeumannState:
        x, inner = state.trial.x, problem.operator.inner
        q, row = problem.worst(state.trial.spectrum)
        way = add_scaled(x, -1, row)
        length = inner(way, way)
        theta = jnp.where(length > 0, jnp.clip(inner(x, way) / length, 0, 1), 0)
        return VonNeumannState(Trial.at(problem, blend(theta, x, row), state.trial), blend(theta, state.weights, q))


class RestartedState(NamedTuple):
    """The smooth perceptron's iterate with its residual ‖Aᵀp‖, in a round whose prox-function has the `center` q.

    `level` is where the latest projection cut the eigenvalues, and `curvature` is the L of the next round's μ₀ = 2L.
    """

    trial: Any
    smooth: Smoothing
    residual: Array
    center: DualTrial
    round: Array
    level: Array
    curvature: Array

    @property
    def dual(self) -> DualTrial:
        return self.center.improved(DualTrial(self.smooth.mean, self.smooth.mean_row, self.residual))


@settings
class PerceptronVonNeumann(CertifyingMethod):
    """The smooth perceptron with the prox-function ½‖p − q‖², restarted from q = p whenever ‖Aᵀp‖ falls by `gamma`.

    A round takes at most 2√(2·rank)/ρ steps on a feasible system, and 2·gamma·√(2·rank)/r where the hull of the rows
    holds a ball of radius r about the origin. It ends with a point, or with a certificate ‖Aᵀp‖ ≤ ε after at most
    log(1/ε)/log(gamma) rounds. A restart counts as a step. Unlike the paper it tests for a certificate at every step,
    and so also before the first round, which would never end if q were exact.

    Attributes:
        gamma: the factor, above 1.
        adaptive: the paper starts a round at μ = 2L with L = rank, but its proof needs only ‖Aᵀd‖² ≤ L‖d‖² for the
            difference d of two successive p_μ(x). This starts from L = 1, and restarts with at least twice the L
            when that fails. It adds at most log₂(rank) rounds, and puts L in the place of the rank in the bounds.
    """

    gamma: float = 2.0
    _: dataclasses.KW_ONLY
    adaptive: bool = False

    def __post_init__(self) -> None:
        expect_flag("adaptive", self.adaptive)
        if not (isinstance(self.gamma, numbers.Real) and 1 < float(self.gamma) < math.inf):
            raise ValueError(f"gamma: got {self.gamma!r}, expected a finite Python number above 1")

    def init(self, problem: Feasibility) -> RestartedState:
        center = DualTrial.at(problem, problem.center())
        curvature = jnp.ones_like(problem.rank) if self.adaptive else problem.rank
        smooth = Smoothing.start(center.row, 2 * curvature, center.weights)
        first = RestartedState(None, smooth, center.residual, center, jnp.int32(0), -1 / problem.rank, curvature)
        return _prox_step(problem, first)

    def step(self, problem: Feasibility, state: RestartedState) -> RestartedState:
        too_flat = 2 * state.curvature > state.smooth.first_mu
        restart = (state.residual < state.center.residual / float(self.gamma)) | too_flat
        center = where(restart, state.dual, state.center)
        before = where(restart, Smoothing.start(center.row, 2 * state.curvature, center.weights), state.smooth)
        state = state._replace(smooth=before, center=center, round=state.round + restart.astype(jnp.int32))
        state = _prox_step(problem, state)
        if not self.adaptive:
            return state
        return state._replace(curvature=_curvature(problem, before, state.smooth, state.curvature))

    def observe(self, problem: Feasibility, state: RestartedState) -> dict[str, Array]:
        figures = {"residual": state.residual, "mu": state.smooth.mu, "round": state.round}
        return super().observe(problem, state) | figures


def _prox_step(problem: Feasibility, state: RestartedState) -> RestartedState:
    """One step of the recurrence, with p_μ(x) the projection of q − Ax/μ onto the trace-one slice."""
    smooth = state.smooth.extrapolated()
    gradient = add_scaled(scale(-1, state.center.weights), 1 / smooth.mu, problem.operator.apply(smooth.x))
    weights, level = problem.nearest_weights(problem.spectrum(gradient), state.level)
    smooth = smooth.averaged(problem.operator.adjoint(weights), weights)
    trial = Trial.at(problem, smooth.x, state.trial)
    return state._replace(trial=trial, smooth=smooth, residual=problem.norm(smooth.mean_row), level=level)


def _curvature(problem: Feasibility, before: Smoothing, after: Smoothing, curvature: Array) -> Array:
    """`curvature` if ‖Aᵀd‖² ≤ curvature·‖d‖² for the change d of p_μ(x), else a larger one for which that holds."""
    change, row = add_scaled((after.latest, after.latest_row), -1, (before.latest, before.latest_row))
    moved = jnp.maximum(problem.norm(row) - problem.operator.noise, 0) ** 2
    length = sum(jnp.sum(jnp.abs(leaf) ** 2) for leaf in change)
    raised = jnp.minimum(jnp.maximum(2 * curvature, moved / length), problem.rank)
    return jnp.where(moved > curvature * length, raised, curvature)
