"""A sparse map in ELLPACK format, for a known pattern and very many products."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.hints import opaque, stored
from jaxcone.core.pytrees import record, static
from jaxcone.linalg.sparse import Sparse, products
from jaxcone.linalg.terms import Terms, in_order, take


class _PaddedRows(NamedTuple):
    """The rows of a matrix, in a few tables by their lengths. Each row is padded with zeros to its table's width.

    Attributes:
        values, columns: the entries of each table, and the column of each entry.
        order: where each of the matrix's rows lies among those of the tables, or None if there is one table.
    """

    values: list[Array]
    columns: list[Array]
    order: Array | None

    @classmethod
    def of(cls, product: Terms, values: Array) -> "_PaddedRows":
        tables, order = product.tables
        padding = np.int32(len(values))
        places = [(own if terms.used is None else np.where(terms.used, own, padding)).T for terms, (own, _) in tables]
        columns = [_narrow(others.T) for _, (_, others) in tables]
        return _laid_out(values, places, columns, _narrow(order) if len(tables) > 1 else None)

    def reduced(self, vector: Array, reduce: Callable[..., Array]) -> Array:
        """`reduce` of each row's entries times those of `vector`."""
        vector = stored(vector.ravel())
        entries = (take(vector, columns.astype(np.uint32)) for columns in self.columns)
        pairs = zip(self.values, entries, strict=True)
        sums = [reduce(values * other.astype(values.dtype), 1, initial=0) for values, other in pairs]
        return in_order(sums, None if self.order is None else self.order.astype(np.uint32))

    def diagonal(self) -> Array:
        """The diagonal of a square matrix. An entry is on it if the row of its column's number is its own row."""
        order, sums, start = None if self.order is None else self.order.astype(np.uint32), [], 0
        for values, columns in zip(self.values, self.columns, strict=True):
            places = columns if order is None else take(order, columns.astype(np.uint32))
            own = jnp.arange(start, start := start + len(values), dtype=np.uint32)
            sums.append(jnp.sum(jnp.where(places == own[:, None], values, 0), 1))
        return in_order(sums, order)


def _narrow(index: np.ndarray) -> np.ndarray:
    """A large product waits for memory, so an index takes as few bytes as it can."""
    return index.astype(np.uint16 if index.max(initial=0) < 2**16 else np.uint32)


@jax.jit
def _laid_out(values: Array, *tables: Any) -> _PaddedRows:
    values, (places, columns, order) = jax.tree.map(opaque, (jnp.pad(values, (0, 1)), tables))
    return _PaddedRows(list(map(functools.partial(take, values), places)), columns, order)


@record
class ELL:
    """A map whose entries are held twice, by rows and by columns, so that each product reads them in order."""

    by_row: _PaddedRows
    by_column: _PaddedRows
    shape: tuple[int, ...] = static()
    is_symmetric: bool = static()

    @classmethod
    def of(cls, matrix: Sparse, shape: tuple[int, ...], is_symmetric: bool) -> "ELL":
        """`matrix`, whose products with a vector have this `shape`."""
        by_row = _PaddedRows.of(products(matrix.pattern, False), matrix.values)
        by_column = by_row if is_symmetric else _PaddedRows.of(products(matrix.pattern, True), matrix.values)
        return cls(by_row, by_column, (*shape, matrix.shape[1]), is_symmetric)

    @property
    def dtype(self) -> Any:
        return self.by_row.values[0].dtype

    def apply(self, x: Array) -> Array:
        return self.by_row.reduced(x, jnp.sum).reshape(self.shape[:-1])

    def adjoint(self, y: Array) -> Array:
        return jnp.real(self.by_column.reduced(jnp.conj(y), jnp.sum))

    def entrywise(self, function: Callable[[Array], Array]) -> "ELL":
        sides = (side._replace(values=list(map(function, side.values))) for side in (self.by_row, self.by_column))
        return ELL(next(sides), next(sides), self.shape, self.is_symmetric)

    def row_maxima(self, weights: Array) -> Array:
        return self.entrywise(jnp.abs).by_row.reduced(weights, jnp.max).reshape(self.shape[:-1])

    def column_maxima(self, weights: Array) -> Array:
        return self.entrywise(jnp.abs).by_column.reduced(weights, jnp.max)

    def diagonal(self) -> Array:
        return self.by_row.diagonal()
