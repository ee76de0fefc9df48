"""A point of the homogeneous embedding, and where the method starts."""

from itertools import accumulate, pairwise
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.conic.kkt.choice import analyse
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.pytrees import record


@record
class Iterate:
    """A point of the embedding, with its dual residual rx, its primal residual ry and the product sᵀy.

    Attributes:
        tau, kappa: the scales of a solution and of a certificate.
        rises: how many steps have raised sᵀy, which only a quadratic objective can make them do.
        balance: the balance of regularisation for the next `NewtonSystem`, if its solver has a use for one.
    """

    x: Array
    s: Array
    y: Array
    rx: Array
    ry: Array
    tau: Array
    kappa: Array
    sy: Array
    rises: Array | None
    balance: Array | None = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Versions up to 0.2.0 pickled the first seven fields as one vector."""
        fields.setdefault("balance", fields.pop("lean", None))
        if "vector" in fields:
            n, vector = fields.pop("unknowns"), fields.pop("vector")
            m = (vector.shape[-1] - 2 * n - 2) // 3
            ends = list(accumulate([0, n, m, m, n, m]))
            parts = [vector[..., start:stop] for start, stop in pairwise(ends)]
            fields |= zip(("x", "s", "y", "rx", "ry"), parts, strict=True)
            fields |= {"tau": vector[..., -2], "kappa": vector[..., -1]}
        vars(self).update(fields)

    @property
    def parts(self) -> tuple[Array, ...]:
        """The fields that a step moves: x, s, y, rx, ry, τ and κ."""
        return self.x, self.s, self.y, self.rx, self.ry, self.tau, self.kappa

    @property
    def point(self) -> Point:
        """x, s and y, not yet divided by τ."""
        return Point(self.x, self.s, self.y)

    @property
    def products(self) -> Array:
        """sᵀy + τκ, which a step aims to shrink."""
        return self.sy + self.tau * self.kappa


def centre(problem: ConicProblem) -> Point:
    """The point x = 0, s = ρe, y = e/ρ of the embedding's central path.

    ρ is 1 but for a linear matrix inequality. There the scaled data have entries of size 1, and so eigenvalues up to
    the order of the matrix, which s follows and y follows inversely. And only y has equations to meet, so it may have
    no interior. Then s must grow without bound, which takes many steps from a small start.
    """
    blocks, ratio = problem.blocks, 1.0
    if problem.P is None and not blocks.has_equalities:
        order = max((block.shape[-1] for block in blocks.blocks if block.cone.axes > 1), default=1)
        ratio = min(order, float(jnp.finfo(problem.b.dtype).eps) ** -0.1)
    e = blocks.centre(problem.b)
    return Point(jnp.zeros_like(problem.c), ratio * e, e / ratio)


def first_iterate(problem: ConicProblem, start: Point | None) -> Iterate:
    """The embedding's `centre`, or a `start` pulled a little toward it."""
    (_, s0, y0), one = centre(problem), jnp.ones((), problem.b.dtype)
    rises, balance = None if problem.P is None else jnp.int32(0), one if analyse(problem).balances else None
    if start is None:
        rx, ry = problem.A.adjoint(y0) + problem.c, s0 - problem.b
        return Iterate(jnp.zeros_like(rx), s0, y0, rx, ry, one, one, problem.blocks.degree * one, rises, balance)
    x, s, y = start
    pull = 0.01
    x, s, y = (1 - pull) * x, (1 - pull) * s + pull * s0, (1 - pull) * y + pull * y0
    rx = problem.A.adjoint(y) + problem.c + problem.curvature(x)
    kappa = (s @ y + pull) / (problem.blocks.degree + 1)
    return Iterate(x, s, y, rx, problem.A.apply(x) + s - problem.b, one, kappa, s @ y, rises, balance)
