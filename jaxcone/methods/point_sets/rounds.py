"""A working set around the active-set method. A step is one round: a small exact solve, then one pass over the data.

The rows of a round are the last support and the worst violators, among them the worst of all. So the dual bound rises
strictly until no row is violated, no support recurs, and the rounds end at the optimum.
"""

import math
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcone.core.pytrees import record, settings, where
from jaxcone.core.status import Status, first_status
from jaxcone.methods.selection import leaders

_PATIENCE = 3
"""Rounds without progress, which only rounding can cause, before giving up."""


class Geometry(Protocol):
    """A problem on a point set. Its estimates have a `support`, bounds `lower` and `upper`, and `error` and `dual`."""

    @property
    def points(self) -> Array:
        """The caller's own points."""

    def first(self) -> tuple[Any, Array, Array]:
        """A first estimate, how far each row violates it, and whether the data are valid."""

    def improve(self, estimate: Any, rows: Array | None, /) -> tuple[Any, Array]:
        """The estimate from these rows alone (None for all), and how far each row violates it."""


@record
class RoundState:
    """The latest estimate leads on. The best one, by its proven error, is the answer."""

    latest: Any
    violations: Array
    best: Any
    record: Array
    idle_rounds: Array
    valid: Array


@settings
class Rounds:
    """The method, on a problem `(geometry, tol)`. `size` is the number of violators that a round takes in."""

    size: int | None = None

    def init(self, problem: tuple[Geometry, Array]) -> RoundState:
        estimate, violations, valid = problem[0].first()
        return RoundState(estimate, violations, estimate, estimate.dual, jnp.int32(0), valid)

    def step(self, problem: tuple[Geometry, Array], state: RoundState) -> RoundState:
        geometry, kept = problem[0], state.latest.support.rows
        count, dimension = geometry.points.shape
        # More rows make each pivot dearer and the passes fewer.
        size = self.size or 2 ** math.ceil(math.log2(max(4 * dimension, 2 * math.sqrt(count), 64)))
        rows = None if count <= kept.size + size else jnp.concatenate([kept, leaders(state.violations, size)])
        estimate, violations = geometry.improve(state.latest, rows)
        better = (estimate.error < state.best.error) | (
            (estimate.error == state.best.error) & (estimate.dual > state.best.dual)
        )
        idle_rounds = jnp.where(better | (estimate.dual > state.record), 0, state.idle_rounds + 1)
        best = where(better, estimate, state.best)
        return RoundState(estimate, violations, best, jnp.fmax(state.record, estimate.dual), idle_rounds, state.valid)

    def done(self, problem: tuple[Geometry, Array], state: RoundState) -> Array:
        return first_status(
            (~state.valid, Status.INVALID_INPUT),
            (state.best.error <= problem[1], Status.SOLVED),
            (state.idle_rounds >= _PATIENCE, Status.INACCURATE),
        )

    def observe(self, problem: tuple[Geometry, Array], state: RoundState) -> dict[str, Array]:
        return {"lower": state.latest.lower, "upper": state.latest.upper}


def take(array: Array, rows: Array | None) -> Array:
    """These rows of `array`, or all for None."""
    return array if rows is None else array[rows]
