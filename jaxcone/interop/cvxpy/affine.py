"""Matrices whose entries are affine functions of one vector of parameters, as DPP makes a problem's data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcone.linalg.sparse import Pattern, Sparse
from jaxcone.linalg.terms import runs

CONSTANT = -1
"""The source of a term that no parameter multiplies."""
_MOST_SLICES = 8


class Affine(NamedTuple):
    """Entry (i, j) is the sum of `weights * parameters[sources]` over the terms with that row and column."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    weights: np.ndarray

    @classmethod
    def constant(cls, matrix: Any) -> "Affine":
        """Convert a dense or sparse matrix that has no parameter."""
        terms = scipy.sparse.coo_array(matrix)
        return cls._tidy(terms.shape, terms.row, terms.col, np.full(terms.nnz, CONSTANT), terms.data)

    @classmethod
    def of_tensor(cls, tensor: Any, shape: tuple[int, int]) -> "Affine":
        """Convert CVXPY's form: a row for each entry, by columns, and a column for each parameter and then for 1."""
        terms = scipy.sparse.coo_array((0, 1) if tensor is None else tensor)
        columns, rows = np.divmod(terms.row.astype(np.int64), max(shape[0], 1))
        sources = np.where(terms.col == terms.shape[1] - 1, CONSTANT, terms.col)
        return cls._tidy(shape, rows, columns, sources, terms.data)

    @classmethod
    def _tidy(cls, shape: Any, rows: Any, columns: Any, sources: Any, weights: Any) -> "Affine":
        """The matrix of these terms, sorted by row and column, without those of weight 0."""
        order = np.lexsort((columns, rows))
        order = order[weights[order] != 0]
        return cls(shape, rows[order].astype(np.int64), columns[order], sources[order], weights[order].astype(float))

    def take(self, rows: np.ndarray, columns: np.ndarray) -> "Affine":
        """The submatrix of these rows, which may repeat, and these columns, which may not."""
        i, terms = runs(np.searchsorted(self.rows, np.arange(self.shape[0] + 1)), rows)
        places = np.full(self.shape[1], -1)
        places[columns] = np.arange(len(columns))
        j = places[self.columns[terms]]
        return self._tidy((len(rows), len(columns)), i, j, self.sources[terms], np.where(j < 0, 0, self.weights[terms]))

    def reading(self, places: np.ndarray, weights: np.ndarray) -> "Affine":
        """This matrix as a function of another vector, of which the parameters are `weights * vector[places]`."""
        sources, factors = np.append(places, CONSTANT)[self.sources], np.append(weights, 1)[self.sources]
        return self._tidy(self.shape, self.rows, self.columns, sources, factors * self.weights)

    def diagonal(self) -> "Affine":
        """The diagonal, as one column."""
        weights = np.where(self.rows == self.columns, self.weights, 0)
        return self._tidy((self.shape[0], 1), self.rows, 0 * self.columns, self.sources, weights)

    def times_rows(self, factors: np.ndarray) -> "Affine":
        """This matrix with each row multiplied by its factor."""
        return self._replace(weights=self.weights * factors[self.rows])

    def sparse(self, parameters: Any) -> Sparse:
        """The matrix as a sparse one, with an entry wherever there is a term."""
        pattern, places = Pattern.of(self.shape, self.rows, self.columns)
        column = Affine((len(pattern), 1), places, np.zeros_like(places), self.sources, self.weights)
        return Sparse(pattern, column(parameters)[:, 0])

    def __call__(self, parameters: Any) -> Any:
        """The dense matrix, in the dtype of `parameters`. It is a NumPy array if it depends on none of them."""
        places, fixed, dtype = self.rows * self.shape[1] + self.columns, self.sources == CONSTANT, parameters.dtype
        flat = np.bincount(places[fixed], self.weights[fixed], self.shape[0] * self.shape[1]).astype(dtype, copy=False)
        if fixed.all():
            return flat.reshape(self.shape)
        places, sources, weights = places[~fixed], self.sources[~fixed], self.weights[~fixed].astype(dtype)
        terms, unique = weights * _pick(parameters, sources), bool(np.all(np.diff(places) > 0))
        if unique and len(places) == len(flat):
            return (flat + terms).reshape(self.shape)
        total = jnp.asarray(flat).at[places].add(terms, indices_are_sorted=True, unique_indices=unique)
        return total.reshape(self.shape)


def _pick(vector: Any, places: np.ndarray) -> Any:
    """`vector[places]`. The derivative of a gather is a scatter, which is slow, so whole runs are taken as slices."""
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
    if len(starts) > _MOST_SLICES:
        return vector.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.concatenate([vector[run[0] : run[-1] + 1] for run in np.split(places, starts[1:])])
