"""A matrix known only by its products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.jaxprs import trace
from jaxcone.backend.replay import evaluate
from jaxcone.backend.varying import vary_everywhere
from jaxcone.core.inputs import as_array, expect_count, expect_shape, with_precision
from jaxcone.core.pytrees import record, static


@record
class LinearMap:
    """A matrix known only by its products, for `solve` by `PDHG`, and for the first-order methods of `find_feasible`.

    Args:
        function: a linear JAX function from a real vector to one array. Its transpose comes from JAX. It is traced
            once, here, and may close over arrays and traced values.
        size: the number of unknowns.
        dtype: of the unknowns. JAX's default float unless given.
        norms: the norm of each row, in the shape of the function's value. Without them they are computed, at the
            price of `size` products. `solve` only estimates them, from 32.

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
            traced, value = trace(function, unknowns)
        if not hasattr(value, "shape") or not jnp.issubdtype(value.dtype, jnp.inexact):
            raise TypeError(f"function: it returns {value}, expected one array of floats")
        if jnp.finfo(value.dtype).dtype != dtype:
            raise TypeError(f"function: it takes {dtype} and returns {value.dtype}; pass the dtype that it works in")
        if norms is not None:
            norms = with_precision(as_array("norms", norms), dtype)
            expect_shape("norms", norms, value.shape, "that of the function's value")
        fields = {"constants": traced.constants, "norms": norms, "factors": None, "jaxpr": traced.jaxpr}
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
