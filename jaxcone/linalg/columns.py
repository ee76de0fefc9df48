"""The LDLᵀ factorisation of a sparse quasi-definite matrix, one entry at a time.

It is the up-looking method of Davis, "Algorithm 849: A concise sparse Cholesky factorization package". The traced code
is the same few loops for every pattern, and its tables grow with the entries of L. That suits native code. XLA would
start a kernel for each entry, so it gets the factorisation by levels in `levels.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.core.numerics import entry_at
from jaxcone.linalg.ldl import MARGIN, Entries, Factorization, safe_pivots
from jaxcone.linalg.orderings import Graph

T = TypeVar("T")


class Fill(NamedTuple):
    """An order of elimination, and the entries of L below its diagonal, column by column, in that order's numbers."""

    order: np.ndarray
    rows: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, graph: Graph, order: np.ndarray, most_products: float) -> "Fill | None":
        """The fill of `order`, or None if it takes over `most_products`. A column inherits its children's rows."""
        permuted = graph[order][:, order]
        indices, ends = permuted.indices.tolist(), permuted.indptr.tolist()
        inherited: dict[int, set[int]] = {}
        rows, starts, products = list[int](), [0], 0.0
        for column in range(len(order)):
            below = inherited.pop(column, set())
            below.update(row for row in indices[ends[column] : ends[column + 1]] if row > column)
            filled = sorted(below)
            rows += filled
            starts.append(len(rows))
            if (products := products + len(filled) ** 2 / 2) > most_products:
                return None
            if len(filled) > 1:
                inherited.setdefault(filled[0], set()).update(filled[1:])
        return cls(order, np.array(rows, np.int32), np.array(starts, np.int32))

    @property
    def cost(self) -> float:
        """The cost of one factorisation and three solves, in products."""
        counts = np.diff(self.starts).astype(float)
        return float(np.sum(counts * (counts + 1) / 2 + 8 * counts + 12))


def _with(vector: Array, index: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(vector, entry, index, 0, allow_negative_indices=False)


def _for(start: Any, stop: Any, body: Callable[[Array, T], T], first: T) -> T:
    carry = jnp.asarray(start, jnp.int32), first
    return while_loop(lambda now: now[0] < stop, lambda now: (now[0] + 1, body(*now)), carry)[1]


class ByColumns(Factorization):
    """The factorisation in the order of a `Fill`. One vector holds the entries of L, and then the inverse pivots."""

    def __init__(self, fill: Fill, signs: np.ndarray, entries: Entries, nodes: Sequence[np.ndarray]) -> None:
        self._rows, self._starts, self._signs = fill.rows, fill.starts, signs[fill.order]
        self._columns = np.repeat(np.arange(len(signs), dtype=np.int32), np.diff(fill.starts))
        self._by_rows = np.argsort(fill.rows, kind="stable").astype(np.int32)
        self._row_starts = np.searchsorted(fill.rows[self._by_rows], np.arange(len(signs) + 1)).astype(np.int32)
        super().__init__(fill.order, len(fill.rows) + len(signs), entries, nodes)

    def _place(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        size = len(self._signs)
        below = np.searchsorted(self._columns.astype(np.int64) * size + self._rows, first * size + second)
        return np.where(first == second, len(self._rows) + first, below)

    def _eliminate(self, matrix: Array, floor: Array | None) -> Array:
        size, count, dtype = len(self._signs), len(self._rows), matrix.dtype

        def eliminate(entry: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            """One step of the triangular solve that gives a row of L. `pending` has what its columns have gained."""
            (factors, pending, pivot, terms), place = state, entry_at(self._by_rows, entry)
            column = entry_at(self._columns, place)
            unscaled = entry_at(factors, place) + entry_at(pending, column)

            def subtract(other: Array, pending: Array) -> Array:
                row = entry_at(self._rows, other)
                return _with(pending, row, entry_at(pending, row) - entry_at(factors, other) * unscaled)

            pending = _for(
                entry_at(self._starts, column), place, subtract, _with(pending, column, jnp.zeros_like(unscaled))
            )
            scaled = unscaled * entry_at(factors, count + column)
            return _with(factors, place, scaled), pending, pivot - unscaled * scaled, terms + jnp.abs(unscaled * scaled)

        def row(k: Array, state: Any) -> Any:
            state = *state, entry_at(state[0], count + k), jnp.zeros((), dtype)
            if count:
                state = _for(entry_at(self._row_starts, k), entry_at(self._row_starts, k + 1), eliminate, state)
            (factors, pending, pivot, terms), sign = state, entry_at(self._signs.astype(dtype), k)
            pivot = sign * pivot + MARGIN * float(jnp.finfo(dtype).eps) * terms
            inverse = sign / safe_pivots(pivot, None if floor is None else entry_at(floor, k))
            return _with(factors, count + k, inverse), pending

        return _for(0, size, row, (matrix, jnp.zeros(size, dtype)))[0]

    def _substitute(self, factors: Array, x: Array) -> Array:
        count = len(self._rows)

        def sweep(x: Array, places: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> Array:
            targets, sources = targets[places], sources[places]

            def subtract(step: Array, x: Array) -> Array:
                term = entry_at(factors, entry_at(places, step)) * entry_at(x, entry_at(sources, step))
                return _with(x, entry_at(targets, step), entry_at(x, entry_at(targets, step)) - term)

            return _for(0, count, subtract, x) if count else x

        # Each sweep takes together the entries that read one unknown, so that no step waits for the one before it.
        x = sweep(x, np.arange(count, dtype=np.int32), self._rows, self._columns)
        return sweep(x * factors[count:], self._by_rows[::-1], self._columns, self._rows)
