"""Gradient transformations for optax that respect a cone."""

from jaxcone.interop.optax.projection import keep_in_cone

__all__ = ["keep_in_cone"]
