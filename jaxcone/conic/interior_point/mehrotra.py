"""The two rules of Mehrotra's predictor and corrector, for any program that is stepped by them."""

import jax.numpy as jnp
from jax import Array


def longest_step(inverse_step: Array, fraction: Array | float = 1.0) -> Array:
    """The step, at most 1, that goes `fraction` of the way to a boundary at a step of 1/`inverse_step`."""
    return fraction / jnp.maximum(fraction, inverse_step)


def centering_share(shortfall: Array, crossed: Array, products: Array) -> Array:
    """σ, the cube of the share of `products` that the predictor's step, of length 1 − `shortfall`, would leave.

    `crossed` is the product of the predictor's primal and dual changes.
    """
    return jnp.clip(shortfall + (1 - shortfall) ** 2 * crossed / products, shortfall, 1) ** 3
