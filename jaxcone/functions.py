"""Convex and concave functions that JAX lacks, or hides behind a factorisation. They have CVXPY's definitions.

Each is an ordinary differentiable JAX function, which `minimize` also knows how to write with cones. A function of
matrices acts on the last two axes, and one that needs a symmetric or Hermitian matrix reads that part of it.
"""

from jaxcone.modelling.convex.matrix_functions import (
    log_det,
    matrix_frac,
    max_eigenvalue,
    min_eigenvalue,
    nuclear_norm,
    spectral_norm,
)
from jaxcone.modelling.convex.vector_functions import (
    cvar,
    geo_mean,
    huber,
    inv_pos,
    quad_form,
    quad_over_lin,
    sum_largest,
)

__all__ = [
    "cvar",
    "geo_mean",
    "huber",
    "inv_pos",
    "log_det",
    "matrix_frac",
    "max_eigenvalue",
    "min_eigenvalue",
    "nuclear_norm",
    "quad_form",
    "quad_over_lin",
    "spectral_norm",
    "sum_largest",
]
