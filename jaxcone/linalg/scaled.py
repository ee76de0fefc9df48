"""A sparse matrix as a cone program's operator."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcone.core.pytrees import all_finite, record, static
from jaxcone.linalg import symbolic
from jaxcone.linalg.coo import COO
from jaxcone.linalg.dense import Columns, Dense
from jaxcone.linalg.levels import ByLevels
from jaxcone.linalg.sparse import CACHED_PATTERNS, Pattern, Sparse, products
from jaxcone.linalg.terms import Terms, take


@record
class ScaledSparse:
    """The `Matrix` diag(rows)·M·diag(columns), for the sparse M of these `values`.

    The scales are kept apart. They differ from instance to instance, and values that a batch shares stay shared.
    """

    pattern: Pattern = static()
    values: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "ScaledSparse":
        """`matrix` with scales of 1."""
        return cls(matrix.pattern, matrix.values, *(jnp.ones(size, matrix.values.dtype) for size in matrix.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape

    def entries(self) -> Array:
        """The values with their scales."""
        return self.values * take(self.rows, self.pattern.rows) * take(self.columns, self.pattern.columns)

    def apply(self, x: Array) -> Array:
        return self.rows * products(self.pattern, False).sum(self.values, self.columns * x)

    def adjoint(self, y: Array) -> Array:
        return self.columns * products(self.pattern, True).sum(self.values, self.rows * y)

    def entrywise(self, function: Callable[[Array], Array]) -> "ScaledSparse":
        return ScaledSparse(self.pattern, *map(function, (self.values, self.rows, self.columns)))

    def scaled(self, rows: Array, columns: Array) -> "ScaledSparse":
        return ScaledSparse(self.pattern, self.values, self.rows * rows, self.columns * columns)

    def row_maxima(self, weights: Array) -> Array:
        return self.rows * products(self.pattern, False).largest(jnp.abs(self.values), self.columns * weights)

    def column_maxima(self, weights: Array) -> Array:
        return self.columns * products(self.pattern, True).largest(jnp.abs(self.values), self.rows * weights)

    def to_array(self) -> Array:
        return Sparse(self.pattern, self.entries()).todense()

    def to_coo(self) -> COO:
        return COO(jnp.asarray(self.pattern.rows), jnp.asarray(self.pattern.columns), self.entries(), self.shape)

    def to_columns(self) -> Columns:
        return Columns(Dense(self.to_array().T))

    def take_rows(self, index: Array) -> Columns:
        """The rows are dense, since no pattern is known for rows that are chosen while running."""
        counts = np.bincount(self.pattern.rows, minlength=self.shape[0]).astype(np.int32)
        depth = jnp.arange(counts.max(), dtype=jnp.int32)[:, None]
        entries = jnp.asarray(np.cumsum(counts, dtype=np.int32) - counts)[index][None] + depth
        values = jnp.where(depth < jnp.asarray(counts)[index][None], self.entries()[entries], 0)
        places = jnp.asarray(self.pattern.columns)[entries], jnp.arange(len(index))[None]
        return Columns(Dense(jnp.zeros((self.shape[1], len(index)), self.values.dtype).at[places].add(values)))

    def diagonal(self) -> Array:
        places = np.flatnonzero(self.pattern.rows == self.pattern.columns)
        return self.rows * Terms(self.shape[0], self.pattern.rows[places], places).sum(self.values) * self.columns

    def is_definite(self, shift: Array) -> Array:
        values = [self.diagonal() + shift, self.entries()]
        return all_finite((values, _cholesky(self.pattern).factor(values, None)))


@functools.lru_cache(CACHED_PATTERNS)
def _cholesky(pattern: Pattern) -> ByLevels:
    """The factorisation of a symmetric pattern, which takes the diagonal and then all the values."""
    nodes = np.arange(pattern.shape[0])
    graph, signs = pattern.matrix() + scipy.sparse.eye_array(len(nodes), dtype=bool), np.ones_like(nodes)
    schedule = symbolic.schedule(graph, signs, signs < 0)
    if schedule is None:
        raise symbolic.too_large("P")
    below = np.where(pattern.rows > pattern.columns, pattern.rows, -1), pattern.columns
    return ByLevels(schedule, signs, [(nodes, nodes), below], [nodes])
