"""Gradient transformations for optax that respect a cone."""

from jaxcone.interop.optax.exponentiated import multiplicative_weights
from jaxcone.interop.optax.projection import keep_in_cone

__all__ = ["keep_in_cone", "multiplicative_weights"]
