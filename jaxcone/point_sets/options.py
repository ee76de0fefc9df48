"""What `enclosing_ball`, `polytope_distance` and `svm` share in choosing a method and running it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.program import Program
from jaxcone.conic.solve import Solution, solve
from jaxcone.conic.working_set import WorkingSet
from jaxcone.core.driver import Run, iterate
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import as_step_limit, as_tolerance, expect_method
from jaxcone.multiplicative_weights import MultiplicativeWeights
from jaxcone.multiplicative_weights.game import Game
from jaxcone.multiplicative_weights.method import search_of
from jaxcone.multiplicative_weights.search import Contest
from jaxcone.point_sets.methods.rounds import Geometry, PointRounds


class Options(NamedTuple):
    """The keywords that every call takes, checked."""

    method: Any
    tol: Array
    max_steps: Array
    history: History | None

    @classmethod
    def of(cls, call: str, dtype: Any, method: Any, tol: Any, max_steps: Any, history: Any) -> "Options":
        """Check the keywords of `call`."""
        method = WorkingSet() if method is None else method
        if not isinstance(method, ConicMethod):
            expect_method(call, method, (WorkingSet, InteriorPoint, MultiplicativeWeights))
        limit = as_step_limit(max_steps, method.default_max_steps)
        return cls(method, as_tolerance(tol, dtype), limit, as_history(history))

    @property
    def is_exact(self) -> bool:
        """Whether the method is the active-set one, whose answer comes with its support."""
        return isinstance(self.method, WorkingSet) and self.method.inner is None

    @classmethod
    def exact(cls, dtype: Any) -> "Options":
        """The defaults. Every method's answer takes its derivatives from the support that these find."""
        return cls.of("", dtype, None, None, None, None)

    def run_rounds(self, geometry: Geometry) -> Run:
        """Run the exact method."""
        return iterate(
            PointRounds(self.method.size), (geometry, self.tol), max_steps=self.max_steps, history=self.history
        )

    def run_game(self, game: Game, valid: Array) -> Run:
        """Run multiplicative weights, to a little within `tol`, since the final bounds allow for rounding."""
        contest = Contest(game, 0.99 * self.tol)
        return iterate(search_of(self.method), contest, max_steps=self._limit(valid), history=self.history)

    def run_program(self, program: Program, valid: Array) -> Solution:
        """Run a method of `solve`. Its errors are relative to 1 plus each term, and ours to the answer alone."""
        tol = jnp.maximum(self.tol / 100, 8 * jnp.finfo(self.tol.dtype).eps)
        return solve(program, method=self.method, tol=tol, max_steps=self._limit(valid), history=self.history)

    def _limit(self, valid: Array) -> Array:
        return jnp.where(valid, self.max_steps, 0)


def convex_weights(weights: Array, members: Array) -> Array:
    """`weights` scaled to sum to 1 over `members`, and 0 elsewhere. Weights that are of no use become even."""
    weights = jnp.where(members & jnp.isfinite(weights), jnp.maximum(weights, 0), 0)
    weights = jnp.where(jnp.sum(weights) > 0, weights, members.astype(weights.dtype))
    return weights / jnp.sum(weights)
