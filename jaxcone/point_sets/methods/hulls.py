"""The distance between two convex hulls: its two bounds, and its form for each kind of method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.cones import Nonnegative
from jaxcone.conic.program import Program
from jaxcone.core.bounds import Bounds, relative_gap
from jaxcone.core.selection import first_true, row_of
from jaxcone.multiplicative_weights.hull_game import HullGame
from jaxcone.point_sets.methods import active_set
from jaxcone.point_sets.methods.active_set import PivotState, Support
from jaxcone.point_sets.methods.frame import Frame, convex_weights, lift, take
from jaxcone.point_sets.methods.opening import likely_support

HIGH_DIMENSION = 24
"""From this dimension the pivots of a round cost more than a careful choice of its rows."""

_TOUCHING = 8
"""Two points of the hulls count as one if they differ by this many roundings. No tolerance has a say in that."""


class HullEstimate(NamedTuple):
    """A point of each hull, `upper` apart, and an empty slab between the hulls, `lower` wide.

    Attributes:
        direction: the slab's unit normal, towards the positive class.
        lower: negative if the classes overlap along `direction`.
        shift: how far the middle of the slab lies beyond `middle`.
        middle: halfway between the two points.
        difference: the positive point less the negative one.
        touching: whether no slab was found and the two points agree to rounding.
    """

    direction: Array
    lower: Array
    shift: Array
    upper: Array
    middle: Array
    difference: Array
    touching: Array
    support: Support

    @property
    def error(self) -> Array:
        """The relative gap between the bounds, and 0 for hulls that touch."""
        return jnp.where(self.touching, 0, relative_gap(jnp.maximum(self.lower, 0), self.upper))

    @property
    def dual(self) -> Array:
        """The dual objective, which every round raises."""
        return -self.upper


class Hulls(NamedTuple):
    """The caller's points, with signs of +1 and −1 for the two hulls and 0 where masked."""

    points: Array
    signs: Array
    frame: Frame
    valid: Array

    @classmethod
    def of(cls, points: Array, signs: Array, valid: Array) -> "Hulls":
        """Frame the data. `valid` leaves out whether the points are finite, which the first pass shows."""
        return cls(points, signs, Frame.of(points, signs != 0), valid & jnp.any(signs > 0) & jnp.any(signs < 0))

    @property
    def mask(self) -> Array:
        """Which points are in use."""
        return self.signs != 0

    @property
    def intake(self) -> int:
        """The fewest rows that a round should take in."""
        return 5 * self.points.shape[1] // 2

    def certify(self, normal: Array, weights: Array, rows: Array | None) -> tuple[HullEstimate, Array]:
        """Both bounds, from any normal and any weights on `rows` that sum to 1 in each class, and each row's depth."""
        eps, unit = jnp.finfo(weights.dtype).eps, self.frame.unit
        points, signs, used = take(self.points, rows), take(self.signs, rows), weights > 0
        # Measured from a point of the support, so that neither a far origin nor an outlier costs digits.
        anchor = Frame(row_of(points, jnp.argmax(weights)), unit)
        local = anchor.place(points, used)
        frame = Frame(anchor.origin + unit * (weights @ local) / 2, unit)
        difference, sizes = (weights * signs) @ local, weights @ jnp.abs(local)
        distance = jnp.linalg.norm(difference)

        length = jnp.linalg.norm(normal)
        direction = jnp.where(length > 0, normal / length, 0)
        heights = self.signs * frame.heights(self.points, direction)
        above, below = (jnp.min(jnp.where(side, heights, jnp.inf)) for side in (self.signs > 0, self.signs < 0))
        width = above + below - 2 * eps * (sizes @ jnp.abs(direction))

        # Each coordinate is held to its own scale: a small feature may separate what large ones blur.
        touching = (
            (width <= 0)
            & (distance <= _TOUCHING * eps * jnp.linalg.norm(sizes))
            & jnp.all(jnp.abs(difference) <= _TOUCHING * eps * jnp.max(jnp.abs(local), 0))
        )
        estimate = HullEstimate(
            direction=direction,
            lower=unit * jnp.minimum(width, distance),
            shift=unit * (above - below) / 2,
            upper=unit * distance,
            middle=frame.origin,
            difference=unit * difference,
            touching=touching,
            support=Support(jnp.arange(weights.size, dtype=jnp.int32) if rows is None else rows, weights),
        )
        return estimate, jnp.where(self.mask, -heights, -jnp.inf)

    def first(self) -> tuple[HullEstimate, Array, Array, PivotState]:
        """A first estimate, each row's violation, whether the data are valid, and blank factors."""
        slots = active_set.slot_count(len(self.points), self.points.shape[1], 2)
        pair = jnp.stack([first_true(self.signs > 0), first_true(self.signs < 0)])
        normal = jnp.subtract(*self.points[pair]) / self.frame.unit
        weights = (jnp.arange(slots) < 2).astype(normal.dtype)
        estimate, depths = self.certify(normal, weights, jnp.pad(pair, (0, slots - 2)))
        valid, (count, dimension) = self.valid & jnp.all(jnp.isfinite(depths) | (self.signs == 0)), self.points.shape
        if dimension >= HIGH_DIMENSION and count >= 16 * dimension:
            depths = likely_support(self.points, self.signs, self.frame, depths)
        return estimate, depths, valid, PivotState.blank(count, dimension, 2, self.points.dtype)

    def improve(self, estimate: HullEstimate, rows: Array | None, last: Any) -> tuple[HullEstimate, Array, Any]:
        """The estimate from the hulls of these rows (None for all), each row's violation, and the new factors."""
        signs = take(self.signs, rows)
        local = Frame(estimate.middle, self.frame.unit).place(take(self.points, rows), signs != 0)
        members = jnp.stack([signs > 0, signs < 0])
        normal, support, last = active_set.minimize(signs[:, None] * local, None, members, last)
        return *self.certify(normal, support.weights, support.rows if rows is None else rows[support.rows]), last

    def game(self, schedule: str) -> HullGame:
        """The problem in the frame, for multiplicative weights."""
        return HullGame.of(self.frame.place(self.points, self.mask), self.signs, balanced=schedule == "adaptive")

    def from_game(self, best: Bounds) -> HullEstimate:
        """The estimate from the game's best normal and weights."""
        return self.from_program(best.point, best.weights)

    def program(self) -> Program:
        """The hard margin in the frame, as a quadratic program in (w, b)."""
        rows = -self.signs[:, None] * lift(self.frame.place(self.points, self.mask))
        ridge, b = jnp.ones_like(rows[0]).at[-1].set(0), jnp.where(self.mask, -jnp.ones_like(self.signs), jnp.inf)
        return Program(0 * ridge, rows, b, Nonnegative(), jnp.diag(ridge))

    def from_program(self, w: Array, y: Array) -> HullEstimate:
        """The estimate from the program's w and dual solution."""
        return self.certify(w, convex_weights(y, self.signs > 0) + convex_weights(y, self.signs < 0), None)[0]
