"""A sparse matrix whose pattern is known while tracing."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from jaxcone.core.pytrees import record, static
from jaxcone.linalg.terms import Terms, sums_of_products

CACHED_PATTERNS = 16
"""How many patterns keep their tables and their analysis."""


class Pattern:
    """Where a matrix has entries, in row-major order. Its content is hashed once, and equal patterns are equal."""

    def __init__(self, shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        self.rows, self.columns = rows.astype(np.int32), columns.astype(np.int32)
        self.rows.flags.writeable = self.columns.flags.writeable = False
        content = np.concatenate([self.shape, self.rows, self.columns]).astype("<i8")
        self._digest = hashlib.blake2b(content.tobytes()).digest()

    @classmethod
    def of(cls, shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> tuple["Pattern", np.ndarray]:
        """The pattern of entries in any order, which may repeat, and the place of each of them in it."""
        keys, places = np.unique(np.asarray(rows, np.int64) * shape[1] + columns, return_inverse=True)
        return cls(shape, *np.divmod(keys, max(shape[1], 1))), places

    def __len__(self) -> int:
        return len(self.rows)

    def __hash__(self) -> int:
        return int.from_bytes(self._digest[:7])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and other._digest == self._digest

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]}×{self.shape[1]}, {len(self)} entries)"

    @property
    def starts(self) -> np.ndarray:
        """Where each row's entries begin, and the last one's end."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1)).astype(np.int32)

    def matrix(self, values: Any = None) -> scipy.sparse.csr_array:
        """A SciPy matrix with these values, or with True."""
        values = np.ones(len(self), bool) if values is None else values
        return scipy.sparse.csr_array((values, self.columns.copy(), self.starts), self.shape)


@functools.lru_cache(2 * CACHED_PATTERNS)
def products(pattern: Pattern, transposed: bool) -> Terms:
    """The tables of a product with a vector, for the operands `values` and that vector."""
    targets, others = (pattern.columns, pattern.rows) if transposed else (pattern.rows, pattern.columns)
    return Terms(pattern.shape[transposed], targets, np.arange(len(pattern), dtype=np.int32), others)


