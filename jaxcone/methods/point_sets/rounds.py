"""A round on a point set: a small exact solve by the active-set method, then one pass over the data.

Its rows are the last support and the worst violators, among them the worst of all, so the rounds end at the optimum.
"""

import math
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcone.core.pytrees import settings
from jaxcone.core.status import Status, first_status
from jaxcone.methods.selection import leaders
from jaxcone.methods.working_set.rounds import Round, Rounds, RoundState


class Geometry(Protocol):
    """A problem on a point set. Its estimates have a `support`, bounds `lower` and `upper`, and `error` and `dual`."""

    @property
    def points(self) -> Array:
        """The caller's own points."""

    def first(self) -> tuple[Any, Array, Array]:
        """A first estimate, how far each row violates it, and whether the data are valid."""

    def improve(self, estimate: Any, rows: Array | None, /) -> tuple[Any, Array]:
        """The estimate from these rows alone (None for all), and how far each row violates it."""


class Scan(NamedTuple):
    """How far each row violates the latest estimate, and whether the data are valid."""

    violations: Array
    valid: Array


@settings
class PointRounds(Rounds):
    """The method, on a problem `(geometry, tol)`. `size` is the number of violators that a round takes in."""

    exact: ClassVar[bool] = True

    size: int | None = None

    def init(self, problem: tuple[Geometry, Array]) -> RoundState:
        estimate, violations, valid = problem[0].first()
        return RoundState.of(Round(estimate, Scan(violations, valid), estimate.error, estimate.dual))

    def play(self, problem: tuple[Geometry, Array], latest: Any, scan: Scan) -> Round:
        geometry, kept = problem[0], latest.support.rows
        count, dimension = geometry.points.shape
        # More rows make each pivot dearer and the passes fewer.
        size = self.size or 2 ** math.ceil(math.log2(max(4 * dimension, 2 * math.sqrt(count), 64)))
        rows = None if count <= kept.size + size else jnp.concatenate([kept, leaders(scan.violations, size)])
        estimate, violations = geometry.improve(latest, rows)
        return Round(estimate, Scan(violations, scan.valid), estimate.error, estimate.dual)

    def done(self, problem: tuple[Geometry, Array], state: RoundState) -> Array:
        return first_status(
            (~state.guide.valid, Status.INVALID_INPUT),
            (state.best.error <= problem[1], Status.SOLVED),
            (self.has_stalled(state), Status.INACCURATE),
        )

    def observe(self, problem: tuple[Geometry, Array], state: RoundState) -> dict[str, Array]:
        return {"lower": state.latest.lower, "upper": state.latest.upper}


def take(array: Array, rows: Array | None) -> Array:
    """These rows of `array`, or all for None."""
    return array if rows is None else array[rows]
