"""The public functions on any product of cones: the Jordan algebra, spectral maps, membership and projection."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import Cone
from jaxcone.cones.structure import Layout
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.inputs import as_array, as_scalar, expect_shape, working_dtype
from jaxcone.core.pytrees import PyTree


def read(cone: PyTree, *elements: PyTree, symmetric: bool = True) -> tuple[Layout, Any, list[tuple[Any, ...]]]:
    """Check elements against a cone. Returns its layout, the real dtype, and `(cone, *symmetric parts)` by leaf."""
    layout: Layout[Any] = Layout.symmetric(cone) if symmetric else Layout.of(cone)
    dtype = working_dtype(elements)
    columns = [layout.arrays(name, element, dtype) for name, element in zip("xy", elements, strict=False)]
    rows = []
    for leaf, path, *arrays in zip(layout.fitted(columns[0], dtype), layout.paths, *columns, strict=True):
        expect_shape("y" + path, arrays[-1], arrays[0].shape, "that of x")
        common = max((array.dtype for array in arrays), key=lambda kind: kind.itemsize)  # Complex, if either is.
        rows.append((leaf, *(leaf.symmetrize(array.astype(common)) for array in arrays)))
    return layout, dtype, rows


def leafwise(operation: Callable[..., Array], cone: PyTree, *elements: PyTree, symmetric: bool = True) -> PyTree:
    """The element `operation(leaf cone, *arrays)`. Empty leaves pass through."""
    layout, _, rows = read(cone, *elements, symmetric=symmetric)
    return layout.join([operation(*row) if row[1].size else row[1] for row in rows])


def inner(cone: PyTree, x: PyTree, y: PyTree) -> Array:
    """The real dot product of the arrays. On cones with an interior it equals `trace(product(x, y))`."""
    _, dtype, rows = read(cone, x, y, symmetric=False)
    return sum((jnp.sum(jnp.real(jnp.conj(a) * b)) for _, a, b in rows), jnp.zeros((), dtype))


def product(cone: PyTree, x: PyTree, y: PyTree) -> PyTree:
    """The Jordan product x∘y: entrywise on the orthant, (XY + YX)/2 for matrices."""
    return leafwise(lambda leaf, a, b: leaf.product(a, b), cone, x, y)


def quadratic(cone: PyTree, x: PyTree, y: PyTree) -> PyTree:
    """The quadratic representation of `x` applied to `y`: 2x∘(x∘y) − (x∘x)∘y, which is XYX for matrices."""
    return leafwise(lambda leaf, a, b: leaf.quadratic(a, b), cone, x, y)


def identity(cone: PyTree, x: PyTree) -> PyTree:
    """The identity of the algebra, in the shapes and dtypes of `x`."""
    return leafwise(lambda leaf, a: leaf.identity(a), cone, x)


def rank(cone: PyTree, x: PyTree) -> int:
    """The number of eigenvalues of an element like `x`, as a Python integer. `Zero` has none."""
    return sum(math.prod(leaf.spectrum_shape(a.shape)) for leaf, a in read(cone, x)[2])


def trace(cone: PyTree, x: PyTree) -> Array:
    """The sum of the eigenvalues."""
    return inner(cone, identity(cone, x), x)


def _spectrum(leaf: SymmetricCone, x: Array, dtype: Any) -> Array:
    return leaf.eigenvalues(x) if x.size else jnp.zeros(leaf.spectrum_shape(x.shape), dtype)


def eigenvalues(cone: PyTree, x: PyTree) -> PyTree:
    """The eigenvalues of each leaf, ascending within a cone.

    Their shape is that of the array on `Nonnegative`, `(..., 2)` on `SecondOrder` and `(..., k)` on `PSD`. On `Zero`
    they are empty.
    """
    layout, dtype, rows = read(cone, x)
    return layout.join([_spectrum(leaf, a, dtype) for leaf, a in rows])


def min_eigenvalue(cone: PyTree, x: PyTree) -> Array:
    """The smallest eigenvalue over the whole product, and +inf if there is none."""
    _, dtype, rows = read(cone, x)
    lowest = [jnp.min(_spectrum(leaf, a, dtype), initial=jnp.inf) for leaf, a in rows]
    return functools.reduce(jnp.minimum, lowest) if lowest else jnp.full((), jnp.inf, dtype)


def _within(violation: Callable[[Cone, Array], Array], cone: PyTree, x: PyTree, tol: Any) -> Array:
    _, dtype, rows = read(cone, x, symmetric=False)
    tol = as_scalar("tol", tol, dtype)
    flags = [(jnp.max(violation(leaf, a)) <= tol) & leaf.is_valid() for leaf, a in rows if a.size]
    return functools.reduce(jnp.logical_and, flags, jnp.asarray(True))


def contains(cone: PyTree, x: PyTree, tol: Any = 0.0) -> Array:
    """Whether no eigenvalue is below `-tol` and no entry of a `Zero` leaf is further than `tol` from 0.

    On the exponential and power cones, whether moves of entries by `tol` lead into the cone.
    """
    return _within(lambda leaf, a: leaf.violation(a), cone, x, tol)


def contains_dual(cone: PyTree, y: PyTree, tol: Any = 0.0) -> Array:
    """Whether `y` is within `tol` of the dual cone. The dual of `Zero` is free, and symmetric cones are self-dual."""
    return _within(lambda leaf, a: leaf.dual_violation(a), cone, y, tol)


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
    """`x`, or NaN if a traced parameter of the cone is out of its range."""
    return x if cone.is_valid() is True else jnp.where(cone.is_valid(), x, jnp.nan)
