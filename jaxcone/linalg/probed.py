"""A `LinearMap` with estimates of the sizes of its entries, which scaling and tolerances need."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record
from jaxcone.linalg.function import LinearMap
from jaxcone.linalg.krylov import probe

_PROBES = 32
_MEAN_SQUARE = 7 / 12
"""The mean square of the entries of a probe."""


class Magnitudes(NamedTuple):
    """A stand-in for a matrix of absolute values, from the norms of its rows and columns."""

    rows: Array
    columns: Array

    def apply(self, x: Array) -> Array:
        return self.rows * _typical(x, self.columns)

    def adjoint(self, y: Array) -> Array:
        return self.columns * _typical(y, self.rows)

    def entrywise(self, function: Callable[[Array], Array]) -> "Magnitudes":
        return Magnitudes(function(self.rows), function(self.columns))


def _typical(vector: Array, weights: Array) -> Array:
    return jnp.linalg.norm(jnp.ravel(weights * jnp.abs(vector))) / or_one(jnp.linalg.norm(weights.ravel()))


@record
class Probed:
    """A map whose products are exact, and whose entries are known only as `Magnitudes`."""

    function: LinearMap
    sizes: Magnitudes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape

    @property
    def dtype(self) -> Any:
        return self.function.dtype

    @classmethod
    def of(cls, function: LinearMap) -> "Probed":
        """`function`, with sizes that are estimated from a few products with random vectors."""
        return cls(function, _measured(lax.stop_gradient(function)))

    def apply(self, x: Array) -> Array:
        return self.function.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.function.adjoint(y.astype(self.dtype))

    def entrywise(self, function: Callable[[Array], Array]) -> Magnitudes:
        return self.sizes.entrywise(function)

    def row_maxima(self, weights: Array) -> Array:
        return self.sizes.apply(weights)

    def column_maxima(self, weights: Array) -> Array:
        return self.sizes.adjoint(weights)

    def diagonal(self) -> Array:
        """The norm of each row stands in for it."""
        return self.sizes.rows


def _measured(function: LinearMap) -> Magnitudes:
    *shape, n = function.shape
    dtype = jnp.finfo(function.dtype).dtype
    rows = jnp.zeros(shape, dtype)

    def add(carry: tuple[Array, Magnitudes]) -> tuple[Array, Magnitudes]:
        seed, sums = carry
        y = probe(rows.size, seed + _PROBES, dtype).reshape(shape).astype(function.dtype)
        images = function.apply(probe(n, seed, dtype)), function.adjoint(y)
        return seed + 1, jax.tree.map(lambda old, new: jnp.hypot(old, jnp.abs(new)), sums, Magnitudes(*images))

    def evened(sums: Array) -> Array:
        """Norms near the mean become the mean, since there the differences are mostly noise."""
        mean = _typical(sums, (sums > 0).astype(dtype))
        return jnp.where((sums < 2 * mean) & (2 * sums > mean), mean, sums) / (_PROBES * _MEAN_SQUARE) ** 0.5

    _, sums = while_loop(lambda carry: carry[0] < _PROBES, add, (jnp.int32(0), Magnitudes(rows, jnp.zeros(n, dtype))))
    return Magnitudes(evened(sums.rows) if function.norms is None else function.norms, evened(sums.columns))
