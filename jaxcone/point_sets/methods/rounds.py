"""A round on a point set: a small exact solve by the active-set method, then one pass over the data.

Its rows are the last support and the worst violators, among them the worst of all, so the rounds end at the optimum.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.working_set.rounds import Round, Rounds, RoundState
from jaxcone.core.pytrees import settings
from jaxcone.core.selection import highest, leaders
from jaxcone.core.status import Status, first_status
from jaxcone.point_sets.methods.ball import Balls
from jaxcone.point_sets.methods.hulls import HIGH_DIMENSION, Hulls

Geometry = Balls | Hulls


class Scan(NamedTuple):
    """How far each row violates the latest estimate, whether the data are valid, and the support's factors."""

    violations: Array
    valid: Array
    factors: Any


@settings
class PointRounds(Rounds):
    """The method, on a problem `(geometry, tol)`. `size` is the number of violators that a round takes in."""

    exact: ClassVar[bool] = True

    size: int | None = None

    def _intake(self, geometry: Geometry, kept: int) -> int | None:
        """How many rows join the `kept` ones, or None for all. More make each pivot dearer and the passes fewer."""
        count = len(geometry.points)
        size = self.size or max(geometry.intake, 2 ** math.ceil(math.log2(max(2 * math.sqrt(count), 64))))
        return None if count <= kept + size else size

    def init(self, problem: tuple[Geometry, Array]) -> RoundState:
        estimate, violations, valid, factors = problem[0].first()
        # One round takes all the rows of a small problem, so it keeps no factors.
        factors = factors if self._intake(problem[0], estimate.support.rows.size) else None
        return RoundState.of(Round(estimate, Scan(violations, valid, factors), estimate.error, estimate.dual))

    def play(self, problem: tuple[Geometry, Array], latest: Any, scan: Scan) -> Round:
        geometry, kept = problem[0], latest.support.rows
        size = self._intake(geometry, kept.size)
        # Where factors are kept, a row that the choice misses costs far more pivots than the choice does.
        choose = leaders if scan.factors is None or kept.size < HIGH_DIMENSION else highest
        rows = None if size is None else jnp.concatenate([kept, choose(scan.violations, size)])
        estimate, violations, factors = geometry.improve(latest, rows, scan.factors)
        return Round(estimate, Scan(violations, scan.valid, factors), estimate.error, estimate.dual)

    def done(self, problem: tuple[Geometry, Array], state: RoundState) -> Array:
        return first_status(
            (~state.guide.valid, Status.INVALID_INPUT),
            (state.best.error <= problem[1], Status.SOLVED),
            (self.has_stalled(state), Status.INACCURATE),
        )

    def observe(self, problem: tuple[Geometry, Array], state: RoundState) -> dict[str, Array]:
        return {"lower": state.latest.lower, "upper": state.latest.upper}
