"""The Jacobian of the optimality conditions, solved by products alone.

With w = √(1 − share) and dy = F(w·v) in a pair's frame F, the system of `linearization.py` is the symmetric
[[P, AᵀFw], [wFᵀA, −share]], whose entries are all of size 1 or less.
"""

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.pair import Pair
from jaxcone.conic.kkt.linearization import FrameScaling, Homogeneous
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.pytrees import record
from jaxcone.linalg.krylov import least_residual
from jaxcone.linalg.operator import Matrix

_STEPS = 20_000


@record
class KrylovJacobian(Homogeneous):
    """It holds the data and nothing more."""

    problem: ConicProblem
    scaling: FrameScaling

    @classmethod
    def of(cls, problem: ConicProblem, pair: Pair) -> "KrylovJacobian":
        """A `Linearize`."""
        return cls(problem, FrameScaling(pair, jnp.sqrt(1 - pair.share)))

    @property
    def A(self) -> Matrix:  # type: ignore[override]
        return self.problem.A

    def solve_homogeneous(self, f: Array, g: Array) -> Point:
        scaling, n = self.scaling, len(f)

        def product(vector: Array) -> Array:
            u, v = vector[:n], vector[n:]
            top = self.problem.curvature(u) + self.A.adjoint(scaling.transpose(v))
            return jnp.append(top, scaling.apply(self.A.apply(u)) - scaling.pair.share * v)

        tol = 1e-8 if jnp.finfo(f.dtype).bits == 64 else 1e-5
        solution = least_residual(product, jnp.append(f, scaling.apply(g)), tol, _STEPS)
        return Point(solution[:n], g - self.A.apply(solution[:n]), scaling.transpose(solution[n:]))

    def divide(self, v: Array) -> Array:
        return self.scaling.pair.divide(v)
