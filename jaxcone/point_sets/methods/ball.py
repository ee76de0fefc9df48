"""The smallest ball around balls: its two bounds, and its form for each kind of method."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.cones import Nonnegative, SecondOrder
from jaxcone.conic.program import Program
from jaxcone.core.bounds import Bounds, relative_gap
from jaxcone.core.selection import first_true
from jaxcone.multiplicative_weights.ball_game import BallGame
from jaxcone.point_sets.methods import active_set
from jaxcone.point_sets.methods.active_set import Support
from jaxcone.point_sets.methods.frame import Frame, convex_weights, lift, take


class BallEstimate(NamedTuple):
    """A ball of radius `upper` that encloses all, and a support that proves `lower`.

    `dual` is that bound less the largest radius, in the frame's unit, which keeps its digits beside huge radii.
    """

    center: Array
    upper: Array
    lower: Array
    dual: Array
    support: Support

    @property
    def error(self) -> Array:
        """The relative gap between the bounds."""
        return relative_gap(self.lower, self.upper)


class Balls(NamedTuple):
    """The caller's data. `deficits` is how much smaller each ball is than the largest, in the frame's unit.

    For points it is the scalar 0, which spares every pass an array.
    """

    points: Array
    mask: Array
    deficits: Array
    largest: Array
    frame: Frame
    valid: Array

    @classmethod
    def of(cls, points: Array, radii: Array | None, mask: Array) -> "Balls":
        """Frame the data. `valid` leaves out whether the points are finite, which the first pass shows."""
        zero = jnp.zeros((), points.dtype)
        if radii is None:
            return cls(points, mask, zero, zero, Frame.of(points, mask), jnp.any(mask))
        radii = jnp.where(mask, radii, 0)
        largest = jnp.max(radii)
        deficits = jnp.where(mask, largest - radii, 0)
        frame = Frame.of(points, mask, jnp.max(deficits))
        valid = jnp.any(mask) & jnp.all(jnp.isfinite(radii) & (radii >= 0))
        return cls(points, mask, deficits / frame.unit, largest, frame, valid)

    @property
    def intake(self) -> int:
        """The fewest rows that a round should take in."""
        return 4 * self.points.shape[1]

    def _deficits(self, rows: Array | None) -> Array:
        return take(jnp.broadcast_to(self.deficits, self.mask.shape), rows)

    def certify(self, center: Array, weights: Array, rows: Array | None) -> tuple[BallEstimate, Array]:
        """Both bounds, from any centre and any convex weights on `rows`, and how far out each ball reaches.

        The optimal ball has ‖c − pᵢ‖² ≤ (r − rᵢ)². Averaged, that is Var p ≤ (r − E rᵢ)² + Var rᵢ, which bounds r.
        Both bounds are widened by their own rounding.
        """
        frame = self.frame._replace(origin=center)
        rounding = float(jnp.finfo(center.dtype).eps) * (2 + math.sqrt(center.size) / 2)
        reaches = jnp.where(self.mask, jnp.sqrt(frame.squares(self.points)) - self.deficits, -jnp.inf)
        excess = jnp.max(reaches)
        upper = jnp.where(excess > 0, (self.largest + frame.unit * excess) * (1 + rounding), self.largest)

        local, deficits = frame.place(take(self.points, rows), weights > 0), self._deficits(rows)
        variance = weights @ jnp.sum((local - (weights @ local)[None]) ** 2, 1)
        average = weights @ deficits
        room = variance * (1 - 2 * rounding) - weights @ (deficits - average) ** 2
        dual = jnp.fmax(jnp.sqrt(jnp.maximum(room, 0)) - average, 0)
        lower = jnp.minimum(self.largest + frame.unit * dual, upper)
        rows = jnp.arange(weights.size, dtype=jnp.int32) if rows is None else rows
        return BallEstimate(center, upper, lower, dual, Support(rows, weights)), reaches

    def first(self) -> tuple[BallEstimate, Array, Array, None]:
        """A first estimate, each row's violation, whether the data are valid, and None, as no round keeps factors."""
        slots = active_set.slot_count(len(self.points), self.points.shape[1], 1)
        rows = jnp.full(slots, first_true(self.mask & (self.deficits == 0)), jnp.int32)
        estimate, reaches = self.certify(self.frame.origin, jnp.zeros(slots, self.points.dtype).at[0].set(1), rows)
        return estimate, reaches, self.valid & jnp.all(jnp.isfinite(reaches) | ~self.mask), None

    def improve(self, estimate: BallEstimate, rows: Array | None, last: None) -> tuple[BallEstimate, Array, None]:
        """Minimise the largest ‖c − pᵢ‖² − (r − rᵢ)², with r held at its lower bound.

        For equal radii r drops out and this is the exact ball of the rows. Otherwise the weights raise the bound as
        a step of Newton's method would. These heights change with r, so each round starts afresh.
        """
        frame, used = self.frame._replace(origin=estimate.center), take(self.mask, rows)
        local = frame.place(take(self.points, rows), used)
        heights = (jnp.sum(local**2, 1) - (estimate.dual + self._deficits(rows)) ** 2) / 2
        # The difference hides the size of its terms from the method's estimate of rounding, so put that back.
        shift, support = active_set.minimize(local, heights + estimate.dual**2 / 2, used[None])[:2]
        chosen = support.rows if rows is None else rows[support.rows]
        return *self.certify(frame.origin + frame.unit * shift, support.weights, chosen), None

    def game(self, schedule: str) -> BallGame:
        """The problem in the frame, for multiplicative weights."""
        radii = self.largest / self.frame.unit - self._deficits(None)
        return BallGame.of(self.frame.place(self.points, self.mask), radii, self.mask, schedule)

    def from_game(self, best: Bounds) -> BallEstimate:
        """The estimate from the game's best centre and weights."""
        estimate, unit = self._from_frame(best.point, best.weights), self.frame.unit
        # The bound of the oracle's primal solution can be the better one. It comes from expanded squares.
        proven = unit * best.lower * (1 - 16 * jnp.finfo(unit.dtype).eps * (1 + best.point.size**0.5))
        return estimate._replace(lower=jnp.minimum(jnp.fmax(estimate.lower, proven), estimate.upper))

    def program(self) -> Program:
        """The problem in the frame as a cone program, whose unknowns are the centre and one scalar."""
        local, mask = self.frame.place(self.points, self.mask), self.mask
        identity = jnp.eye(local.shape[1] + 1, dtype=local.dtype)
        if self.deficits.ndim == 0:
            # With t = (r² − ‖c‖²)/2, each point asks for a linear inequality: ‖p‖²/2 − p·c ≤ t.
            b = jnp.where(mask, -jnp.sum(local**2, 1) / 2, jnp.inf)
            return Program(identity[-1], -lift(local), b, Nonnegative(), jnp.diag(1 - identity[-1]))
        rows = jnp.where(mask[:, None, None], -jnp.roll(identity, 1, 0)[None], 0)
        b = jnp.concatenate([jnp.where(mask, self.deficits, 1)[:, None], -local], 1)
        return Program(identity[-1], rows, b, SecondOrder())

    def from_program(self, center: Array, y: Array) -> BallEstimate:
        """The estimate from the program's centre and dual solution."""
        if self.deficits.ndim:
            distances = jnp.linalg.norm(self.frame.place(self.points, self.mask) - center[None], axis=1)
            y = y[:, 0] / jnp.maximum(distances, jnp.finfo(y.dtype).eps)
        return self._from_frame(center, y)

    def _from_frame(self, center: Array, weights: Array) -> BallEstimate:
        return self.certify(self.frame.origin + self.frame.unit * center, convex_weights(weights, self.mask), None)[0]
