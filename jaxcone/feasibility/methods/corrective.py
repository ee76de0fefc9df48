"""The widest margin in a kernel's inner product, by an interior point on a few of the rows at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcone.backend.loops import while_loop
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.working_set.rounds import Round, Rounds, RoundState
from jaxcone.core.driver import iterate
from jaxcone.core.pytrees import add_scaled, settings, where
from jaxcone.core.status import Status, first_status
from jaxcone.feasibility.methods.base import FeasibilityMethod, Trial
from jaxcone.feasibility.methods.conic import Widest
from jaxcone.feasibility.methods.gram import Combination
from jaxcone.feasibility.methods.problem import Element, Feasibility, Rows
from jaxcone.linalg.dense import Dense


class KernelEstimate(NamedTuple):
    """A round's classifier, and weights p of trace 1 with their norm ‖p‖_G."""

    trial: Trial
    weights: Combination
    residual: Array


@settings
class Corrective(Rounds, FeasibilityMethod):
    """Von Neumann's algorithm with a whole set of rows in the place of the worst one, for a `Gram` operator.

    A round finds the shortest vector in the hull of the current one and of `size` rows: those that carry it and those
    that it scores too low. So it gains at least what von Neumann's step does, and is exact once the rows that carry
    the answer are among them.

    Attributes:
        size: the rows of a round.
        widest: go on past the first classifier, to the one with the widest margin.
        patient: go on although more rows carry the weights than a round can keep, which makes progress slow.
    """

    size: int
    widest: bool = False
    patient: bool = True

    def default_max_steps(self, problem: Feasibility) -> int:
        return 200

    def init(self, problem: Feasibility) -> RoundState:
        (live,) = problem.active
        first = problem.worst(problem.spectrum((jnp.zeros(live.shape, problem.dtype),)))[1]
        estimate = KernelEstimate(Trial.at(problem, problem.operator.origin()), first, problem.norm(first))
        return RoundState.of(Round(estimate, None, None, -estimate.residual))

    @property
    def _kept(self) -> int:
        return 3 * self.size // 4

    def _choose(self, problem: Feasibility, latest: KernelEstimate) -> Array:
        """The indices of the next round's rows."""
        weights, count = latest.weights.alpha, len(latest.weights.alpha)
        if count <= self.size:
            return jnp.arange(count)
        largest, places = lax.top_k(weights, self._kept)
        carries = _carries(largest)
        # The worst rows tend to be neighbours, which say the same thing. So draw rows in proportion to their shortfall,
        # with multiples of the golden ratio for random numbers, and make sure of the very worst.
        shortfall = latest.residual**2 - latest.trial.spectrum.values
        uniform = (jnp.arange(count, dtype=problem.dtype) * 0.6180339887498949) % 1
        urgency = jnp.where(shortfall > 0, shortfall / (1e-3 - jnp.log(uniform)), shortfall)
        urgency = urgency.at[places].set(jnp.where(carries, jnp.inf, urgency[places]))
        return lax.top_k(urgency.at[jnp.argmax(shortfall)].set(jnp.inf), self.size)[1]

    def play(self, problem: Feasibility, latest: KernelEstimate, guide: None) -> Round:
        gram: Any = problem.operator
        index, current = self._choose(problem, latest), latest.weights
        across = current.image[index]
        H = jnp.block([[gram.columns(index, index), across[:, None]], [across[None], latest.residual[None, None] ** 2]])
        features, pivots = _pivoted_cholesky(H)

        live = jnp.append(problem.active[0][index], len(index) < len(current.alpha))
        tol = problem.tol * 1e-2 if self.widest else problem.tol
        small = Feasibility(Rows((Dense(jnp.where(live[:, None], features, 0)),)), problem.cone, (live,), tol, tol)
        best = iterate(Widest(InteriorPoint()), small, max_steps=60).state.best

        def combine(shares: Array) -> Combination:
            chosen = gram.adjoint((jnp.zeros_like(current.alpha).at[index].set(shares[:-1]),))
            return add_scaled(chosen, shares[-1], current)

        weights = combine(best.weights[0])
        residual = problem.norm(weights)
        # The weights are a classifier too, but a rough one on a thin margin: that comes from the primal point.
        direction = _in_rows(features, pivots, best.x)
        primal = Trial.at(problem, combine(best.residual * direction), latest.trial)
        dual = Trial.at(problem, weights, primal)
        trial = where(primal.is_inside(problem) & (primal.margin > dual.margin), primal, dual)
        noise = latest.residual * tol * 1e-2
        if not self.patient:
            noise = jnp.where(jnp.sum(_carries(weights.alpha)) <= self._kept, noise, jnp.inf)
        estimate = KernelEstimate(trial, weights, residual)
        return Round(estimate, None, None, -residual, noise, final=len(index) == len(current.alpha))

    def done(self, problem: Feasibility, state: RoundState) -> Array:
        found, width = state.latest.trial.is_inside(problem), state.latest.residual
        if self.widest:
            found &= width - state.latest.trial.margin <= jnp.maximum(problem.tol * 1e-2 * width, problem.floor / width)
        return first_status(
            (found, Status.SOLVED),
            (problem.is_certificate(width) & ~state.latest.trial.is_inside(problem), Status.INFEASIBLE),
            (self.has_stalled(state), Status.INACCURATE),
        )

    def observe(self, problem: Feasibility, state: RoundState) -> dict[str, Array]:
        return {"margin": state.latest.trial.margin, "residual": state.latest.residual}

    def point(self, problem: Feasibility, state: RoundState) -> Combination:
        return state.latest.trial.best

    def certificate(self, problem: Feasibility, state: RoundState) -> Element:
        return (state.latest.weights.alpha,)


def _carries(weights: Array) -> Array:
    """Which weights are more than the trace that an interior point leaves on every row."""
    return weights > jnp.finfo(weights.dtype).eps ** (1 / 3) * jnp.max(weights)


def _pivoted_cholesky(H: Array) -> tuple[Array, Array]:
    """F with FFᵀ = H, and the row that each of its columns pivots on, or −1 for the zero columns past H's rank.

    Its error is a few roundings in each entry. An eigendecomposition errs by a few roundings of the norm of H, which
    in float32 hides that two rows are the same.
    """
    size, least = len(H), 2 * jnp.finfo(H.dtype).eps

    def step(carry: Any) -> Any:
        k, Ft, pivots, left = carry
        pivot = jnp.argmax(left).astype(jnp.int32)
        largest = jnp.sqrt(jnp.maximum(left + least, 0))
        column = jnp.clip((H[pivot] - Ft[:, pivot] @ Ft) * lax.rsqrt(left[pivot]), -largest, largest)
        column = column.at[pivot].set(jnp.sqrt(left[pivot]))
        return k + 1, Ft.at[k].set(column), pivots.at[k].set(pivot), (left - column**2).at[pivot].set(-1)

    first = (jnp.int32(0), jnp.zeros_like(H), jnp.full(size, -1, jnp.int32), jnp.diagonal(H))
    _, Ft, pivots, _ = while_loop(lambda carry: jnp.max(carry[3]) > least, step, first)
    return Ft.T, pivots


def _in_rows(features: Array, pivots: Array, x: Array) -> Array:
    """The α with Fᵀα = x that uses only the pivots' rows, which form a triangle."""
    used = pivots >= 0
    triangle = jnp.where(used[:, None], features[pivots], jnp.eye(len(x), dtype=x.dtype))
    shares = solve_triangular(triangle, jnp.where(used, x, 0), lower=True, trans="T")
    return jnp.zeros_like(x).at[pivots].add(shares)
