"""Sums of products at fixed indices: the one kernel behind sparse products, assembly and elimination.

XLA scatters one entry at a time, and fuses nothing into a scatter. So each sum gathers its own terms instead. Sums of
about as many terms share a rectangular table, and a few such tables cover any pattern with little padding. Native
code scatters as fast as it gathers, so there the terms are simply added where they belong.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.choice import serial

_TABLE_COST = 200
"""One more table costs as much as this many terms, to start its kernel and to compile it."""


def take(vector: Array, index: np.ndarray | Array) -> Array:
    """`vector[index]` for a table of integers, with no check of bounds for the compiler to fold."""
    if not index.size or not vector.size:
        return jnp.zeros(index.shape, vector.dtype)
    numbers = lax.GatherDimensionNumbers(offset_dims=(), collapsed_slice_dims=(0,), start_index_map=(0,))
    return lax.gather(vector, index.reshape(-1, 1), numbers, (1,), mode="promise_in_bounds").reshape(index.shape)


def add_at(vector: Array, index: np.ndarray, terms: Array, combine: Callable[..., Array] = lax.scatter_add) -> Array:
    """`vector` with each term added at its index, one after another."""
    if not index.size:
        return vector
    numbers = lax.ScatterDimensionNumbers((), inserted_window_dims=(0,), scatter_dims_to_operand_dims=(0,))
    return combine(vector, index.astype(np.int32)[:, None], terms, numbers, mode="promise_in_bounds")


def take_rows(matrix: Array, index: np.ndarray | Array) -> Array:
    """`matrix[index]` for a table of int32, with no check of bounds."""
    return matrix.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def summed_rows(rows: Array, targets: np.ndarray, count: int) -> Array:
    """`count` rows, each the sum of the `rows` that have it as their target."""
    zeros = jnp.zeros((count, rows.shape[1]), rows.dtype)
    return zeros.at[targets.astype(np.int32)].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


class Lookup(NamedTuple):
    """A table of places in a vector, of which only those that are `used` count. `used` is None if all do."""

    places: np.ndarray
    used: np.ndarray | None

    @classmethod
    def of(cls, index: np.ndarray) -> "Lookup":
        """The lookup of a table that has −1 for what is absent."""
        return cls(np.maximum(index, 0).astype(np.int32), None if index.min(initial=0) >= 0 else index >= 0)

    def masked(self, table: Array) -> Array:
        """`table`, with zeros where this one is not used."""
        return table if self.used is None else lax.select(self.used, table, jnp.zeros_like(table))

    def __call__(self, vector: Array) -> Array:
        return self.masked(take(vector, self.places))


def ranges(counts: np.ndarray) -> np.ndarray:
    """0, 1, …, count − 1 for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _widths(counts: np.ndarray) -> np.ndarray:
    """The widths of the tables that hold sums of these lengths at the least cost."""
    lengths, sums = np.unique(counts, return_counts=True)
    before, table = np.concatenate([[0], np.cumsum(sums)]), _TABLE_COST + counts.sum() / 16
    cost, previous = np.zeros(len(lengths) + 1), np.zeros(len(lengths) + 1, int)
    for end, length in enumerate(lengths, 1):
        options = cost[:end] + length * (before[end] - before[:end]) + table * (length > 0)
        previous[end], cost[end] = options.argmin(), options.min()
    ends = [len(lengths)]
    while previous[ends[-1]]:
        ends.append(previous[ends[-1]])
    return lengths[np.array(ends[::-1]) - 1] if len(lengths) else np.zeros(1, int)


class Terms:
    """Term k is the product of `operands[j][sources[j][k]]` over j, and belongs to sum `targets[k]` of `size`."""

    def __init__(self, size: int, targets: np.ndarray, *sources: np.ndarray) -> None:
        self._order, self._counts = np.argsort(targets, kind="stable"), np.bincount(targets, minlength=size)
        self._targets, self._sources = targets, sources

    def sum(self, *operands: Array) -> Array:
        """The sums."""
        return self._scatter(operands, lax.scatter_add) if serial.value else self._gather(operands, jnp.sum)

    def largest(self, *operands: Array) -> Array:
        """The largest term in place of each sum, for terms that are not negative."""
        return self._scatter(operands, lax.scatter_max) if serial.value else self._gather(operands, jnp.max)

    @functools.cached_property
    def _interleaved(self) -> list[np.ndarray]:
        """The targets and sources by their depth in their sums, so that neighbours seldom wait for each other."""
        order = self._order[np.argsort(ranges(self._counts), kind="stable")]
        return [index[order].astype(np.int32) for index in (self._targets, *self._sources)]

    def _scatter(self, operands: Sequence[Array], combine: Callable[..., Array]) -> Array:
        targets, *sources = self._interleaved
        terms = functools.reduce(operator.mul, map(take, operands, sources))
        return add_at(jnp.zeros(len(self._counts), terms.dtype), targets, terms, combine)

    @functools.cached_property
    def tables(self) -> tuple[list[tuple[Lookup, list[np.ndarray]]], np.ndarray]:
        """Tables with a sum down each column, each with its sources, and the column of each sum among all."""
        counts, widths, tables = self._counts, _widths(self._counts), []
        number, first = np.searchsorted(widths, counts), np.cumsum(counts) - counts
        for index, width in enumerate(widths):
            sums, depth = np.flatnonzero(number == index), np.arange(width)[:, None]
            terms = Lookup.of(np.where(depth < counts[sums], first[sums] + depth, -1))
            tables.append((terms, [source[self._order[terms.places]].astype(np.int32) for source in self._sources]))
        return tables, np.argsort(np.argsort(number, kind="stable")).astype(np.int32)

    def _gather(self, operands: Sequence[Array], reduce: Callable[..., Array]) -> Array:
        tables, columns = self.tables
        terms = (used.masked(functools.reduce(operator.mul, map(take, operands, sources))) for used, sources in tables)
        return in_order([reduce(table, 0, initial=0) for table in terms], columns)


def in_order(sums: Sequence[Array], places: Any) -> Array:
    """The sums of some tables as one vector, given where each lies among them all. One table is in order already."""
    return sums[0] if len(sums) == 1 else take(jnp.concatenate(sums), places)


def sums_of_products(size: int, targets: np.ndarray, *factors: tuple[Any, np.ndarray]) -> Any:
    """The sums of `Terms` that are used once, from pairs of a vector and its sources. NumPy vectors stay in NumPy."""
    vectors, sources = zip(*factors, strict=True)
    dtype = np.result_type(*(vector.dtype for vector in vectors))
    if any(isinstance(vector, Array) for vector in vectors):
        return Terms(size, targets, *sources).sum(*(jnp.asarray(vector).astype(dtype) for vector in vectors))
    sums = np.zeros(size, dtype)
    np.add.at(sums, targets, functools.reduce(operator.mul, (vector[index] for vector, index in factors)))
    return sums


def runs(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every entry of each of these `rows` of a compressed matrix: which of them it belongs to, and its place."""
    counts = np.diff(starts)[rows]
    owner = np.repeat(np.arange(len(rows)), counts)
    return owner, starts[rows][owner] + ranges(counts)
