"""Linear maps from real vectors to arrays: dense, sparse or given by a function, behind one interface."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental import sparse

from jaxcone.core.inputs import as_array, expect_count, expect_shape, with_precision
from jaxcone.core.loops import only_if
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record, static
from jaxcone.core.replay import evaluate
from jaxcone.core.varying import vary_everywhere


@record
class Dense:
    """A map held as an array whose last axis runs over the unknowns."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def apply(self, x: Array) -> Array:
        return self.array @ x.astype(self.dtype)

    def adjoint(self, y: Array) -> Array:
        return jnp.real(jnp.tensordot(jnp.conj(y), self.array, y.ndim))

    def magnitude(self, x: Array) -> Array:
        """|A||x|, the size of the terms of each entry of `apply(x)`."""
        return jnp.sum(jnp.abs(self.array) * lax.expand_dims(jnp.abs(x), range(self.array.ndim - 1)), -1)

    def divided(self, divisors: Array, keep: Array) -> "Dense":
        """Each row over its divisor, and exactly zero where `keep` is false."""
        return Dense(jnp.where(keep[..., None], self.array / divisors[..., None].astype(self.dtype), 0))

    def row_norms(self) -> Array:
        """The norm of each row, without overflow or underflow. It is not finite where an entry is not."""
        unit = or_one(jnp.max(jnp.abs(self.array), -1, initial=0))
        return unit * jnp.sqrt(jnp.sum(jnp.abs(self.array / unit[..., None].astype(self.dtype)) ** 2, -1))


