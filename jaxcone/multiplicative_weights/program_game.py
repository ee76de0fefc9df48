"""A cone program with a linear objective as a game."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone import cones
from jaxcone.cones import Nonnegative
from jaxcone.cones.symmetric import SymmetricCone, expect_symmetric
from jaxcone.conic.optimality import residuals, units_of
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.bounds import Bounds
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record
from jaxcone.multiplicative_weights.game import Game, GameConstants, Reply


class ProgramMove(NamedTuple):
    """The oracle's x. The weights p that it answered ride along with Aᵀp, since their mean is a bound as well."""

    x: Array
    weights: Array
    image: Array


@record
class ProgramGame(Game):
    """Minimise cᵀx + Rτ subject to b − Ax + τe in the cone, over the easy set ‖x‖ ≤ X and τ ≥ 0.

    The extra unknown τ is the one that the paper's assumption (7) asks for. If some solution has ‖x‖ ≤ X and a dual
    of trace at most R, it solves this problem too, with τ = 0. An equality is two inequalities. τ moves every
    eigenvalue alike and so no weight: only x is kept.
    """

    problem: ConicProblem
    x_bound: Array
    trace_bound: Array

    def _hard(self, slack: Array) -> tuple[tuple[SymmetricCone, ...], tuple[Array, ...]]:
        """The cone of the hard constraints, and `slack` as its element."""
        blocks = self.problem.blocks
        pairs = [
            (cone, part) if cone.has_interior else (Nonnegative(), jnp.stack([part, -part]))
            for cone, part in zip(blocks.cones, blocks.split(slack), strict=True)
        ]
        return tuple(expect_symmetric("cone", cone) for cone, _ in pairs), tuple(part for _, part in pairs)

    def _value(self, x: Array, slack: Array) -> Array:
        """The objective with the least τ that makes x feasible."""
        return self.problem.c @ x + self.trace_bound * jnp.maximum(-cones.min_eigenvalue(*self._hard(slack)), 0)

    def constants(self) -> GameConstants:
        problem = self.problem

        def largest_norm(squares: Array) -> Array:
            return jnp.sqrt(jnp.max(jnp.stack([jnp.max(jnp.sum(p, -1)) for p in problem.blocks.coordinates(squares)])))

        _, low, high = self.opening()
        squares = problem.A.entrywise(jnp.square).apply(jnp.ones_like(problem.c))
        width = largest_norm(problem.b**2) + self.x_bound * largest_norm(squares)
        width = or_one(width + (high - low) / self.trace_bound)
        rank = jnp.asarray(cones.rank(*self._hard(problem.b)))
        return GameConstants(rank, width, self.trace_bound, 3.0, width)

    def opening(self) -> tuple[ProgramMove, Array, Array]:
        x, b = jnp.zeros_like(self.problem.c), self.problem.b
        return ProgramMove(x, jnp.zeros_like(b), x), -self.x_bound * jnp.linalg.norm(self.problem.c), self._value(x, b)

    def play(self, mean: ProgramMove, sharpness: Array, alpha: Array) -> Reply:
        problem, blocks, c = self.problem, self.problem.blocks, self.problem.c
        slack = problem.b - problem.A.apply(mean.x)
        parts = zip(blocks.cones, cones.softmax(*self._hard(-sharpness * slack)), strict=True)
        weights = blocks.join([part if cone.has_interior else part[0] - part[1] for cone, part in parts])
        image = problem.A.adjoint(weights)

        # The best τ is (α − cᵀx)/R. What is left of formula 8 is linear over a ball, cut by the plane cᵀx = α.
        pull = -(image + c / self.trace_bound)
        x = self.x_bound * pull / or_one(jnp.linalg.norm(pull))
        foot, sideways = alpha * c / or_one(c @ c), pull - (pull @ c) * c / or_one(c @ c)
        sideways = sideways - (sideways @ c) * c / or_one(c @ c)
        room = jnp.sqrt(jnp.maximum(self.x_bound**2 - foot @ foot, 0))
        x = jnp.where(c @ x <= alpha, x, foot + room * sideways / or_one(jnp.linalg.norm(sideways)))

        move, value = ProgramMove(x, weights, image), self._value(mean.x, slack)
        latest, average = (Bounds(value, mean.x, *self._recover(m)) for m in (move, mean))
        return Reply(move, weights @ problem.b + pull @ x + alpha / self.trace_bound < 0, latest.tighten(average))

    def _recover(self, move: ProgramMove) -> tuple[Array, Array]:
        """Formula 9: the dual z·p with the largest bound −z·bᵀp − X‖c + z·Aᵀp‖ over 0 ≤ z ≤ R, and that bound."""
        c, image, cost = self.problem.c, move.image, self.problem.b @ move.weights
        length = jnp.linalg.norm(image)
        nearest = -(c @ image) / or_one(length**2)
        slope = jnp.sqrt(jnp.maximum((self.x_bound * length) ** 2 - cost**2, 0))
        z = nearest - cost * jnp.linalg.norm(c + nearest * image) / or_one(length * slope)
        z = jnp.clip(jnp.where(slope > 0, z, jnp.where(cost < 0, self.trace_bound, 0)), 0, self.trace_bound)
        return -z * cost - self.x_bound * jnp.linalg.norm(c + z * image), z * move.weights

    def answer(self, bounds: Bounds) -> Point:
        """The best x and the best dual, with the slack in the cone that fits x best."""
        slack = self.problem.b - self.problem.A.apply(bounds.point)
        return Point(bounds.point, self.problem.blocks.project(slack), bounds.weights)

    def error(self, bounds: Bounds) -> Array:
        point = self.answer(bounds)
        return residuals(self.problem, units_of(self.problem), point, jnp.ones_like(bounds.upper)).errors.worst
