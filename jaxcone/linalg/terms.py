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
from jaxcone.backend.hints import stored

_TABLE_COST = 200
"""One more table costs as much as this many terms, to start its kernel and to compile it."""


def take(vector: Array, index: np.ndarray | Array) -> Array:
    """`vector[index]` for a table of int32, with no check of bounds for the compiler to fold."""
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


class Lookup(NamedTuple):
    """A table of places in a vector, of which only those that are `used` count. `used` is None if all do."""

    places: np.ndarray
    used: np.ndarray | None

    @classmethod
    def of(cls, index: np.ndarray) -> "Lookup":
        """From a table that has −1 for what is absent."""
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
    """Term k is the product of `operands[j][sources[j][k]]` over j, and belongs to sum `targets[k]` of `size`.

    Attributes:
        members: the sums of each table.
        position: where each sum stands among all of those.
    """

    def __init__(self, size: int, targets: np.ndarray, *sources: np.ndarray) -> None:
        counts = np.bincount(targets, minlength=size)
        widths = _widths(counts)
        table = np.searchsorted(widths, counts)
        if np.all(np.diff(table) <= 0):
            widths, table = widths[::-1], len(widths) - 1 - table
        members = np.argsort(table, kind="stable")
        self.position = np.argsort(members).astype(np.int32)
        self._is_ordered = bool(np.all(np.diff(table) >= 0))
        self.members = [np.flatnonzero(table == number) for number in range(len(widths))]
        order, first = np.argsort(targets, kind="stable"), np.cumsum(counts) - counts
        # Taken by their depth in their sums, neighbouring terms seldom wait for each other.
        in_turn = order[np.argsort(ranges(counts), kind="stable")]
        self._size, self._in_turn = size, [index[in_turn].astype(np.int32) for index in (targets, *sources)]
        self._tables: list[tuple[int, Lookup, list[np.ndarray]]] = []
        for own, width in zip(self.members, widths, strict=True):
            depth = np.arange(width)[:, None]
            terms = Lookup.of(np.where(depth < counts[own], first[own] + depth, -1))
            self._tables.append((len(own), terms, [source[order[terms.places]].astype(np.int32) for source in sources]))

    def parts(self, *operands: Array, maximum: bool = False) -> list[Array]:
        """The sums of each table."""
        parts = []
        for size, terms, indices in self._tables:
            if not terms.places.size:
                parts.append(jnp.zeros(size, operands[0].dtype))
                continue
            products = terms.masked(functools.reduce(operator.mul, map(take, operands, indices)))
            parts.append(products[0] if len(products) == 1 else (jnp.max if maximum else jnp.sum)(products, 0))
        return parts

    def tables(self) -> list[tuple[Lookup, list[np.ndarray]]]:
        """Which places of each table hold a term, and the sources there. A column is a sum."""
        return [table[1:] for table in self._tables]

    @property
    def order(self) -> np.ndarray | None:
        """`position`, unless that changes nothing."""
        return None if self._is_ordered else self.position

    def _ordered(self, parts: list[Array]) -> Array:
        values = jnp.concatenate(parts)
        return values if self._is_ordered else take(stored(values), self.position)

    def _scattered(self, operands: Sequence[Array], combine: Callable[..., Array]) -> Array:
        targets, *sources = self._in_turn
        terms = functools.reduce(operator.mul, map(take, operands, sources))
        return add_at(jnp.zeros(self._size, terms.dtype), targets, terms, combine)

    def sum(self, *operands: Array) -> Array:
        """The sums."""
        if serial.value:
            return self._scattered(operands, lax.scatter_add)
        return self._ordered(self.parts(*operands))

    def largest(self, *operands: Array) -> Array:
        """The largest term in place of each sum, for terms that are not negative."""
        if serial.value:
            return self._scattered(operands, lax.scatter_max)
        return self._ordered(self.parts(*operands, maximum=True))


def sums_of_products(size: int, targets: np.ndarray, *factors: tuple[Any, np.ndarray]) -> Any:
    """`Terms` for one use, of pairs of a vector and its sources. It stays in NumPy if every vector is there."""
    vectors, sources = zip(*factors, strict=True)
    dtype = np.result_type(*(vector.dtype for vector in vectors))
    if any(isinstance(vector, Array) for vector in vectors):
        return Terms(size, targets, *sources).sum(*(jnp.asarray(vector).astype(dtype) for vector in vectors))
    sums = np.zeros(size, dtype)
    np.add.at(sums, targets, functools.reduce(operator.mul, (vector[own] for vector, own in factors)))
    return sums


def runs(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every entry of each of these `rows` of a compressed matrix: which of them it belongs to, and its place."""
    counts = np.diff(starts)[rows]
    owner = np.repeat(np.arange(len(rows)), counts)
    return owner, starts[rows][owner] + ranges(counts)
