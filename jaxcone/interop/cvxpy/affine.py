"""Matrices whose entries are affine functions of one vector of parameters, as DPP makes a problem's data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

CONSTANT = -1
"""The source of a term that no parameter multiplies."""


class Affine(NamedTuple):
    """Entry (i, j) is the sum of `weights * parameters[sources]` over the terms with that row and column."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    weights: np.ndarray

    @classmethod
    def constant(cls, matrix: Any) -> "Affine":
        """A dense or sparse matrix with no parameter."""
        terms = scipy.sparse.coo_array(matrix)
        return cls._tidy(terms.shape, terms.row, terms.col, np.full(terms.nnz, CONSTANT), terms.data)

    @classmethod
    def of_tensor(cls, tensor: Any, shape: tuple[int, int]) -> "Affine":
        """From CVXPY's form: a row for each entry, by columns, and a column for each parameter and then for 1."""
        terms = scipy.sparse.coo_array((0, 1) if tensor is None else tensor)
        columns, rows = np.divmod(terms.row.astype(np.int64), max(shape[0], 1))
        return cls._tidy(
            shape, rows, columns, np.where(terms.col == terms.shape[1] - 1, CONSTANT, terms.col), terms.data
        )

    @classmethod
    def _tidy(cls, shape: Any, rows: Any, columns: Any, sources: Any, weights: Any) -> "Affine":
        """With the terms sorted by row and column, and none of weight 0."""
        order = np.lexsort((columns, rows))
        order = order[weights[order] != 0]
        return cls(shape, rows[order].astype(np.int64), columns[order], sources[order], weights[order].astype(float))

    def take(self, rows: np.ndarray, columns: np.ndarray) -> "Affine":
        """The submatrix of these rows and columns, none of which is given twice."""
        new_rows, new_columns = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        new_rows[rows], new_columns[columns] = np.arange(len(rows)), np.arange(len(columns))
        i, j = new_rows[self.rows], new_columns[self.columns]
        return self._tidy((len(rows), len(columns)), i, j, self.sources, np.where((i < 0) | (j < 0), 0, self.weights))

    def diagonal(self) -> "Affine":
        """The diagonal, as one column."""
        weights = np.where(self.rows == self.columns, self.weights, 0)
        return self._tidy((self.shape[0], 1), self.rows, 0 * self.columns, self.sources, weights)

    def times_rows(self, factors: np.ndarray) -> "Affine":
        """Each row times its factor."""
        return self._replace(weights=self.weights * factors[self.rows])

    def __call__(self, parameters: Any) -> Any:
        """The dense matrix, in the dtype of `parameters`. It is a NumPy array if it depends on none of them."""
        places, fixed, dtype = self.rows * self.shape[1] + self.columns, self.sources == CONSTANT, parameters.dtype
        flat = np.bincount(places[fixed], self.weights[fixed], self.shape[0] * self.shape[1]).astype(dtype, copy=False)
        if fixed.all():
            return flat.reshape(self.shape)
        places, sources, weights = places[~fixed], self.sources[~fixed], self.weights[~fixed].astype(dtype)
        terms = weights * parameters.at[sources].get(mode="promise_in_bounds", wrap_negative_indices=False)
        unique = bool(np.all(np.diff(places) > 0))
        total = jnp.asarray(flat).at[places].add(terms, indices_are_sorted=True, unique_indices=unique)
        return total.reshape(self.shape)
