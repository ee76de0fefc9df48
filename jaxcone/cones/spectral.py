"""Functions of the eigenvalues, on any product of cones."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.algebra import leafwise
from jaxcone.cones.interface import Cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.inputs import as_array, expect_shape
from jaxcone.core.pytrees import PyTree


def spectral_map(cone: PyTree, x: PyTree, function: Callable[[Array], Array]) -> PyTree:
    """Apply an entrywise `function` to the eigenvalues of `x`. `Zero` leaves become 0.

    `function` is a real JAX function. Derivatives also reach the values that it closes over.
    """
    if not callable(function):
        raise TypeError(f"function: got {type(function).__name__}, expected a function of the eigenvalues")

    def checked(values: Array) -> Array:
        mapped = as_array("function's result", function(values))
        expect_shape("function's result", mapped, values.shape, "that of the eigenvalues")
        return mapped.astype(values.dtype)

    return leafwise(lambda leaf, a: leaf.spectral_map(checked, a), cone, x)


def exp(cone: PyTree, x: PyTree) -> PyTree:
    """The exponential, which lies inside the cone."""
    return spectral_map(cone, x, jnp.exp)


def log(cone: PyTree, x: PyTree) -> PyTree:
    """The logarithm of an element inside the cone."""
    return spectral_map(cone, x, jnp.log)


def sqrt(cone: PyTree, x: PyTree) -> PyTree:
    """The square root of an element of the cone. An eigenvalue that only rounding made negative counts as 0."""

    def root(leaf: SymmetricCone, values: Array) -> Array:
        return jnp.sqrt(jnp.where((values < 0) & (values >= -leaf.resolution(values)), 0, values))

    return leafwise(lambda leaf, a: leaf.spectral_map(lambda values: root(leaf, values), a), cone, x)


def inverse(cone: PyTree, x: PyTree) -> PyTree:
    """The Jordan inverse of an element with no zero eigenvalue."""
    return spectral_map(cone, x, jnp.reciprocal)


def project(cone: PyTree, x: PyTree) -> PyTree:
    """The nearest point of the cone."""
    return leafwise(lambda leaf, a: _if_valid(leaf, leaf.project(a)), cone, x, symmetric=False)


def project_dual(cone: PyTree, y: PyTree) -> PyTree:
    """The nearest point of the dual cone. By Moreau's theorem, x is `project(cone, x) - project_dual(cone, -x)`."""
    return leafwise(lambda leaf, a: _if_valid(leaf, leaf.project_dual(a)), cone, y, symmetric=False)


def _if_valid(cone: Cone, x: Array) -> Array:
    """NaN for a traced parameter of the cone that is not allowed."""
    return x if cone.is_valid() is True else jnp.where(cone.is_valid(), x, jnp.nan)
