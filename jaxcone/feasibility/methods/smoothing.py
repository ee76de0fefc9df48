"""The recurrence of the smooth perceptron, which is Nesterov's excessive-gap scheme.

For weights p_μ(x), the smoothed worst rows at x, it starts from p₀ = p_μ₀(x₀) and takes the steps

    θ = 2/(k + 3),   x ← (1 − θ)(x + θAᵀp) + θ²Aᵀp_μ(x),   μ ← (1 − θ)μ,   p ← (1 − θ)p + θp_μ(x).

A method chooses the smoothing: it calls `extrapolated`, computes p_μ(x), and hands that to `averaged`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.core.pytrees import PyTree, add_scaled, scale


def blend(theta: Array, old: PyTree, new: PyTree) -> PyTree:
    """The pytree (1 − θ)·old + θ·new."""
    return add_scaled(scale(1 - theta, old), theta, new)


class Smoothing(NamedTuple):
    """The k-th iterate: x, the rows Aᵀp and Aᵀp_μ(x), and p and p_μ(x) themselves, or None where they are not kept."""

    x: PyTree
    mean_row: PyTree
    latest_row: PyTree
    mean: PyTree
    latest: PyTree
    first_mu: Array
    k: Array

    @classmethod
    def start(cls, x: PyTree, mu: Array, weights: PyTree = None) -> "Smoothing":
        """The iterate at k = −1, where θ = 1, so that its step stays at x₀ = `x` and gives p₀."""
        return cls(x, x, x, weights, weights, mu, jnp.int32(-1))

    @property
    def mu(self) -> Array:
        k = self.k.astype(self.first_mu.dtype)
        return 2 * self.first_mu / ((k + 1) * (k + 2))

    def extrapolated(self) -> "Smoothing":
        """The first half of a step, which moves x and μ."""
        theta = 2 / (self.k.astype(self.first_mu.dtype) + 3)
        return self._replace(x=blend(theta, self.x, blend(theta, self.mean_row, self.latest_row)), k=self.k + 1)

    def averaged(self, row: PyTree, weights: PyTree = None) -> "Smoothing":
        """The second half of a step, which moves p towards `weights` = p_μ(x), whose product with Aᵀ is `row`."""
        theta = 2 / (self.k.astype(self.first_mu.dtype) + 2)
        mean_row, mean = blend(theta, (self.mean_row, self.mean), (row, weights))
        return self._replace(mean_row=mean_row, latest_row=row, mean=mean, latest=weights)
