"""Han's method for linear inequalities: Newton's steps on ½‖(1 − Ax)₊‖², each with an exact line search.

Only rows that fall short enter its matrix, and after a few steps they are about as many as the unknowns. The minimum is
0 if there is a point. Otherwise the shortfalls y have Aᵀy = 0 there, and are a certificate.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcone.backend.loops import while_loop
from jaxcone.cones.nonnegative import Nonnegative
from jaxcone.core.numerics import cholesky, or_one
from jaxcone.core.pytrees import settings
from jaxcone.core.status import Status, first_status
from jaxcone.feasibility.methods.base import CertifyingMethod, DualTrial, Trial
from jaxcone.feasibility.methods.conic import is_closed
from jaxcone.feasibility.methods.problem import Feasibility, flatten

_NEAR = 0.03
"""A row that is met by this share of the mean shortfall has a quarter of a weight in Newton's matrix. With none, a
thin system gains one row a step."""


class ShortfallState(NamedTuple):
    """The point, its shortfalls as weights of trace 1, and the sum that they were divided by."""

    trial: Trial
    dual: DualTrial
    total: Array


@settings
class LeastShortfall(CertifyingMethod):
    """A stage of the default on a dense orthant. It squares the condition of A, so another stage must follow it."""

    needs_matrix: ClassVar[bool] = True
    only_cones: ClassVar = (Nonnegative,)

    def init(self, problem: Feasibility) -> ShortfallState:
        return _at(problem, Trial.at(problem, problem.operator.origin()))

    def step(self, problem: Feasibility, state: ShortfallState) -> ShortfallState:
        trial, shortfalls = state.trial, 1 - state.trial.spectrum.values
        root = cholesky(_newton_matrix(problem, shortfalls, state.total))
        direction = cho_solve((root, True), state.total * state.dual.row)
        gains = flatten(problem.operator.apply(direction))
        return _at(problem, Trial.at(problem, trial.x + _best_length(shortfalls, gains) * direction, trial))

    def done(self, problem: Feasibility, state: ShortfallState) -> Array:
        return first_status(
            (state.trial.is_inside(problem), Status.SOLVED),
            (is_closed(problem, state.dual.residual), Status.INFEASIBLE),
            (~jnp.isfinite(state.dual.residual + state.trial.norm), Status.INACCURATE),
        )


def _at(problem: Feasibility, trial: Trial) -> ShortfallState:
    shortfalls = jnp.maximum(1 - trial.spectrum.values, 0)
    total = jnp.sum(shortfalls)
    return ShortfallState(trial, DualTrial.at(problem, problem.compose(shortfalls / total, trial.spectrum)), total)


def _newton_matrix(problem: Feasibility, shortfalls: Array, total: Array) -> Array:
    """Newton's matrix, summed in batches of the rows that fall short, and of the nearest others up to one batch."""
    A = flatten(problem.matrix, problem.matrix[0].shape[-1])
    (m, n), short = A.shape, jnp.sum(shortfalls > 0, dtype=A.dtype)
    batch = min(3 * n // 2, m)
    # XLA on a CPU has a fast selection in single precision only, and sorts in double.
    rough = shortfalls.astype(jnp.float32)
    chosen = rough >= jnp.minimum(jnp.min(lax.top_k(rough, batch)[0]), 0)
    (order,) = jnp.nonzero(chosen, size=m, fill_value=m)
    roots = jnp.pad(1 / (1 + jnp.maximum(-shortfalls, 0) * short / (_NEAR * total)), (0, 1))

    def add_batch(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index = order.at[carry[0] + jnp.arange(batch, dtype=jnp.int32)].get(mode="fill", fill_value=m)
        rows = roots[index][:, None] * A.at[index].get(mode="clip")
        return carry[0] + batch, carry[1] + rows.T @ rows

    count = jnp.sum(chosen, dtype=jnp.int32)
    matrix = while_loop(lambda carry: carry[0] < count, add_batch, (jnp.int32(0), jnp.zeros((n, n), A.dtype)))[1]
    return matrix + jnp.diag(16 * jnp.finfo(A.dtype).eps * or_one(jnp.diagonal(matrix)))


def _best_length(shortfalls: Array, gains: Array) -> Array:
    """The step length that minimises the shortfalls, by Newton's method on their piecewise linear slope."""

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, length = carry
        left = shortfalls - length * gains
        slope, curvature = (jnp.sum(jnp.where(left > 0, gains * factor, 0)) for factor in (left, gains))
        return count + 1, length, length + slope / or_one(curvature)

    first = jnp.int32(0), jnp.zeros((), gains.dtype), jnp.ones((), gains.dtype)
    return while_loop(lambda c: (c[0] < 12) & (jnp.abs(c[2] - c[1]) > 1e-3 * jnp.abs(c[2])), improve, first)[2]
