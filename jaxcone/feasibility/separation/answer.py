"""What an oracle answers."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.core.numerics import or_one, unit
from jaxcone.core.pytrees import PyTree, record, scale, zero_unless


@record
class Separation:
    """An oracle's answer at a point x, for the cone F = {x : Ax in K}.

    Attributes:
        accepted: x is inside F (interior oracle), or no extreme ray of F* has a cosine below −t with x (deep oracle).
        direction: otherwise a unit vector of the dual cone F* that separates x. It is zero when x is accepted. A zero
            direction without acceptance means that F has no interior, or that the precision cannot decide.
        weights: an element of K with `Aᵀ weights = direction`, which proves that the direction is in F*. None where
            there is no matrix.
    """

    accepted: Array
    direction: Array
    weights: PyTree = None


def answer(accepted: Any, separated: Any, vector: Array, weights: PyTree = None) -> Separation:
    """The `Separation` by `vector = Aᵀ weights`, scaled to length 1, if `separated` and not `accepted`."""
    direction, length = unit(vector)
    found = (direction, scale(1 / or_one(length), weights))
    return Separation(jnp.asarray(accepted), *zero_unless(separated & ~jnp.asarray(accepted), found))


def deepest(x: Array, accepted: Array, directions: Array) -> Array:
    """Among a stack of answers, the index of the one that separates deepest, or else of one that does not accept."""
    cosines = jnp.where((directions != 0).any(-1), jnp.sum(directions * x[None], -1), jnp.finfo(x.dtype).max)
    return jnp.argmin(jnp.where(accepted, jnp.inf, cosines))


def combine(x: Array, answers: Sequence[Separation]) -> Separation:
    """The answer for the intersection of the cones. Its weights are a tuple, zero for all cones but one."""
    accepted, directions = (jnp.stack([getattr(one, name) for one in answers]) for name in ("accepted", "direction"))
    index = deepest(x, accepted, directions)
    weights = tuple(zero_unless(index == i, one.weights) for i, one in enumerate(answers))
    return Separation(accepted.all(), directions[index], weights)
