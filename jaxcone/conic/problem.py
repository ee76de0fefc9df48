"""A cone program as methods see it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.blocks import Blocks
from jaxcone.core.pytrees import record
from jaxcone.linalg.operator import Matrix, SymmetricMatrix


class Point(NamedTuple):
    """Primal, slack and dual vectors, in flat real coordinates."""

    x: Array
    s: Array
    y: Array

    def times(self, factors: "Point") -> "Point":
        """The entrywise product."""
        return Point(*map(jnp.multiply, self, factors))


@record
class ConicProblem:
    """Minimise ½xᵀPx + cᵀx + offset with Ax + s = b and s in the cone, in flat real coordinates.

    `blocks.split(v)` gives a vector of length m as an element of the product `blocks.cones`, and `blocks.join` goes
    back. The data are finite, and there is at least one row and one unknown.

    Attributes:
        P: a symmetric `Matrix` of shape `(n, n)`, or None.
        c: shape `(n,)`.
        A: a `Matrix` of shape `(m, n)`.
        b: shape `(m,)`.
        offset: a scalar.
        tol: the bound on the relative residuals and gap.
        start: a point near the solution, or None.
        smoothing: the barrier parameter of the point to find, or None for the solution.
        factors: what the method's `factor` gave for this `P` and `A`, or None if it is still to be called.
        sizes: what `sizes_of` gave for these data, or None if it is still to be called.
    """

    blocks: Blocks
    P: SymmetricMatrix | None
    c: Array
    A: Matrix
    b: Array
    offset: Array
    tol: Array
    start: Point | None = None
    smoothing: Array | None = None
    factors: Any = None
    sizes: Any = None

    def curvature(self, x: Array) -> Array:
        """Px, which is zero for a linear objective."""
        return jnp.zeros_like(x) if self.P is None else self.P.apply(x)
