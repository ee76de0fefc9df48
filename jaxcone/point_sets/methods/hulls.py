"""The distance between two convex hulls: its two bounds, and a round of the exact method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.core.bounds import relative_gap
from jaxcone.core.pytrees import record
from jaxcone.core.selection import first_true, row_of
from jaxcone.point_sets.methods import active_set
from jaxcone.point_sets.methods.active_set import PivotState, Support
from jaxcone.point_sets.methods.frame import Frame
from jaxcone.point_sets.methods.opening import likely_support
from jaxcone.point_sets.methods.rounds import HIGH, take

_TOUCHING = 8
"""Two points of the hulls count as one if they differ by this many roundings. No tolerance has a say in that."""


@record
class HullEstimate:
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
        """What every round raises."""
        return -self.upper


@record
class Hulls:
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
    def intake(self) -> int:
        return 5 * self.points.shape[1] // 2

    def judge(self, normal: Array, weights: Array, rows: Array | None) -> tuple[HullEstimate, Array]:
        """Both bounds, from any normal and any weights on `rows` that sum to 1 in each class, and each row's depth."""
        eps, unit = jnp.finfo(weights.dtype).eps, self.frame.unit
        own, signs, used = take(self.points, rows), take(self.signs, rows), weights > 0
        # Measured from a point of the support, so that neither a far origin nor an outlier costs digits.
        anchor = Frame(row_of(own, jnp.argmax(weights)), unit)
        frame = Frame(anchor.origin + unit * (weights @ anchor.place(own, used)) / 2, unit)
        local = anchor.place(own, used)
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
        return estimate, jnp.where(self.signs != 0, -heights, -jnp.inf)

    def first(self) -> tuple[HullEstimate, Array, Array]:
        slots = active_set.slot_count(len(self.points), self.points.shape[1], 2)
        pair = jnp.stack([first_true(self.signs > 0), first_true(self.signs < 0)])
        normal = jnp.subtract(*self.points[pair]) / self.frame.unit
        weights = (jnp.arange(slots) < 2).astype(normal.dtype)
        estimate, depths = self.judge(normal, weights, jnp.pad(pair, (0, slots - 2)))
        valid, (count, dimension) = self.valid & jnp.all(jnp.isfinite(depths) | (self.signs == 0)), self.points.shape
        if dimension >= HIGH and count >= 16 * dimension:
            depths = likely_support(self.points, self.signs, self.frame, depths)
        return estimate, depths, valid

    def blank(self) -> PivotState:
        return PivotState.blank(len(self.points), self.points.shape[1], 2, self.points.dtype)

    def improve(self, estimate: HullEstimate, rows: Array | None, last: Any) -> tuple[HullEstimate, Array, Any]:
        """Find the nearest points of the hulls of these rows."""
        signs = take(self.signs, rows)
        local = Frame(estimate.middle, self.frame.unit).place(take(self.points, rows), signs != 0)
        members = jnp.stack([signs > 0, signs < 0])
        normal, support, last = active_set.minimize(signs[:, None] * local, None, members, last)
        return *self.judge(normal, support.weights, support.rows if rows is None else rows[support.rows]), last
