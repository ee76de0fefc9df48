"""The widest separating slab, and the distance between two convex hulls, as a game (§4.2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.core.bounds import Bounds
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record, static
from jaxcone.multiplicative_weights.game import Game, GameConstants, Reply


class HullMove(NamedTuple):
    """The oracle's w and (s₁, s₂). The weights that it answered ride along, since their mean is a bound as well."""

    normal: Array
    offsets: Array
    weights: Array
    difference: Array


@record
class HullGame(Game):
    """Maximise s₁ + s₂ subject to u·w ≥ s₁ on one class and −v·w ≥ s₂ on the other, with ‖w‖ ≤ 1 and s₁, s₂ ≤ D.

    The objective is negated, so α and both bounds are negated widths. With `balanced`, each class always holds half
    of the weight, which the paper's s₁ and s₂ bring about only on average, by jumping between their two ends.
    """

    points: Array
    members: Array
    """Booleans of shape `(2, points)`: the positive class, then the negative one."""
    radius: Array
    """The paper's D, the largest norm of a point."""
    balanced: bool = static()

    @classmethod
    def of(cls, points: Array, signs: Array, *, balanced: bool) -> "HullGame":
        """The game on centred points, which are finite also where their sign is 0."""
        radius = jnp.max(jnp.where(signs != 0, jnp.linalg.norm(points, axis=1), 0))
        return cls(points, jnp.stack([signs > 0, signs < 0]), radius, balanced)

    def constants(self) -> GameConstants:
        width = jnp.where(self.radius > 0, 2 * self.radius, 1)
        return GameConstants(jnp.sum(self.members), width, jnp.full_like(width, 2), 48.0, width / 2)

    def opening(self) -> tuple[HullMove, Array, Array]:
        even = self.members.astype(self.points.dtype)
        even = even / jnp.sum(even, 1, keepdims=True)
        difference = (even[0] - even[1]) @ self.points
        start = HullMove(jnp.zeros_like(difference), jnp.zeros(2, even.dtype), jnp.sum(even, 0), difference)
        return start, -2 * self.radius, jnp.zeros_like(self.radius)

    def play(self, mean: HullMove, sharpness: Array, alpha: Array) -> Reply:
        w = mean.normal
        heights = self.points @ w
        heights = jnp.stack([heights, -heights])
        lowest = jnp.min(jnp.where(self.members, heights, jnp.inf), 1)

        # Each class is normalised by itself, as Claim 8 needs, and the masses of the two are kept apart.
        weights = jnp.where(self.members, jnp.exp(sharpness * (lowest[:, None] - heights)), 0)
        totals = jnp.sum(weights, 1)
        weights = weights / totals[:, None]
        masses = jax.nn.softmax(jnp.log(totals) - sharpness * (lowest - mean.offsets))
        masses = jnp.full_like(masses, 0.5) if self.balanced else masses
        first, second = weights @ self.points

        # The closed form of formula 26.
        pull = masses[0] * first - masses[1] * second
        strength = jnp.linalg.norm(pull)
        offset = jnp.where(masses[0] <= masses[1], self.radius, -alpha - self.radius)
        normal = pull / or_one(strength)
        move = HullMove(normal, jnp.stack([offset, -alpha - offset]), jnp.sum(weights, 0), first - second)

        length = jnp.linalg.norm(w)
        width = jnp.maximum(jnp.sum(lowest) / or_one(length), 0)
        latest, average = (Bounds(-width, w, -jnp.linalg.norm(m.difference), m.weights) for m in (move, mean))
        return Reply(move, strength < masses @ move.offsets, latest.tighten(average))
