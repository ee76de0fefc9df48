"""The LDLᵀ factorisation of a sparse quasi-definite matrix, one entry at a time.

It is the up-looking method of Davis, "Algorithm 849: A concise sparse Cholesky factorization package". The traced code
is the same few loops for every pattern, and its tables grow with the entries of L. That suits native code. XLA would
start a kernel for each entry, so it gets the factorisation by levels in `ldl.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.core.numerics import entry_at
from jaxcone.linalg.ldl import MARGIN, safe_pivots
from jaxcone.linalg.orderings import Graph
from jaxcone.linalg.terms import Lookup, add_at, take

T = TypeVar("T")


class Fill(NamedTuple):
    """An order of elimination, and the entries of L below its diagonal, column by column, in that order's numbers."""

    order: np.ndarray
    rows: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, graph: Graph, order: np.ndarray, most_products: float) -> "Fill | None":
        """A column has its own entries and those of its children. It is None if the work passes `most_products`."""
        permuted = graph[order][:, order]
        indices, ends = permuted.indices.tolist(), permuted.indptr.tolist()
        inherited: dict[int, set[int]] = {}
        rows, starts, products = list[int](), [0], 0.0
        for column in range(len(order)):
            below = inherited.pop(column, set())
            below.update(row for row in indices[ends[column] : ends[column + 1]] if row > column)
            own = sorted(below)
            rows += own
            starts.append(len(rows))
            if (products := products + len(own) ** 2 / 2) > most_products:
                return None
            if len(own) > 1:
                inherited.setdefault(own[0], set()).update(own[1:])
        return cls(order, np.array(rows, np.int32), np.array(starts, np.int32))

    @property
    def cost(self) -> float:
        """That of one factorisation and three solves, in products."""
        counts = np.diff(self.starts).astype(float)
        return float(np.sum(counts * (counts + 1) / 2 + 8 * counts + 12))


def _with(vector: Array, index: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(vector, entry, index, 0, allow_negative_indices=False)


def _for(start: Any, stop: Any, body: Callable[[Array, T], T], first: T) -> T:
    carry = jnp.asarray(start, jnp.int32), first
    return while_loop(lambda now: now[0] < stop, lambda now: (now[0] + 1, body(*now)), carry)[1]


class ColumnFactorization:
    """The factorisation of one pattern, with the arguments, attributes and methods of `ldl.Factorization`."""

    def __init__(
        self,
        fill: Fill,
        signs: np.ndarray,
        entries: Sequence[tuple[np.ndarray, np.ndarray]],
        sides: Sequence[np.ndarray],
    ) -> None:
        size, count = len(signs), len(fill.rows)
        self.position, self._signs = np.argsort(fill.order), signs[fill.order]
        self._rows, self._starts = fill.rows, fill.starts
        self._columns = np.repeat(np.arange(size, dtype=np.int32), np.diff(fill.starts))
        self._by_rows = np.argsort(fill.rows, kind="stable").astype(np.int32)
        self._row_starts = np.searchsorted(fill.rows[self._by_rows], np.arange(size + 1)).astype(np.int32)

        def placed(nodes: np.ndarray) -> np.ndarray:
            return np.where(nodes >= 0, self.position[nodes], -1)

        # One vector holds the entries of L, and then the pivots.
        keys, self._places = self._columns.astype(np.int64) * size + fill.rows, []
        for i, j in (map(placed, pair) for pair in entries):
            below = np.searchsorted(keys, np.minimum(i, j) * size + np.maximum(i, j))
            self._places.append(np.where(np.minimum(i, j) < 0, -1, np.where(i == j, count + i, below)))
        self._diagonals = [placed(rows) for rows, columns in entries if rows is columns]
        self._sides = list(map(placed, sides))
        self.factor, self.solve = jax.jit(self._factor), jax.jit(self._solve)

    def _factor(self, values: list[Array], floor: list[Array] | None) -> Array:
        """The entries of L, and then the inverses of the pivots."""
        size, count, dtype = len(self._signs), len(self._rows), values[0].dtype
        floors = floor and _gathered(size, self._diagonals, floor)

        def eliminate(entry: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            """One step of the triangular solve that gives a row of L. `pending` has what its columns have gained."""
            (factors, pending, pivot, terms), place = state, entry_at(self._by_rows, entry)
            column = entry_at(self._columns, place)
            own = entry_at(factors, place) + entry_at(pending, column)

            def subtract(other: Array, pending: Array) -> Array:
                row = entry_at(self._rows, other)
                return _with(pending, row, entry_at(pending, row) - entry_at(factors, other) * own)

            pending = _for(entry_at(self._starts, column), place, subtract, _with(pending, column, jnp.zeros_like(own)))
            scaled = own * entry_at(factors, count + column)
            return _with(factors, place, scaled), pending, pivot - own * scaled, terms + jnp.abs(own * scaled)

        def row(k: Array, state: Any) -> Any:
            state = *state, entry_at(state[0], count + k), jnp.zeros((), dtype)
            if count:
                state = _for(entry_at(self._row_starts, k), entry_at(self._row_starts, k + 1), eliminate, state)
            (factors, pending, pivot, terms), sign = state, entry_at(self._signs.astype(dtype), k)
            pivot = sign * pivot + MARGIN * float(jnp.finfo(dtype).eps) * terms
            return _with(
                factors, count + k, sign / safe_pivots(pivot, None if floors is None else entry_at(floors, k))
            ), pending

        return _for(0, size, row, (_gathered(count + size, self._places, values), jnp.zeros(size, dtype)))[0]

    def _solve(self, factors: Array, sides: list[Array]) -> list[Array]:
        """The matrix's inverse times the right-hand side."""
        count = len(self._rows)

        def substitute(x: Array, targets: np.ndarray, sources: np.ndarray, backward: bool) -> Array:
            def subtract(step: Array, x: Array) -> Array:
                entry = count - 1 - step if backward else step
                target = entry_at(targets, entry)
                return _with(
                    x, target, entry_at(x, target) - entry_at(factors, entry) * entry_at(x, entry_at(sources, entry))
                )

            return _for(0, count, subtract, x) if count else x

        x = substitute(_gathered(len(self._signs), self._sides, sides), self._rows, self._columns, False)
        x = substitute(x * factors[count:], self._columns, self._rows, True)
        return [Lookup.of(places)(x) for places in self._sides]


def _gathered(size: int, places: Sequence[np.ndarray], arrays: Sequence[Array]) -> Array:
    """The vector that has each array's entries at its places, and zeros elsewhere. A place of −1 is none."""
    vector = jnp.zeros(size, arrays[0].dtype)
    for own, array in zip(places, arrays, strict=True):
        used = np.flatnonzero(own >= 0).astype(np.int32)
        vector = add_at(vector, own[used], array if len(used) == len(own) else take(array, used))
    return vector
