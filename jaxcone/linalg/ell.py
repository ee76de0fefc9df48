"""A sparse map laid out for many products, with its values stored once by rows and once by columns."""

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
from jaxcone.linalg.terms import Terms, take


class _Layers(NamedTuple):
    """The tables of `Terms`. Padding has the value 0, so a product reads two tables and no mask."""

    values: list[Array]
    indices: list[Array]
    order: Array | None

    @classmethod
    def of(cls, terms: Terms, values: Array) -> "_Layers":
        tables, padding = terms.tables(), np.int32(len(values))
        places = [own if table.used is None else np.where(table.used, own, padding) for table, (own, _) in tables]
        indices = [others for _, (_, others) in tables]
        return cls(*_laid_out(values, places, indices, terms.order))

    def reduced(self, vector: Array, *, maximum: bool = False) -> Array:
        """The sum, or the largest, of each row's values times their entries of `vector`."""
        return _reduced(self, vector, maximum)


@jax.jit
def _laid_out(values: Array, *tables: Any) -> tuple[list[Array], list[Array], Array | None]:
    # Hidden from the compiler, which would fold constant tables very slowly.
    values, (places, indices, order) = jax.tree.map(opaque, (jnp.pad(values, (0, 1)), tables))
    return [take(values, own) for own in places], indices, order


@functools.partial(jax.jit, static_argnums=2)
def _reduced(layers: _Layers, vector: Array, maximum: bool) -> Array:
    def down(values: Array, indices: Array) -> Array:
        terms = values * take(vector, indices).astype(values.dtype)
        return jnp.max(terms, 0, initial=0) if maximum else jnp.sum(terms, 0)

    vector = stored(vector)
    whole = jnp.concatenate(list(map(down, layers.values, layers.indices)))
    return whole if layers.order is None else take(stored(whole), layers.order)


@record
class ELL:
    """A map like `COO`, for a pattern that is known. Its products are several times as fast."""

    by_row: _Layers
    by_column: _Layers
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, matrix: Sparse, shape: tuple[int, ...]) -> "ELL":
        """`matrix`, with values of this `shape`."""
        by_row, by_column = (_Layers.of(products(matrix.pattern, side), matrix.values) for side in (False, True))
        return cls(by_row, by_column, (*shape, matrix.shape[1]))

    @property
    def dtype(self) -> Any:
        return self.by_row.values[0].dtype

    def apply(self, x: Array) -> Array:
        return self.by_row.reduced(x).reshape(self.shape[:-1])

    def adjoint(self, y: Array) -> Array:
        return jnp.real(self.by_column.reduced(jnp.conj(y).ravel()))

    def entrywise(self, function: Callable[[Array], Array]) -> "ELL":
        by_row, by_column = (
            side._replace(values=list(map(function, side.values))) for side in (self.by_row, self.by_column)
        )
        return ELL(by_row, by_column, self.shape)

    def row_maxima(self, weights: Array) -> Array:
        return self.entrywise(jnp.abs).by_row.reduced(weights, maximum=True).reshape(self.shape[:-1])

    def column_maxima(self, weights: Array) -> Array:
        return self.entrywise(jnp.abs).by_column.reduced(weights.ravel(), maximum=True)
