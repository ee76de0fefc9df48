"""Maps onto the trace-one slice of a product of cones, which couple the eigenvalues of all its leaves."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxcone.backend.graft import graft
from jaxcone.backend.loops import while_loop
from jaxcone.cones.algebra import read
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.pytrees import PyTree, times


class _Part(NamedTuple):
    """A leaf that has eigenvalues. They and the frame carry no derivative."""

    cone: SymmetricCone
    x: Array
    eigenvalues: Array
    frame: Any


def _decompose(cone: PyTree, x: PyTree) -> tuple[list[_Part], Callable[[Iterable[Array]], PyTree]]:
    """The leaves that have eigenvalues, and a function that makes an element of new arrays for them."""
    layout, _, rows = read(cone, x)
    kept = [index for index, (leaf, a) in enumerate(rows) if a.size and leaf.has_interior]
    if not kept:
        raise ValueError("cone: it has rank 0, so none of its elements has trace 1")

    def join(arrays: Iterable[Array]) -> PyTree:
        new = dict(zip(kept, arrays, strict=True))
        return layout.join([new[index] if index in new else jnp.zeros_like(a) for index, (_, a) in enumerate(rows)])

    return [_Part(leaf, a, *leaf.decompose(lax.stop_gradient(a))) for leaf, a in (rows[i] for i in kept)], join


def _total(arrays: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.sum, arrays))


def _top(parts: list[_Part]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(part.eigenvalues) for part in parts))


def _trace(parts: list[_Part], arrays: list[Array]) -> Array:
    return _total(jnp.real(part.cone.identity(a) * a) for part, a in zip(parts, arrays, strict=True))


def _expand(parts: list[_Part], function: Callable[[Array], Array]) -> list[Array]:
    return [part.cone.expand(Partial(function), part.x, part.eigenvalues, part.frame) for part in parts]


def _compose(
    parts: list[_Part], spectra: list[Array], surrogate: Callable[..., list[Array]], *rest: Any
) -> list[Array]:
    """The leaves with new eigenvalues, and the derivatives of `surrogate(parts, *rest)`."""
    out = [part.cone.compose(values, part.frame) for part, values in zip(parts, spectra, strict=True)]
    return graft(out, surrogate, parts, *rest, orders=None if all(part.frame is None for part in parts) else 2)


def softmax(cone: PyTree, x: PyTree) -> PyTree:
    """`exp(x)` over its trace, without overflow. An entry of −inf on `Nonnegative` gets weight 0."""

    def surrogate(parts: list[_Part], top: Array) -> list[Array]:
        powers = _expand(parts, lambda values: jnp.exp(values - top))
        factor = 1 / _trace(parts, powers)
        return [times(factor, power) for power in powers]

    parts, join = _decompose(cone, x)
    top = _top(parts)
    weights = [jnp.exp(part.eigenvalues - top) for part in parts]
    total = _total(weights)
    return join(_compose(parts, [weight / total for weight in weights], surrogate, top))


def simplex_level(spectra: list[Array], guess: Array) -> Array:
    """The t with Σ max(λ − t, 0) = 1, for eigenvalues whose largest is 0.

    Newton's method on that convex, piecewise linear equation ends exactly, from any `guess`, and needs no sort. From
    a good one it takes two or three passes.
    """

    def newton(level: Array) -> Array:
        return (_total(jnp.where(values > level, values, 0) for values in spectra) - 1) / _count_above(spectra, level)

    first = jnp.maximum(newton(guess), -1)
    return while_loop(lambda pair: pair[1] > pair[0], lambda pair: (pair[1], newton(pair[1])), (first - 1, first))[0]


def _count_above(spectra: list[Array], level: Array) -> Array:
    return _total((values > level).astype(level.dtype) for values in spectra)


@jax.jit
def _simplex_threshold(spectra: list[Array]) -> tuple[Array, Array]:
    """The level as a sum of two floats: its rounding error enters the trace once for each eigenvalue above it."""
    level = simplex_level(spectra, jnp.full((), -1, spectra[0].dtype))
    return level, (_total(jnp.maximum(values - level, 0) for values in spectra) - 1) / _count_above(spectra, level)


def project_trace_one(cone: PyTree, x: PyTree) -> PyTree:
    """The nearest point of the cone with trace 1: on the orthant, of the simplex."""

    def clip(values: Array, top: Array, level: Array, correction: Array) -> Array:
        excess = values - top - level
        return jnp.where(excess <= jnp.maximum(correction, 0), 0, excess - correction)

    def surrogate(parts: list[_Part], *threshold: Array) -> list[Array]:
        # The threshold moves by the mean change of the eigenvalues above it.
        count = _total((clip(part.eigenvalues, *threshold) > 0).astype(part.eigenvalues.dtype) for part in parts)
        mean = _trace(parts, _expand(parts, lambda values: clip(values, *threshold))) / count
        shift = mean - lax.stop_gradient(mean)
        shifted = [part._replace(x=part.x - times(shift, part.cone.identity(part.x))) for part in parts]
        return _expand(shifted, lambda values: clip(values, *threshold))

    parts, join = _decompose(cone, x)
    top = _top(parts)
    threshold = (top, *_simplex_threshold([part.eigenvalues - top for part in parts]))
    return join(_compose(parts, [clip(part.eigenvalues, *threshold) for part in parts], surrogate, *threshold))


def lowest_idempotent(cone: PyTree, x: PyTree) -> PyTree:
    """The primitive idempotent of the smallest eigenvalue: it minimises ⟨q, x⟩ over the cone's trace-one slice."""
    parts, join = _decompose(cone, x)
    values, unravel = ravel_pytree([part.eigenvalues for part in parts])
    spectra = unravel((jnp.arange(values.size) == jnp.argmin(values)).astype(values.dtype))
    return join(part.cone.compose(spectrum, part.frame) for part, spectrum in zip(parts, spectra, strict=True))
