"""A point of the homogeneous embedding, and where the method starts."""

from itertools import accumulate, pairwise

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.pytrees import record, static
from jaxcone.kkt.choice import analyse


@record
class Iterate:
    """A point of the embedding with its residuals rx and ry, and the product sᵀy.

    They share one vector, so that a step updates them in one kernel: `core/compiler.py` says why that matters.
    """

    unknowns: int = static()
    vector: Array
    sy: Array
    rises: Array | None
    """How many steps have raised sᵀy, which only a quadratic objective can make them do."""
    lean: Array | None = None
    """That of the next `NewtonSystem`, if its solver has a use for one."""

    @staticmethod
    def join(x: Array, s: Array, y: Array, rx: Array, ry: Array, tau: Array, kappa: Array) -> Array:
        """The vector of these parts."""
        return jnp.concatenate([x, s, y, rx, ry, tau[None], kappa[None]])

    @property
    def parts(self) -> tuple[Array, ...]:
        """x, s, y, rx, ry, τ and κ."""
        n = self.unknowns
        m = (len(self.vector) - 2 * n - 2) // 3
        ends = list(accumulate([0, n, m, m, n, m]))
        return *(self.vector[start:stop] for start, stop in pairwise(ends)), self.tau, self.kappa

    @property
    def point(self) -> Point:
        """x, s and y, not yet divided by τ."""
        return Point(*self.parts[:3])

    @property
    def tau(self) -> Array:
        """τ, the scale of a solution."""
        return self.vector[-2]

    @property
    def products(self) -> Array:
        """sᵀy + τκ, which a step aims to shrink."""
        return self.sy + self.tau * self.kappa

    @property
    def kappa(self) -> Array:
        """κ, the scale of a certificate."""
        return self.vector[-1]


def first_iterate(problem: ConicProblem) -> Iterate:
    """x = 0 and s = y = e, which is on the embedding's central path. A start is pulled a little toward it."""
    e, one = problem.blocks.centre(problem.b), jnp.ones((), problem.b.dtype)
    rises, lean = None if problem.P is None else jnp.int32(0), one if analyse(problem).leans else None
    if problem.start is None:
        rx, ry = problem.A.adjoint(e) + problem.c, e - problem.b
        vector = Iterate.join(jnp.zeros_like(rx), e, e, rx, ry, one, one)
        return Iterate(len(rx), vector, problem.blocks.degree * one, rises, lean)
    x, s, y = problem.start
    pull = 0.01
    x, s, y = (1 - pull) * x, (1 - pull) * s + pull * e, (1 - pull) * y + pull * e
    rx = problem.A.adjoint(y) + problem.c + problem.curvature(x)
    kappa = (s @ y + pull) / (problem.blocks.degree + 1)
    vector = Iterate.join(x, s, y, rx, problem.A.apply(x) + s - problem.b, one, kappa)
    return Iterate(len(x), vector, s @ y, rises, lean)
