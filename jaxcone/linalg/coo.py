"""A sparse map in coordinate format, whose indices may be traced. It has products, and no pattern to analyse."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import only_if
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record, static


@record
class COO:
    """A map held as its entries. `rows` counts through all the axes but the last, and padding has the value 0."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, ...] = static()

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def _by_row(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.rows, math.prod(self.shape[:-1])).reshape(self.shape[:-1])

    def apply(self, x: Array) -> Array:
        return self._by_row(self.values * _take(x, self.columns).astype(self.dtype))

    def adjoint(self, y: Array) -> Array:
        terms = jnp.real(self.values * jnp.conj(_take(y, self.rows)))
        return jax.ops.segment_sum(terms, self.columns, self.shape[-1])

    def magnitude(self, x: Array) -> Array:
        return self._by_row(jnp.abs(self.values) * jnp.abs(_take(x, self.columns)))

    def entrywise(self, function: Callable[[Array], Array]) -> "COO":
        return dataclasses.replace(self, values=function(self.values))

    def row_maxima(self, weights: Array) -> Array:
        terms, zeros = jnp.abs(self.values) * _take(weights, self.columns), jnp.zeros(self.shape[:-1], weights.dtype)
        return zeros.ravel().at[self.rows].max(terms).reshape(zeros.shape)

    def column_maxima(self, weights: Array) -> Array:
        terms = jnp.abs(self.values) * _take(weights, self.rows)
        return jnp.zeros(self.shape[-1], weights.dtype).at[self.columns].max(terms)

    def diagonal(self) -> Array:
        return self._by_row(jnp.where(self.rows == self.columns, self.values, 0))

    def divided(self, divisors: Array, keep: Array) -> "COO":
        values = self.values / _take(divisors, self.rows).astype(self.dtype)
        return dataclasses.replace(self, values=jnp.where(_take(keep, self.rows), values, 0))

    def row_norms(self) -> Array:
        sizes = jnp.abs(self._merged())
        unit = or_one(jax.ops.segment_max(sizes, self.rows, math.prod(self.shape[:-1]))).reshape(self.shape[:-1])
        return unit * jnp.sqrt(self._by_row((sizes / _take(unit, self.rows)) ** 2))

    def _merged(self) -> Array:
        """The values, with the repeats of an entry summed into one of them. Only unordered entries are sorted."""
        rows, columns, count = self.rows, self.columns, self.values.size

        def merge(values: Array) -> Array:
            row, column, order = lax.sort((rows, columns, jnp.arange(count, dtype=jnp.int32)), num_keys=2)
            is_new = jnp.append(jnp.ones(1, bool), (row[1:] != row[:-1]) | (column[1:] != column[:-1]))
            first = lax.cummax(jnp.where(is_new, jnp.arange(count, dtype=jnp.int32), 0))
            return jax.ops.segment_sum(values[order], order[first], count)

        ascending = (rows[1:] > rows[:-1]) | ((rows[1:] == rows[:-1]) & (columns[1:] > columns[:-1]))
        return only_if(~ascending.all(), merge, self.values) if count > 1 else self.values


def _take(array: Array, index: Array) -> Array:
    return jnp.ravel(array).at[index].get(mode="promise_in_bounds")
