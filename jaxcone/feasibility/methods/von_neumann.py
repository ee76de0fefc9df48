"""The methods that end with a point or a certificate.

They are Algorithms 5 to 7 of Ramdas and Peña, "Margins, Kernels and Non-linear Smoothed Perceptrons", with the
cone's trace-one slice for the simplex.
"""

import dataclasses
import math
import numbers

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.trace_one import simplex_level
from jaxcone.core.inputs import expect_flag
from jaxcone.core.pytrees import PyTree, add_scaled, record, settings, where
from jaxcone.core.status import Status, first_status
from jaxcone.feasibility.methods.base import FeasibilityMethod, Trial
from jaxcone.feasibility.methods.operator import Element
from jaxcone.feasibility.methods.perceptrons import SmoothState, blend, extrapolate
from jaxcone.feasibility.methods.problem import Feasibility


def _verdict(problem: Feasibility, trial: Trial, residual: Array) -> Array:
    return first_status(
        (trial.is_inside(problem), Status.SOLVED), (problem.is_certificate(residual), Status.INFEASIBLE)
    )


@record
class VonNeumannState:
    """Weights p of trace 1, and the point x = Aᵀp."""

    trial: Trial
    weights: Element


@settings
class VonNeumann(FeasibilityMethod):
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

    def done(self, problem: Feasibility, state: VonNeumannState) -> Array:
        return _verdict(problem, state.trial, state.trial.norm)

    def observe(self, problem: Feasibility, state: VonNeumannState) -> dict[str, Array]:
        return {"margin": state.trial.margin, "norm": state.trial.norm, "residual": state.trial.norm}

    def point(self, problem: Feasibility, state: VonNeumannState) -> PyTree:
        return state.trial.best

    def certificate(self, problem: Feasibility, state: VonNeumannState) -> Element:
        return state.weights


@record
class RestartedState(SmoothState):
    """A smooth state, with its weights p, the round's centre q, and their residuals ‖Aᵀp‖ and ‖Aᵀq‖.

    `prox` is p_μ(x) and `level` is where its projection cut. `curvature` is the L of μ₀ = 2L.
    """

    weights: Element
    residual: Array
    center: Element
    center_row: PyTree
    center_residual: Array
    round: Array
    level: Array
    prox: Element
    curvature: Array
    too_flat: Array


@settings
class PerceptronVonNeumann(FeasibilityMethod):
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
        q, curvature = problem.center(), jnp.ones_like(problem.rank) if self.adaptive else problem.rank
        trial = Trial.at(problem, problem.operator.adjoint(q))
        p, level = _prox(problem, q, trial.x, 2 * curvature, -1 / problem.rank)
        row, zero = problem.operator.adjoint(p), jnp.int32(0)
        smooth = (trial, row, row, 2 * curvature, zero)
        return RestartedState(
            *smooth, p, problem.norm(row), q, trial.x, trial.norm, zero, level, p, curvature, zero > 0
        )

    def step(self, problem: Feasibility, state: RestartedState) -> RestartedState:
        theta, x = extrapolate(state)
        restart = (state.residual < state.center_residual / float(self.gamma)) | state.too_flat
        q, q_row, q_residual = where(
            restart & (state.residual < state.center_residual),
            (state.weights, state.mean, state.residual),
            (state.center, state.center_row, state.center_residual),
        )
        theta, x, mu, k = where(
            restart,
            (jnp.ones_like(theta), q_row, 2 * state.curvature, jnp.int32(0)),
            (theta, x, (1 - theta) * state.mu, state.k + 1),
        )
        trial = Trial.at(problem, x, state.trial)
        p, level = _prox(problem, q, x, mu, state.level)
        latest = problem.operator.adjoint(p)
        mean, weights = blend(theta, (state.mean, state.weights), (latest, p))
        curvature = state.curvature
        if self.adaptive:
            before = where(restart, (q, q_row), (state.prox, state.latest))
            curvature = _curvature(problem, *add_scaled((p, latest), -1, before), curvature)
        return RestartedState(
            *(trial, mean, latest, mu, k),
            *(weights, problem.norm(mean), q, q_row, q_residual),
            *(state.round + restart.astype(jnp.int32), level, p, curvature, curvature > state.curvature),
        )

    def done(self, problem: Feasibility, state: RestartedState) -> Array:
        return _verdict(problem, state.trial, jnp.minimum(state.residual, state.center_residual))

    def observe(self, problem: Feasibility, state: RestartedState) -> dict[str, Array]:
        own = {"residual": state.residual, "mu": state.mu, "round": state.round}
        return {"margin": state.trial.margin, "norm": state.trial.norm} | own

    def point(self, problem: Feasibility, state: RestartedState) -> PyTree:
        return state.trial.best

    def certificate(self, problem: Feasibility, state: RestartedState) -> Element:
        return where(state.residual <= state.center_residual, state.weights, state.center)


def _curvature(problem: Feasibility, change: Element, row: PyTree, curvature: Array) -> Array:
    """`curvature` if ‖Aᵀd‖² ≤ curvature·‖d‖² for d = `change` and Aᵀd = `row`, else a larger one that does it."""
    moved = jnp.maximum(problem.norm(row) - problem.operator.noise, 0) ** 2
    length = sum(jnp.sum(jnp.abs(leaf) ** 2) for leaf in change)
    raised = jnp.minimum(jnp.maximum(2 * curvature, moved / length), problem.rank)
    return jnp.where(moved > curvature * length, raised, curvature)


def _prox(problem: Feasibility, q: Element, x: PyTree, mu: Array, guess: Array) -> tuple[Element, Array]:
    """The projection of q − Ax/μ onto the trace-one slice, and the level at which it cuts the eigenvalues."""
    spectrum = problem.spectrum(add_scaled(add_scaled(q, -2, q), 1 / mu, problem.operator.apply(x)))
    values = jnp.min(spectrum.values) - spectrum.values
    level = simplex_level([values], guess)
    return problem.compose(jnp.maximum(values - level, 0), spectrum), level