@record
class Sparse:
    """A sparse matrix for `P` or a leaf of `A`. It is a pytree whose one leaf is `values`.

    Args:
        pattern: a SciPy sparse matrix, a boolean array, a `BCOO` or `BCSR` whose indices are not traced, or the
            `pattern` of another `Sparse`. It is static, and equal patterns compile once. Every entry that a sparse
            matrix stores belongs to it, zeros included, and repeats count once.
        values: one for each entry of the pattern, in row-major order. They may be traced, batched and differentiated.
            By default they are the pattern's own, with repeats summed.

    Example:
        >>> (Sparse(np.eye(2, dtype=bool), np.array([2.0, 3.0])) @ np.ones(2)).tolist()
        [2.0, 3.0]
    """

    pattern: Pattern = static()
    values: Any

    # NumPy then leaves `array @ sparse` to this class.
    __array_ufunc__ = None

    def __init__(self, pattern: Any, values: Any = None) -> None:
        if not isinstance(pattern, Pattern):
            pattern, stored = entries_of("pattern", pattern)
            values = stored if values is None else values
        elif values is None:
            values = np.ones(len(pattern))
        self.__dict__.update(
            pattern=pattern, values=jnp.asarray(values) if isinstance(values, list | tuple) else values
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.pattern.shape

    def todense(self) -> Array:
        """The matrix as an array. Values with a batch's axes give a stack of matrices."""
        values, (m, n) = jnp.asarray(self.values), self.shape
        if values.shape[-1:] != (len(self.pattern),):
            raise ValueError(f"values: got shape {values.shape}, expected ({len(self.pattern)},), as in the pattern")
        zeros = jnp.zeros((*values.shape[:-1], m, n), values.dtype)
        return zeros.at[..., self.pattern.rows, self.pattern.columns].set(
            values, indices_are_sorted=True, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
        )

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A copy for SciPy, of one instance whose values are not traced."""
        if np.shape(self.values) != (len(self.pattern),):
            raise ValueError(
                f"values: got shape {np.shape(self.values)}, expected ({len(self.pattern)},), one instance's"
            )
        return self.pattern.matrix(np.array(self.values))

    def __matmul__(self, other: Any) -> Array:
        """The product with a vector or a dense matrix."""
        return self._product(other, transposed=False)

    def __rmatmul__(self, other: Any) -> Array:
        return self._product(jnp.asarray(other).T, transposed=True).T

    def _product(self, other: Any, *, transposed: bool) -> Array:
        values, other = jnp.asarray(self.values), jnp.asarray(other)
        if values.shape != (len(self.pattern),):
            raise ValueError(f"values: got shape {values.shape}, expected ({len(self.pattern)},); use vmap for a batch")
        if other.ndim not in (1, 2) or len(other) != self.shape[not transposed]:
            raise ValueError(f"a matrix of shape {self.shape} has no product with an array of shape {other.shape}")
        dtype = jnp.result_type(values, other)
        product = functools.partial(products(self.pattern, transposed).sum, values.astype(dtype))
        return (product if other.ndim == 1 else jax.vmap(product, 1, 1))(other.astype(dtype))


def suits_sparse(m: int, n: int, entries: int) -> bool:
    """Whether a program of m rows and n unknowns, with this many entries in P and A, is large and empty enough."""
    room = (m + n) * n
    return room >= 2000 and entries <= 0.2 * room


def assembled(
    shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray, *factors: tuple[Any, np.ndarray]
) -> Sparse:
    """The matrix whose entries are the `sums_of_products` at these rows and columns."""
    pattern, places = Pattern.of(shape, rows, columns)
    return Sparse(pattern, sums_of_products(len(pattern), places, *factors))


class Assembly:
    """A sparse matrix as a linear function of a vector: entry (i, j) is the real part of Σ weights·vector[sources]."""

    def __init__(
        self, shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray, sources: np.ndarray, weights: np.ndarray
    ) -> None:
        self.pattern, places = Pattern.of(shape, rows, columns)
        self._weights, kinds = np.unique(weights, return_inverse=True)
        self._copies = all(np.array_equal(index, np.arange(len(places))) for index in (places, sources)) and np.all(
            weights == 1
        )
        self._terms = Terms(len(self.pattern), places, sources, kinds)

    def __call__(self, vector: Array) -> Sparse:
        if self._copies:
            return Sparse(self.pattern, vector[: len(self.pattern)].real)
        return Sparse(self.pattern, self._terms.sum(vector, jnp.asarray(self._weights, vector.dtype)).real)


def entries_of(name: str, matrix: Any) -> tuple[Pattern, Any]:
    """The pattern of a sparse matrix or of a concrete array, and its values in row-major order."""
    if len(np.shape(matrix)) != 2:
        got = f"shape {matrix.shape}" if hasattr(matrix, "shape") else type(matrix).__name__
        raise ValueError(f"{name}: got {got}, expected a matrix with two axes")
    if max(np.shape(matrix)) >= 2**31:
        raise ValueError(f"{name}: got shape {matrix.shape}, expected fewer than 2**31 rows and columns")
    if isinstance(matrix, Sparse):
        return matrix.pattern, matrix.values
    is_jax = isinstance(matrix, BCOO | BCSR)
    if any(isinstance(part, jax.core.Tracer) for part in (jax.tree.leaves(matrix)[1:] if is_jax else [matrix])):
        raise TypeError(
            f"{name}: got a matrix whose {'indices are' if is_jax else 'pattern is'} traced, expected a pattern that "
            "is known while tracing. Make it outside jit, and pass jaxcone.Sparse(pattern, values)"
        )
    if is_jax:
        rows, columns, stored = _coordinates(matrix)
        pattern, places = Pattern.of(matrix.shape, rows[stored], columns[stored])
        return pattern, sums_of_products(len(pattern), places, (jnp.ravel(matrix.data), np.flatnonzero(stored)))
    entries = scipy.sparse.coo_array(matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix))
    pattern, places = Pattern.of(entries.shape, entries.row, entries.col)
    values = np.zeros(len(pattern), entries.dtype if entries.dtype.kind in "fcb" else float)
    np.add.at(values, places, entries.data)
    return pattern, values.astype(float) if values.dtype == bool else values


def _coordinates(matrix: BCOO | BCSR) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each entry of the flat `data`, in any layout, and which are not padding."""
    index = np.asarray(matrix.indices)
    if isinstance(matrix, BCSR):
        rows = np.searchsorted(np.asarray(matrix.indptr), np.arange(len(index)), side="right") - 1
        columns = index
    else:
        grid = np.indices(matrix.data.shape)
        listed = [np.expand_dims(axis, tuple(range(-matrix.n_dense, 0))) for axis in np.moveaxis(index, -1, 0)]
        axes = [*grid[: matrix.n_batch], *listed, *grid[matrix.n_batch + 1 :]]
        rows, columns = (np.broadcast_to(axis, matrix.data.shape).ravel() for axis in axes)
    return rows, columns, (rows < matrix.shape[0]) & (columns < matrix.shape[1])
