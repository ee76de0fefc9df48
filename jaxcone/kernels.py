"""Kernels for `separate`. Each is a pytree of its parameters, so `grad` and `vmap` reach them.

Any JAX function of two points that returns a scalar serves as a kernel too.
"""

from jaxcone.feasibility.kernels import RBF, Linear, Polynomial, Precomputed

__all__ = ["RBF", "Linear", "Polynomial", "Precomputed"]
