"""Symmetric-cone multiplicative weights, as an online learner."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcone import cones
from jaxcone.cones.algebra import read
from jaxcone.core.pytrees import PyTree, add_scaled, scale, times


def learn(cone: PyTree, logits: PyTree, loss: PyTree, learning_rate: Any) -> tuple[PyTree, PyTree]:
    """One round of online linear optimization over the elements of the cone that have trace 1.

    The learner plays `exp(−η Σ losses)` over its trace. Start from zero logits, which stand for `identity / rank`.

    Args:
        cone: a cone, or any pytree of cones.
        logits: an element, the logarithm of the last play up to a multiple of the identity.
        loss: an element. A play `p` costs `inner(loss, p)`.
        learning_rate: η.

    Returns:
        The next logits and the next play. The largest eigenvalue of the logits is 0, so a loss that all plays share
        never piles up in them and rounds away their differences.
    """
    layout, _, rows = read(cone, logits, loss)
    logits = layout.join([old - times(learning_rate, new) for _, old, new in rows])
    lowest = jax.lax.stop_gradient(cones.min_eigenvalue(cone, scale(-1, logits)))
    logits = add_scaled(logits, lowest, cones.identity(cone, logits))
    return logits, cones.softmax(cone, logits)


def regret_bound(rank: int, rounds: Any, learning_rate: Any) -> Any:
    """Theorem 1: ηT + ln(rank)/η, for 0 < η ≤ 1 and losses with eigenvalues in [−1, 1].

    Over T rounds the learner loses at most this much more than the best fixed play, whose loss is the smallest
    eigenvalue of the sum of the losses.
    """
    return learning_rate * rounds + jnp.log(rank) / learning_rate
