"""How a solve ended."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The outcome of one instance. No status is 0, the value that JAX fills in for an integer's tangent."""

    SOLVED = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    INACCURATE = 4
    MAX_STEPS = 5
    INVALID_INPUT = 6


RUNNING = 0
"""What a method's `done` returns to ask for another step. No result has this status."""


def first_status(*cases: tuple[Any, Any], default: Any = RUNNING) -> Array:
    """The status of the first `(condition, status)` whose condition holds, as an int32 array."""
    status = jnp.asarray(default, jnp.int32)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status


def has_status(status: Any, *among: Status) -> Array:
    """Whether `status` is one of `among`, entry by entry."""
    found = status == int(among[0])
    for other in among[1:]:
        found |= status == int(other)
    return found


def has_derivative(status: Array) -> Array:
    """Whether a result with this status carries a derivative."""
    return has_status(status, Status.SOLVED, Status.INACCURATE)


def earned_status(valid: Array, claim: Array, *proofs: tuple[Any, Status]) -> Array:
    """The status of the first `(condition, status)` that a check proved. A method's `claim` only names a failure."""
    return first_status(
        (~valid, Status.INVALID_INPUT),
        *proofs,
        (has_status(claim, Status.MAX_STEPS), Status.MAX_STEPS),
        default=Status.INACCURATE,
    )
