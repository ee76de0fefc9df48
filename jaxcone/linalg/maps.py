"""Linear maps from real vectors to arrays: dense, sparse or given by a function, behind one interface."""

import math
from typing import Any, TypeAlias

import jax.numpy as jnp
import scipy.sparse
from jax.experimental import sparse

from jaxcone.core.inputs import as_array, expect_shape, with_precision
from jaxcone.linalg.coo import COO
from jaxcone.linalg.dense import Dense
from jaxcone.linalg.function import LinearMap
from jaxcone.linalg.sparse import Sparse, entries_of

Map: TypeAlias = Dense | COO | LinearMap


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse matrix, ours or one of JAX or SciPy."""
    return isinstance(value, Sparse | sparse.JAXSparse) or scipy.sparse.issparse(value)


def as_map(name: str, value: Any, dtype: Any, *, allow_complex: bool = False) -> Map:
    """An array, a sparse matrix or a `LinearMap`, checked and in the precision of `dtype`."""
    if isinstance(value, LinearMap):
        if jnp.finfo(value.dtype).dtype != dtype or (jnp.issubdtype(value.dtype, jnp.complexfloating) > allow_complex):
            raise TypeError(f"{name}: got a LinearMap with values in {value.dtype}, expected {dtype}")
        return value
    if isinstance(value, Sparse):
        pattern, values = value.pattern, as_sparse(name, value, dtype, allow_complex=allow_complex).values
        if 0 in value.shape:
            return Dense(jnp.zeros(value.shape, dtype))
        return COO(jnp.asarray(pattern.rows), jnp.asarray(pattern.columns), values, value.shape)
    if is_sparse(value):
        return _as_coo(name, value, dtype, allow_complex)
    if callable(value):
        raise TypeError(f"{name}: got a bare function, expected LinearMap(function, number_of_unknowns)")
    array = as_array(name, value, allow_complex=allow_complex)
    if array.ndim == 0:
        raise ValueError(f"{name}: got a scalar, expected a last axis with one entry for each unknown")
    return Dense(with_precision(array, dtype))


def as_sparse(name: str, value: Any, dtype: Any, *, allow_complex: bool = False) -> Sparse:
    """Any sparse matrix whose pattern is known, checked and in the precision of `dtype`."""
    if isinstance(value, sparse.JAXSparse) and not isinstance(value, sparse.BCOO | sparse.BCSR):
        raise TypeError(f"{name}: got a {type(value).__name__}, expected a Sparse, BCOO, BCSR or SciPy sparse matrix")
    pattern, values = entries_of(name, value)
    values = as_array(f"{name}.values", values, allow_complex=allow_complex)
    expect_shape(f"{name}.values", values, (len(pattern),), "one for each entry of the pattern; use vmap for a batch")
    return Sparse(pattern, with_precision(values, dtype))


def _as_coo(name: str, matrix: Any, dtype: Any, allow_complex: bool) -> Map:
    shape = tuple(matrix.shape)
    if 0 in shape:
        return Dense(jnp.zeros(shape, dtype))
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo()
        index, values = [jnp.asarray(axis) for axis in matrix.coords], matrix.data
    else:
        if isinstance(matrix, sparse.BCSR):
            matrix = matrix.to_bcoo()
        if not isinstance(matrix, sparse.BCOO):
            raise TypeError(f"{name}: got a {type(matrix).__name__}, expected a BCOO, BCSR or SciPy sparse matrix")
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0, on_inefficient=None)  # type: ignore[arg-type]
        index, values = [matrix.indices[:, axis] for axis in range(len(shape))], matrix.data
    if math.prod(shape[:-1]) >= 2**31:
        raise ValueError(f"{name}: got shape {shape}, expected fewer than 2**31 rows")
    values = with_precision(as_array(name, values, allow_complex=allow_complex), dtype)
    rows, stored = jnp.zeros(values.shape, jnp.int32), index[-1] < shape[-1]
    for axis, length in zip(index[:-1], shape[:-1], strict=True):
        rows, stored = rows * length + axis.astype(jnp.int32), stored & (axis < length)
    columns = index[-1].astype(jnp.int32)
    return COO(jnp.where(stored, rows, 0), jnp.where(stored, columns, 0), jnp.where(stored, values, 0), shape)
