"""A sparse map laid out for many products, with its values stored once by rows and once by columns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.core.compiler import UNROLLED, down_columns, opaque, stored
from jaxcone.core.pytrees import record, static
from jaxcone.linalg.sparse import Pattern, Sparse
from jaxcone.linalg.terms import Terms, take


class _Layers(NamedTuple):
    """The tables of `Terms`, as arrays. Padding has the value 0, so a product reads two tables and no mask."""

    values: list[Array]
    indices: list[Array]
    order: Array | None

    @classmethod
    def of(cls, terms: Terms, values: Array) -> "_Layers":
        tables, padding = terms.tables(), np.int32(len(values))
        places = [own if table.used is None else np.where(table.used, own, padding) for table, (own, _) in tables]
        return cls(*_laid_out(values, places, [others for _, (_, others) in tables], terms.order))

    def reduced(self, vector: Array, *, maximum: bool = False) -> Array:
        """The sum, or the largest, of each row's values times their entries of `vector`."""
        vector = stored(vector)
        whole = jnp.concatenate(
            [_down(*table, vector, maximum) for table in zip(self.values, self.indices, strict=True)]
        )
        return whole if self.order is None else take(stored(whole), self.order)


@jax.jit
def _laid_out(values: Array, *tables: Any) -> tuple[list[Array], list[Array], Array | None]:
    # Hidden from the compiler, which would fold constant tables very slowly.
    values, (places, indices, order) = jax.tree.map(opaque, (jnp.pad(values, (0, 1)), tables))
    return [take(values, own) for own in places], indices, order


def _down(values: Array, indices: Array, vector: Array, maximum: bool) -> Array:
    def terms(values: Array, indices: Array) -> Array:
        return values * take(vector, indices).astype(values.dtype)

    if len(values) <= 1:
        return terms(values, indices).sum(0)
    if len(values) <= UNROLLED or values.shape[1] < 256:
        return down_columns(terms(values, indices), maximum=maximum)
    # A deeper table would not fuse with its sum. Row by row, its terms are never stored.
    combine = jnp.maximum if maximum else jnp.add
    first = jnp.zeros_like(terms(values[0], indices[0]))
    return lax.scan(lambda total, row: (combine(total, terms(*row)), None), first, (values, indices))[0]


@functools.lru_cache(4)
def _terms(pattern: Pattern, transposed: bool) -> Terms:
    targets, others = (pattern.columns, pattern.rows) if transposed else (pattern.rows, pattern.columns)
    return Terms(pattern.shape[transposed], targets, np.arange(len(pattern), dtype=np.int32), others, by_eights=False)


@record
class Tabled:
    """A map like `Triplets`, for a pattern that is known. Its products are several times as fast."""

    by_row: _Layers
    by_column: _Layers
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, matrix: Sparse, shape: tuple[int, ...]) -> "Tabled":
        """`matrix`, with values of this `shape`."""
        by_row, by_column = (_Layers.of(_terms(matrix.pattern, side), matrix.values) for side in (False, True))
        return cls(by_row, by_column, (*shape, matrix.shape[1]))

    @property
    def dtype(self) -> Any:
        return self.by_row.values[0].dtype

    def apply(self, x: Array) -> Array:
        return self.by_row.reduced(x).reshape(self.shape[:-1])

    def adjoint(self, y: Array) -> Array:
        return jnp.real(self.by_column.reduced(jnp.conj(y).ravel()))

    def entrywise(self, function: Callable[[Array], Array]) -> "Tabled":
        by_row, by_column = (
            side._replace(values=list(map(function, side.values))) for side in (self.by_row, self.by_column)
        )
        return Tabled(by_row, by_column, self.shape)

    def row_maxima(self, weights: Array) -> Array:
        return self.entrywise(jnp.abs).by_row.reduced(weights, maximum=True).reshape(self.shape[:-1])

    def column_maxima(self, weights: Array) -> Array:
        return self.entrywise(jnp.abs).by_column.reduced(weights.ravel(), maximum=True)
