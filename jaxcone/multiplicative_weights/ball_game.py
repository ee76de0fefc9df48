"""The smallest enclosing ball as a game (§4.1)."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcone.core.bounds import Bounds
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record
from jaxcone.core.selection import row_of
from jaxcone.multiplicative_weights.game import Game, GameConstants, Reply

_ROOT2 = math.sqrt(2)


@record
class BallGame(Game):
    """Minimise γ subject to (γ − γᵢ, u − vᵢ) in a second-order cone, for each ball (vᵢ, γᵢ).

    One ball, the anchor, makes the easy set and the others are the hard constraints. The oracle always returns γ = α,
    which moves every eigenvalue alike and so no weight: a point of this game is a centre alone.
    """

    points: Array
    squares: Array
    radii: Array
    mask: Array
    anchor: Array
    diameter: Array
    """The paper's D, which lies between the radius and twice the radius."""
    top: Array
    """Where the search begins to look."""

    @classmethod
    def of(cls, points: Array, radii: Array, mask: Array, schedule: str) -> "BallGame":
        """The game on centred points, which are finite also where masked.

        The anchor is the first ball, or the one that reaches furthest, which is likely to touch the answer. The
        search begins at D, or at the radius about the centroid.
        """
        squares = jnp.sum(points**2, 1)
        anchor = jnp.argmax(jnp.where(mask, jnp.sqrt(squares) + radii, -1) if schedule == "adaptive" else mask)
        spans = jnp.linalg.norm(points - row_of(points, anchor)[None], axis=1) + radii + row_of(radii, anchor)
        top = diameter = jnp.max(jnp.where(mask, spans, 0))
        if schedule == "constant":
            centroid = mask.astype(points.dtype) @ points / jnp.maximum(jnp.sum(mask, dtype=points.dtype), 1)
            top = jnp.max(jnp.where(mask, jnp.linalg.norm(points - centroid[None], axis=1) + radii, 0))
        return cls(points, squares, radii, mask, anchor, diameter, top)

    def constants(self) -> GameConstants:
        width = jnp.where(self.diameter > 0, 3 * self.diameter / _ROOT2, 1)
        rank, boost = 2 * jnp.sum(self.mask) - 2, 4 * math.sqrt(self.points.shape[1])
        return GameConstants(rank, width, jnp.full_like(width, _ROOT2), boost, or_one(self.diameter))

    def opening(self) -> tuple[Array, Array, Array]:
        largest = jnp.max(jnp.where(self.mask, self.radii, 0))
        return row_of(self.points, self.anchor), jnp.maximum(self.diameter / 2, largest), self.top

    def play(self, mean: Array, sharpness: Array, alpha: Array) -> Reply:
        is_anchor = jnp.arange(self.mask.size) == self.anchor
        hard, tiny = self.mask & ~is_anchor, jnp.finfo(mean.dtype).tiny
        distances = jnp.sqrt(jnp.maximum(self.squares - 2 * (self.points @ mean) + mean @ mean, tiny))
        reaches = distances + self.radii

        # Cone i has the eigenvalues (γ − γᵢ ∓ distance)/√2, so its weight is (heads[i], pulls[i] · (vᵢ − mean)).
        exponents = sharpness / _ROOT2 * (reaches - jnp.max(jnp.where(hard, reaches, 0)))
        outer = jnp.where(hard, jnp.exp(exponents), 0)
        spread = -outer * jnp.expm1(-_ROOT2 * sharpness * distances)
        trace = _ROOT2 * jnp.maximum(jnp.sum(2 * outer - spread), tiny)
        heads, pulls = (2 * outer - spread) / trace, spread / distances / trace
        pull = pulls @ self.points - jnp.sum(pulls) * mean

        # Formula 20 is linear over the ball of radius α − γ₁ about the anchor. Its value is linear in α, and 0 at
        # `root`, which is therefore the value of the primal solution that these weights give.
        centre, radius = row_of(self.points, self.anchor), row_of(self.radii, self.anchor)
        strength = jnp.linalg.norm(pull)
        point = centre + (alpha - radius) * pull / or_one(strength)
        fixed = heads @ self.radii + pulls @ distances**2 - pull @ (centre - mean) + radius * strength
        root = fixed / (1 / _ROOT2 + strength)

        weights, lower = self._weights_and_bound(mean, distances, pulls, pull, is_anchor, alpha)
        upper = jnp.max(jnp.where(self.mask, reaches, 0))
        return Reply(point, alpha < root, Bounds(upper, mean, jnp.maximum(root, lower), weights))

    def _weights_and_bound(
        self, mean: Array, distances: Array, pulls: Array, pull: Array, is_anchor: Array, alpha: Array
    ) -> tuple[Array, Array]:
        """Convex weights, with the best share for the anchor, and their bound E γᵢ + √(Var vᵢ − Var γᵢ).

        It costs no further pass over the points, and is usually far tighter than the oracle's own.
        """
        total = jnp.sum(pulls)
        total, empty = or_one(total), ~(total > 0)
        weights, shift = pulls / total, pull / total
        variance = weights @ distances**2 - shift @ shift
        apart = jnp.sum((mean + shift - row_of(self.points, self.anchor)) ** 2)
        room = (alpha - self.radii) ** 2
        slope = apart - variance + weights @ room - row_of(room, self.anchor)
        share = jnp.where(empty, 1, jnp.clip(slope / jnp.where(apart > 0, 2 * apart, 1), 0, 1))
        weights = jnp.where(is_anchor, share, (1 - share) * weights)
        average = weights @ self.radii
        excess = (1 - share) * (variance + share * apart) - weights @ (self.radii - average) ** 2
        return weights, average + jnp.sqrt(jnp.maximum(excess, 0))
