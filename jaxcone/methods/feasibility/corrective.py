"""The widest margin in a kernel's inner product, by an interior point on a few of the rows at a time."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.core.driver import iterate
from jaxcone.core.operators import Dense
from jaxcone.core.pytrees import add_scaled, record, settings, where
from jaxcone.core.status import Status, first_status
from jaxcone.methods.feasibility.base import FeasibilityMethod, Trial
from jaxcone.methods.feasibility.conic import Widest
from jaxcone.methods.feasibility.gram import Combination
from jaxcone.methods.feasibility.operator import Element, Rows
from jaxcone.methods.feasibility.problem import Feasibility
from jaxcone.methods.interior_point import InteriorPoint


@record
class CorrectiveState:
    """The last round's classifier, weights p of trace 1 with their norm ‖p‖_G, and how many rounds gained nothing."""

    trial: Trial
    weights: Combination
    residual: Array
    stalls: Array


@settings
class Corrective(FeasibilityMethod):
    """Von Neumann's algorithm with a whole set of rows in the place of the worst one, for a `Gram` operator.

    A round finds the shortest vector in the hull of the current one and of `size` rows: those that carry it and those
    that it scores lowest. So it gains at least what von Neumann's step does, and is exact once the rows that carry
    the answer are among them.

    Attributes:
        size: the rows of a round.
        widest: go on past the first classifier, to the one with the widest margin.
    """

    internal: ClassVar[bool] = True

    size: int
    widest: bool = False

    def default_max_steps(self, problem: Feasibility) -> int:
        return 200

    def init(self, problem: Feasibility) -> CorrectiveState:
        (live,) = problem.active
        first = problem.worst(problem.spectrum((jnp.zeros(live.shape, problem.dtype),)))[1]
        return CorrectiveState(Trial.at(problem, problem.operator.origin()), first, problem.norm(first), jnp.int32(0))

    def _choose(self, problem: Feasibility, state: CorrectiveState) -> Array:
        weights, count = state.weights.alpha, len(state.weights.alpha)
        if count <= self.size:
            return jnp.arange(count)
        heaviest, places = lax.top_k(weights, 3 * self.size // 4)
        carries = heaviest > jnp.finfo(problem.dtype).eps ** 0.5 * heaviest[0]
        # Before the first round every score is 0, and multiples of the golden ratio pick an even sample.
        sample = (jnp.arange(count, dtype=problem.dtype) * 0.6180339887498949) % 1
        urgency = jnp.where(state.trial.norm > 0, 0, sample) - state.trial.spectrum.values
        return lax.top_k(
            urgency.at[places].max(jnp.where(carries, jnp.inf, -jnp.inf).astype(problem.dtype)), self.size
        )[1]

    def step(self, problem: Feasibility, state: CorrectiveState) -> CorrectiveState:
        gram: Any = problem.operator
        index, current = self._choose(problem, state), state.weights
        across = current.image[index]
        H = jnp.block([[gram.columns(index, index), across[:, None]], [across[None], state.residual[None, None] ** 2]])
        values, vectors = jnp.linalg.eigh(H)
        kept = values > jnp.finfo(H.dtype).eps * values[-1]
        roots = jnp.sqrt(jnp.where(kept, values, 1))
        features = vectors * jnp.where(kept, roots, 0)[None]

        live = jnp.append(problem.active[0][index], len(index) < len(current.alpha))
        tol = problem.tol * 1e-2 if self.widest else problem.tol
        small = Feasibility(Rows((Dense(jnp.where(live[:, None], features, 0)),)), problem.cone, (live,), tol, tol)
        best = iterate(Widest(InteriorPoint()), small, max_steps=60).state.best

        def combine(shares: Array) -> Combination:
            own = gram.adjoint((jnp.zeros_like(current.alpha).at[index].set(shares[:-1]),))
            return add_scaled(own, shares[-1], current)

        weights = combine(best.weights[0])
        residual = problem.norm(weights)
        # The weights are a classifier too, but a rough one on a thin margin: that comes from the primal point.
        direction = jnp.where(live, vectors @ jnp.where(kept, best.x / roots, 0), 0)
        primal = Trial.at(problem, combine(best.residual * direction), state.trial)
        dual = Trial.at(problem, weights, primal)
        trial = where(primal.is_inside(problem) & (primal.margin > dual.margin), primal, dual)
        stalls = jnp.where(residual < state.residual * (1 - tol * 1e-2), 0, state.stalls + 1)
        return CorrectiveState(trial, weights, residual, stalls + (3 if len(index) == len(current.alpha) else 0))

    def done(self, problem: Feasibility, state: CorrectiveState) -> Array:
        found, width = state.trial.is_inside(problem), state.residual
        if self.widest:
            found &= width - state.trial.margin <= jnp.maximum(problem.tol * 1e-2 * width, problem.floor / width)
        return first_status(
            (found, Status.SOLVED),
            (problem.is_certificate(width) & ~state.trial.is_inside(problem), Status.INFEASIBLE),
            (state.stalls >= 3, Status.INACCURATE),
        )

    def observe(self, problem: Feasibility, state: CorrectiveState) -> dict[str, Array]:
        return {"margin": state.trial.margin, "residual": state.residual}

    def point(self, problem: Feasibility, state: CorrectiveState) -> Combination:
        return state.trial.best

    def certificate(self, problem: Feasibility, state: CorrectiveState) -> Element:
        return (state.weights.alpha,)
