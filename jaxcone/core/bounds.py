"""Two proven bounds on an optimal value."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import PyTree, record, where


@record
class Bounds:
    """Two proven bounds on the optimal value, each with its proof.

    Attributes:
        upper: the objective of `point`, which is feasible.
        lower: the objective of the primal solution that `weights` stands for.
    """

    upper: Array
    point: PyTree
    lower: Array
    weights: PyTree

    def tighten(self, other: "Bounds") -> "Bounds":
        """The better of each side. A NaN never wins."""
        upper, point = where(other.upper < self.upper, (other.upper, other.point), (self.upper, self.point))
        lower, weights = where(other.lower > self.lower, (other.lower, other.weights), (self.lower, self.weights))
        return Bounds(upper, point, lower, weights)


def relative_gap(lower: Array, upper: Array) -> Array:
    """The distance between two bounds over the larger of their sizes: 0 if they meet, and 1 if one is infinite."""
    size = jnp.maximum(jnp.abs(lower), jnp.abs(upper))
    return jnp.where(jnp.isinf(size), 1, (upper - lower) / or_one(size))


def scale_history(history: dict[str, Array] | None, unit: Array | int, *, negate: bool = False) -> Any:
    """A history of bounds, times `unit`. With `negate` it is that of the negated objective, whose bounds swap."""
    if history is None:
        return None
    if negate:
        history, unit = {**history, "lower": history["upper"], "upper": history["lower"]}, -unit
    return {key: column if key == "step" else unit * column for key, column in history.items()}
