"""The algorithm of Belloni, Freund and Vempala, "An Efficient Rescaled Perceptron Algorithm for Conic Systems"."""

import dataclasses
import numbers
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.core.inputs import expect_flag
from jaxcone.core.pytrees import settings
from jaxcone.feasibility.methods.base import Trial
from jaxcone.feasibility.methods.problem import Feasibility
from jaxcone.feasibility.rescaling.base import RescalingMethod, check_count
from jaxcone.feasibility.separation.direct import Direct
from jaxcone.feasibility.separation.probabilistic import Probabilistic
from jaxcone.feasibility.separation.product import Product, check_semidefinite
from jaxcone.feasibility.separation.search import PhaseConstants, Search, advance, begin, visit_bound
from jaxcone.feasibility.separation.stack import BlockStack
from jaxcone.feasibility.separation.variable import Update

# A restart loses every rescaling, so a run gets this many times the measured bound on its visits.
_PATIENCE = 8


class RandomizedState(NamedTuple):
    """The search, its point on the original system, and the visits to Step 4(a) before L was last doubled."""

    search: Search
    trial: Trial
    misses: Array
    earlier_visits: Array


@settings
class RescaledPerceptron(RescalingMethod):
    """Alternate a perceptron phase with a stretch of space along a random, nearly feasible point.

    It takes any product of cones and needs a `key`. With the paper's constants it finds a point after
    O(n log(1/τ) + log(1/δ)) rescalings with probability 1 − δ, where τ is the width. It proves no infeasibility.
    A step is one call of an oracle. The history has `margin`, `rescalings`, `rescaling` (the n × n matrix B, up to a
    scalar: the phase works on AB), `iterate` (in those coordinates), `improving` and `visits` (to Step 4(a)).

    Attributes:
        paper: use the constants of the proof. Otherwise they are measured ones, and the answer is verified all the
            same. The next three options override either.
        sigma: the depth σ that the deep oracle is asked for: 1/(32n) in the paper, else 1/(4√n).
        perceptron_steps: the length of a perceptron phase: 1/σ² in the paper, else 2n.
        improvement_steps: the most steps from one random start: ln(n)/(ασ)² in the paper, else 30n. α is 1 on the
            orthant and 1/2 on other cones.
        semidefinite: the deep oracle for `PSD` leaves, `Direct()` or `Probabilistic()` from `jaxcone.oracles`, or
            `Update()` from there for a matrix that is itself a variable.
    """

    needs_key: ClassVar[bool] = True

    _: dataclasses.KW_ONLY
    paper: bool = False
    sigma: float | None = None
    perceptron_steps: int | None = None
    improvement_steps: int | None = None
    semidefinite: Direct | Probabilistic | Update = Direct()

    def __post_init__(self) -> None:
        if self.sigma is not None and not (isinstance(self.sigma, numbers.Real) and 0 < float(self.sigma) < 1):
            raise ValueError(f"sigma: got {self.sigma!r}, expected None or a Python number between 0 and 1")
        expect_flag("paper", self.paper)
        check_count("perceptron_steps", self.perceptron_steps)
        check_count("improvement_steps", self.improvement_steps)
        check_semidefinite(self.semidefinite, Update)

    def constants(self, unknowns: int, alpha: float = 1.0) -> PhaseConstants:
        """σ and the lengths of the two phases, for a deep oracle that separates to a depth of `alpha` times σ."""
        sigma = None if self.sigma is None else float(self.sigma)
        sigma, perceptron, improvement = PhaseConstants.of(unknowns, paper=self.paper, alpha=alpha, sigma=sigma)
        return PhaseConstants(sigma, self.perceptron_steps or perceptron, self.improvement_steps or improvement)

    def default_max_steps(self, problem: Feasibility) -> int:
        n = problem.matrix[0].shape[-1]
        _, perceptron_steps, improvement_steps = self.constants(n, 0.5)
        return max(super().default_max_steps(problem), 20 * n * (perceptron_steps + improvement_steps))

    def init(self, problem: Feasibility) -> RandomizedState:
        origin, zero = problem.operator.origin(), jnp.int32(0)
        search = begin(self._oracles(problem), origin.size, problem.dtype, problem.key)
        return RandomizedState(search, Trial.at(problem, origin), zero, zero)

    def step(self, problem: Feasibility, state: RandomizedState) -> RandomizedState:
        search = advance(state.search, self.constants(state.search.x.size, state.search.oracles.alpha))
        earlier = state.earlier_visits
        if search.oracles.random_leaves:
            search, earlier = self._double_if_overdue(problem, search, earlier)
        clear = search.cut.direction @ search.x > problem.floor * jnp.linalg.norm(search.x)
        missed = search.cut.accepted & clear & ~search.improving
        trial = Trial.at(problem, search.point, state.trial)
        return RandomizedState(search, trial, state.misses + missed.astype(jnp.int32), earlier)

    def observe(self, problem: Feasibility, state: RandomizedState) -> dict[str, Array]:
        row = {"margin": state.trial.margin} | state.search.figures
        if state.search.oracles.random_leaves:
            row["condition"] = state.search.oracles.condition
        return row

    def _oracles(self, problem: Feasibility) -> Product:
        leaves = zip(problem.cone, problem.matrix, problem.active, strict=True)
        blocks = [BlockStack.of(*leaf, problem.floor) for leaf in leaves]
        return Product.of(blocks, self.semidefinite).within_rows(problem.floor / 16)

    def _double_if_overdue(self, problem: Feasibility, search: Search, earlier: Array) -> tuple[Search, Array]:
        """Section 6.4: if L bounds the condition then the width is at least τ_K/L, and Theorem 5.1 limits the run."""
        n, oracles = search.x.size, search.oracles
        width, failure = 1 / (jnp.sqrt(problem.rank) * oracles.condition), float(oracles.semidefinite.failure) / 2
        allowed = visit_bound(n, width, jnp.asarray(failure, problem.dtype), paper=self.paper)
        allowed *= 1 if self.paper else _PATIENCE

        def restart(carry: tuple[Search, Array]) -> tuple[Search, Array]:
            old = carry[0]
            condition = jnp.minimum(2 * old.oracles.condition, 1 / jnp.finfo(problem.dtype).eps)
            fresh = begin(dataclasses.replace(self._oracles(problem), condition=condition), n, problem.dtype, old.key)
            return fresh._replace(visits=old.visits, rescalings=old.rescalings), old.visits

        return only_if((search.visits - earlier).astype(problem.dtype) > allowed, restart, (search, earlier))
