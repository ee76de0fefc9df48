"""Functions of the eigenvalues, on any product of cones."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.algebra import leafwise, read
from jaxcone.core.pytrees import PyTree


def spectral_map(cone: PyTree, x: PyTree, function: Callable[[Array], Array]) -> PyTree:
    """Apply an entrywise `function` to the eigenvalues of `x`. `Zero` leaves become 0."""
    return leafwise(lambda leaf, a: leaf.spectral_map(function, a), cone, x)


def exp(cone: PyTree, x: PyTree) -> PyTree:
    """The exponential, which lies inside the cone."""
    return spectral_map(cone, x, jnp.exp)


def log(cone: PyTree, x: PyTree) -> PyTree:
    """The logarithm of an element inside the cone."""
    return spectral_map(cone, x, jnp.log)


def sqrt(cone: PyTree, x: PyTree) -> PyTree:
    """The square root of an element of the cone."""
    return spectral_map(cone, x, jnp.sqrt)


def inverse(cone: PyTree, x: PyTree) -> PyTree:
    """The Jordan inverse of an element with no zero eigenvalue."""
    return spectral_map(cone, x, jnp.reciprocal)


def project(cone: PyTree, x: PyTree) -> PyTree:
    """The nearest point of the cone."""
    return spectral_map(cone, x, lambda values: jnp.maximum(values, 0))


def map_spectrum(cone: PyTree, x: PyTree, function: Callable[[Array], Array]) -> PyTree:
    """Replace the vector of all the product's eigenvalues by `function` of it. Not safe to differentiate."""
    layout, _, rows = read(cone, x)
    parts = {index: leaf.decompose(a) for index, (leaf, a) in enumerate(rows) if a.size and leaf.has_interior}
    if not parts:
        raise ValueError("cone: it has rank 0, so none of its elements has trace 1")
    mapped = function(jnp.concatenate([values.ravel() for values, _ in parts.values()]))
    out, offset = [jnp.zeros_like(a) for _, a in rows], 0
    for index, (values, frame) in parts.items():
        out[index] = rows[index][0].compose(mapped[offset : offset + values.size].reshape(values.shape), frame)
        offset += values.size
    return layout.join(out)


def softmax(cone: PyTree, x: PyTree) -> PyTree:
    """`exp(x)` over its trace, without overflow."""

    def normalized_exp(values: Array) -> Array:
        weights = jnp.exp(values - jnp.max(values))
        return weights / jnp.sum(weights)

    return map_spectrum(cone, x, normalized_exp)


def project_trace_one(cone: PyTree, x: PyTree) -> PyTree:
    """The nearest point of the cone with trace 1: on the orthant, of the simplex."""

    def onto_simplex(values: Array) -> Array:
        values = values - jnp.max(values)
        counts = jnp.arange(1, values.size + 1, dtype=values.dtype)
        return jnp.maximum(values - jnp.max((jnp.cumsum(-jnp.sort(-values)) - 1) / counts), 0)

    return map_spectrum(cone, x, onto_simplex)


def lowest_idempotent(cone: PyTree, x: PyTree) -> PyTree:
    """The primitive idempotent of the smallest eigenvalue: it minimises ⟨q, x⟩ over the cone's trace-one slice."""
    return map_spectrum(cone, x, lambda values: (jnp.arange(values.size) == jnp.argmin(values)).astype(values.dtype))