@record
class Sparse:
    """A map held as its entries. `rows` counts through all the axes but the last, and padding has the value 0."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, ...] = static()

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def _by_row(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.rows, math.prod(self.shape[:-1])).reshape(self.shape[:-1])

    def apply(self, x: Array) -> Array:
        return self._by_row(self.values * _take(x, self.columns).astype(self.dtype))

    def adjoint(self, y: Array) -> Array:
        terms = jnp.real(self.values * jnp.conj(_take(y, self.rows)))
        return jax.ops.segment_sum(terms, self.columns, self.shape[-1])

    def magnitude(self, x: Array) -> Array:
        return self._by_row(jnp.abs(self.values) * jnp.abs(_take(x, self.columns)))

    def divided(self, divisors: Array, keep: Array) -> "Sparse":
        values = self.values / _take(divisors, self.rows).astype(self.dtype)
        return dataclasses.replace(self, values=jnp.where(_take(keep, self.rows), values, 0))

    def row_norms(self) -> Array:
        sizes = jnp.abs(self._merged())
        unit = or_one(jax.ops.segment_max(sizes, self.rows, math.prod(self.shape[:-1]))).reshape(self.shape[:-1])
        return unit * jnp.sqrt(self._by_row((sizes / _take(unit, self.rows)) ** 2))

    def _merged(self) -> Array:
        """The values, with the repeats of an entry summed into one of them. Only unordered entries are sorted."""
        rows, columns, count = self.rows, self.columns, self.values.size

        def merge(values: Array) -> Array:
            row, column, order = lax.sort((rows, columns, jnp.arange(count, dtype=jnp.int32)), num_keys=2)
            is_new = jnp.append(jnp.ones(1, bool), (row[1:] != row[:-1]) | (column[1:] != column[:-1]))
            first = lax.cummax(jnp.where(is_new, jnp.arange(count, dtype=jnp.int32), 0))
            return jax.ops.segment_sum(values[order], order[first], count)

        ascending = (rows[1:] > rows[:-1]) | ((rows[1:] == rows[:-1]) & (columns[1:] > columns[:-1]))
        return only_if(~ascending.all(), merge, self.values) if count > 1 else self.values


@record
class LinearMap:
    """A matrix known only by its products, for the first-order methods of `find_feasible`.

    Args:
        function: a linear JAX function from a real vector to one array. Its transpose comes from JAX. It is traced
            once, here, and may close over arrays and traced values.
        size: the number of unknowns.
        dtype: of the unknowns. JAX's default float unless given.
        norms: the norm of each row, in the shape of the function's value. Without them they are computed, at the
            price of `size` products.

    Example:
        >>> increasing = LinearMap(jnp.diff, 1000)
    """

    constants: list[Array]
    norms: Array | None
    factors: Array | None
    jaxpr: Any = static()
    shape: tuple[int, ...] = static()
    dtype: Any = static()

    def __init__(self, function: Callable[[Array], Array], size: int, *, dtype: Any = None, norms: Any = None) -> None:
        if not callable(function):
            raise TypeError(f"function: got {type(function).__name__}, expected a linear function of a vector")
        expect_count("size", size)
        dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
        if dtype not in (np.float32, np.float64):
            raise TypeError(f"dtype: got {dtype}, expected float32 or float64")
        unknowns = vary_everywhere(jnp.zeros(int(size), dtype))
        with jax.default_matmul_precision("highest"):
            traced, value = jax.make_jaxpr(function, return_shape=True)(unknowns)
        if not hasattr(value, "shape") or not jnp.issubdtype(value.dtype, jnp.inexact):
            raise TypeError(f"function: it returns {value}, expected one array of floats")
        if jnp.finfo(value.dtype).dtype != dtype:
            raise TypeError(f"function: it takes {dtype} and returns {value.dtype}; pass the dtype that it works in")
        if norms is not None:
            norms = with_precision(as_array("norms", norms), dtype)
            expect_shape("norms", norms, value.shape, "that of the function's value")
        fields = {"constants": list(traced.consts), "norms": norms, "factors": None, "jaxpr": traced.jaxpr}
        self.__dict__.update(fields, shape=(*value.shape, int(size)), dtype=value.dtype)
        try:
            jax.eval_shape(lambda: self.adjoint(jnp.zeros(value.shape, value.dtype)))
        except (NotImplementedError, AssertionError, ValueError, TypeError) as error:
            raise TypeError(f"function: JAX cannot transpose it, expected a linear function ({error})") from None

    @property
    def _origin(self) -> Array:
        return jnp.zeros(self.shape[-1], jnp.finfo(self.dtype).dtype)

    def apply(self, x: Array) -> Array:
        """The product with `x`."""
        (value,) = evaluate(self.jaxpr, self.constants, x.astype(self._origin.dtype))
        if self.factors is None:
            return value
        return jnp.where(self.factors != 0, value * self.factors.astype(self.dtype), 0)

    def adjoint(self, y: Array) -> Array:
        """The transpose's product with `y`."""
        return jax.linear_transpose(self.apply, vary_everywhere(self._origin))(vary_everywhere(jnp.conj(y)))[0]

    def magnitude(self, x: Array) -> Array:
        """A bound on the size of the terms of each entry of `apply(x)`."""
        return self.row_norms() * jnp.linalg.norm(x)

    def divided(self, divisors: Array, keep: Array) -> "LinearMap":
        """Each row over its divisor, and exactly zero where `keep` is false."""
        factors = jnp.where(keep, 1 / divisors, 0)
        norms = jnp.where(keep, self.row_norms() / divisors, 0)
        return self._with(factors=factors if self.factors is None else factors * self.factors, norms=norms)

    def row_norms(self) -> Array:
        """The norm of each row."""
        if self.norms is not None:
            return self.norms

        def add_column(norms: Array, index: Array) -> tuple[Array, None]:
            return jnp.hypot(norms, jnp.abs(self.apply(self._origin.at[index].set(1)))), None

        # The value at the origin is zero, and has the type that the carry needs under `shard_map`.
        return lax.scan(add_column, jnp.abs(self.apply(self._origin)), jnp.arange(self.shape[-1]))[0]

    def measured(self) -> "LinearMap":
        """The same map with its norms stored. They are NaN in a row that has a constant term."""
        return self._with(norms=jnp.where(self.apply(self._origin) == 0, self.row_norms(), jnp.nan))

    def _with(self, **changes: Any) -> "LinearMap":
        other = object.__new__(LinearMap)
        other.__dict__.update(self.__dict__, **changes)
        return other


Map: TypeAlias = Dense | Sparse | LinearMap


def _take(array: Array, index: Array) -> Array:
    return jnp.ravel(array).at[index].get(mode="promise_in_bounds")


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse matrix of JAX or SciPy."""
    return isinstance(value, sparse.JAXSparse) or scipy.sparse.issparse(value)


def as_map(name: str, value: Any, dtype: Any, *, allow_complex: bool = False) -> Map:
    """An array, a sparse matrix or a `LinearMap`, checked and in the precision of `dtype`."""
    if isinstance(value, LinearMap):
        if jnp.finfo(value.dtype).dtype != dtype or (jnp.issubdtype(value.dtype, jnp.complexfloating) > allow_complex):
            raise TypeError(f"{name}: got a LinearMap with values in {value.dtype}, expected {dtype}")
        return value
    if is_sparse(value):
        return _as_sparse(name, value, dtype, allow_complex)
    if callable(value):
        raise TypeError(f"{name}: got a bare function, expected LinearMap(function, number_of_unknowns)")
    array = as_array(name, value, allow_complex=allow_complex)
    if array.ndim == 0:
        raise ValueError(f"{name}: got a scalar, expected a last axis with one entry for each unknown")
    return Dense(with_precision(array, dtype))


def _as_sparse(name: str, matrix: Any, dtype: Any, allow_complex: bool) -> Map:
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
    return Sparse(jnp.where(stored, rows, 0), jnp.where(stored, columns, 0), jnp.where(stored, values, 0), shape)
