"""The optimality conditions, linearised at a point where s and y share a Jordan frame.

    P dx + Aᵀdy = f
    A dx + ds   = g
    y∘ds + s∘dy = h      (ds = h for equalities)

In the frame the last equation is entrywise, and holds on the boundary of the cone too, where a Nesterov-Todd scaling
does not exist. Derivatives solve this system, and so does Newton's method from a warm start.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.blocks import Blocks
from jaxcone.core.loops import only_if, repeat
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record, static
from jaxcone.core.reductions import largest
from jaxcone.methods.conic import ConicProblem, Point
from jaxcone.methods.interior_point.newton import System, qr_factors

_PASSES = 12


@record
class Pair:
    """The s and y in the cone with s∘y = μe that have a given difference. For μ = 0 it is Moreau's decomposition.

    `share` and `total` are s/(s + y) and s + y, as multipliers in the frame.
    """

    blocks: Blocks = static()
    frames: tuple[Any, ...]
    s: Array
    y: Array
    share: Array
    total: Array

    @classmethod
    def of(cls, problem: ConicProblem, difference: Array) -> "Pair":
        """The pair with s − y = `difference`, for the problem's own smoothing."""
        blocks, mu = problem.blocks, 0 if problem.smoothing is None else problem.smoothing
        columns = []
        for cone, v in zip(blocks.cones, blocks.split(difference), strict=True):
            values, frame = cone.decompose(v)
            large = (jnp.abs(values) + jnp.sqrt(values * values + 4 * mu)) / 2
            small = mu / or_one(large)
            s, y = jnp.where(values > 0, large, small), jnp.where(values > 0, small, large)
            tables = cone.multipliers(s, v), cone.multipliers(s + y, v), jnp.ones_like(v)
            columns.append((frame, cone.compose(s, frame), cone.compose(y, frame), *tables))
        frames, *rest = zip(*columns, strict=True)
        s, y, part, total, ones = map(blocks.join, rest)
        share = jnp.where(blocks.equalities, 0, jnp.where(total > 0, part / total, 0.5))
        y = jnp.where(blocks.equalities, -difference, y)
        return cls(blocks, frames, s, y, share, jnp.where(total > 0, total / ones, 1))

    def into_frame(self, v: Array) -> Array:
        """`v` in the coordinates of the frame."""
        rows = zip(self.blocks.cones, self.blocks.split(v), self.frames, strict=True)
        return self.blocks.join([cone.into_frame(array, frame) for cone, array, frame in rows])

    def out_of_frame(self, v: Array) -> Array:
        """The inverse of `into_frame`."""
        rows = zip(self.blocks.cones, self.blocks.split(v), self.frames, strict=True)
        return self.blocks.join([cone.out_of_frame(array, frame) for cone, array, frame in rows])

    def divide(self, v: Array) -> Array:
        """The u with (s + y)∘u = v."""
        return self.out_of_frame(self.into_frame(v) / self.total)


@record
class Linearization:
    """The factored system. Where it has no solution, its solves drop the part of the right-hand side to blame."""

    pair: Pair
    At: Array
    weights: Array
    system: System
    added: Array

    @classmethod
    def at(cls, problem: ConicProblem, pair: Pair) -> "Linearization":
        """Factor the system of an equilibrated problem."""
        heavy = jnp.asarray(float(jnp.finfo(pair.s.dtype).eps) ** -0.375, pair.s.dtype)
        give = pair.share + (1 - pair.share) / heavy**2
        weights = jnp.sqrt(jnp.maximum(1 - pair.share, 0) / give)
        Bt = pair.into_frame(problem.At) * weights[None]
        R, Qt, added = qr_factors(problem.P, Bt)
        system = System(problem.P, Bt, pair.share / give, heavy, R, Qt)
        return cls(pair, problem.At, weights, system, added)

    def solve_homogeneous(self, f: Array, g: Array) -> Point:
        """The solution for h = 0."""
        system, scaled = self.system, self.weights * self.pair.into_frame(g)
        size = largest(jnp.abs(jnp.concatenate([f, scaled / system.weight])))
        found = system.refine(f, scaled, _PASSES)
        singular = found.error > float(jnp.finfo(f.dtype).eps) ** 0.4 * size
        u, v = only_if(singular, lambda _: self._least_squares(f, scaled), (found.u, found.v))
        return Point(u, g - u @ self.At, self.pair.out_of_frame(self.weights * v))

    def _least_squares(self, f: Array, g: Array) -> tuple[Array, Array]:
        """For a right-hand side that no solution meets, where the regularised one is huge along the null space."""
        system = self.system

        def consistent(sides: tuple[Array, Array]) -> tuple[Array, Array]:
            # What the regularisation takes up is the part that the true system cannot.
            ((u, v),) = system.estimate(sides)
            return sides[0] - self.added * u, sides[1] + (self.weights / system.weight) ** 2 * v

        f, g = repeat(_PASSES, consistent, (f, g))
        return system.refine(f, g, _PASSES)[:2]

    def solve(self, f: Array, g: Array, h: Array) -> Point:
        """(dx, ds, dy)."""
        both = self.pair.divide(h)
        dx, ds, dy = self.solve_homogeneous(f - self.At @ both, g - both)
        return Point(dx, ds + both, dy + both)

    def solve_transposed(self, side: Point) -> tuple[Array, Array, Array]:
        """The transpose of `solve`."""
        p, slack, q = self.solve_homogeneous(side.x - self.At @ side.s, side.y)
        return p, q + side.s, self.pair.divide(slack - q)
