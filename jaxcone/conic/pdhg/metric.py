"""The diagonal metric in which a step of PDHG is a proximal one: a step size for each unknown and for each cone."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.conic.balancing import ruiz
from jaxcone.conic.problem import ConicProblem
from jaxcone.conic.sizes import sizes_of
from jaxcone.core.numerics import or_one
from jaxcone.linalg.krylov import probe, ritz_values

_LANCZOS_STEPS, _SAFETY = 20, 1.02


class Metric(NamedTuple):
    """With the primal weight ω, the steps are τ = 1/(ω·primal + curvature) and σ = ω·dual.

    A has norm at most 1 between `primal` and 1/`dual`, and `curvature` is at least P. So [[1/τ − P, −Aᵀ], [−A, 1/σ]] is
    semidefinite at every ω. For a diagonal P the step is then its exact proximal map.
    """

    primal: Array
    dual: Array
    curvature: Array

    @classmethod
    def of(cls, problem: ConicProblem, live: Array, passes: int) -> "Metric":
        """From the sizes, balance the `live` rows by Ruiz's rule and then by Pock and Chambolle's, to a norm of 1."""
        A, blocks, n = problem.A, problem.blocks, len(problem.c)
        x, terms, *_ = sizes_of(problem)
        start = x / jnp.mean(x), jnp.where(live, jnp.mean(x) / terms, 0)
        columns, rows = ruiz(dataclasses.replace(problem, P=None), passes, start, even=1)
        sizes = A.entrywise(jnp.abs)
        by_row, by_column = rows * blocks.largest(sizes.apply(columns)), columns * sizes.adjoint(rows)
        rows, columns = rows * lax.rsqrt(or_one(by_row)), columns * lax.rsqrt(or_one(by_column))

        vector, steps = probe(n, 0, columns.dtype), min(_LANCZOS_STEPS, n)
        square = ritz_values(lambda v: columns * A.adjoint(rows**2 * A.apply(columns * v)), vector, steps)[-1]
        norm, curvature = jnp.sqrt(_SAFETY * or_one(square)), jnp.zeros_like(columns)
        if problem.P is not None:
            diagonal = jnp.abs(problem.P.diagonal())
            scale = lax.rsqrt(or_one(diagonal))
            curvature = (
                _SAFETY * ritz_values(lambda v: scale * problem.curvature(scale * v), vector, steps)[-1] * diagonal
            )
        return cls(norm / columns**2, rows**2 / norm, curvature)

    def steps(self, weight: Array) -> tuple[Array, Array]:
        """The step sizes τ and σ."""
        return 1 / (weight * self.primal + self.curvature), weight * self.dual

    def lengths(self, x: Array, y: Array) -> Array:
        """The lengths of a primal and of a dual vector in this metric."""
        return jnp.sqrt(jnp.stack([jnp.sum(self.primal * x * x), jnp.sum(y * y / or_one(self.dual))]))

    def first_weight(self, problem: ConicProblem) -> Array:
        """The length of c over that of b, which is a guess at that of y over that of x."""
        c, b = self.lengths(problem.c / self.primal, problem.b * self.dual)
        return jnp.where((c > 0) & (b > 0), c / b, 1)
