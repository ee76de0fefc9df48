"""Sections 6.3 and 7.1: a cone that holds the variable itself, and the Update Algorithm that follows its rescalings."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import while_loop
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.inputs import expect_flag
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import settings
from jaxcone.feasibility.separation.stack import idempotent_of_lowest
from jaxcone.linalg.dense import Dense


@settings
class Update:
    """Keep the `PSD` leaves of the rescaled perceptron by the Update Algorithm, in place of a deep oracle (§6.3).

    The paper's bound holds where the matrix is itself a variable, as in its system (13). Any other leaf is taken too,
    with no bound, and the answer is verified all the same.

    Attributes:
        reflect: use the form of Section 7.1, which reflects where Section 6.3 projects, and needs fewer moves.
    """

    reflect: bool = False

    def __post_init__(self) -> None:
        expect_flag("reflect", self.reflect)


def update(cone: SymmetricCone, B: Array, x: Array, sigma: Any, max_steps: Any) -> tuple[Array, Array]:
    """Add vectors Bᵀd, with d in the cone, to x until Bx is in the cone. Returns x and whether it got there.

    With `sigma` None it projects, as in Section 6.3, down to rounding. Otherwise it reflects, and lifts the last small
    eigenvalues by μBᵀI with μ = σ²‖x‖/(8‖BᵀI‖), as in Section 7.1.
    """
    linear = Dense(B)
    lift = linear.adjoint(cone.identity(linear.apply(x)))
    size = 8 * jnp.finfo(x.dtype).eps if sigma is None else sigma**2 / 8
    lift *= size * jnp.linalg.norm(x) / or_one(jnp.linalg.norm(lift))

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        values, frame = cone.decompose(linear.apply(x))
        lowest, d = values.min(), linear.adjoint(idempotent_of_lowest(cone, values, frame))
        theta = -lowest / jnp.maximum(d @ d, jnp.finfo(x.dtype).tiny)
        inside, small = lowest >= 0, cone.eigenvalues(linear.apply(x + lift)).min() >= 0
        moved = jnp.where(count < max_steps, x + (1 if sigma is None else 2) * theta * d, x)
        return jnp.where(inside, x, jnp.where(small, x + lift, moved)), inside | small, count + 1

    first = (x, jnp.asarray(False), jnp.int32(0))
    return while_loop(lambda carry: ~carry[1] & (carry[2] <= max_steps), step, first)[:2]
