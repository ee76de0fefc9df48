"""The kernels of `separate`, which `jaxcone.kernels` exports."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.graft import graft, with_rule
from jaxcone.backend.jaxprs import trace
from jaxcone.backend.loops import either
from jaxcone.backend.replay import evaluate
from jaxcone.backend.varying import vary_everywhere
from jaxcone.core.inputs import as_array, as_scalar, describe, expect_count, with_precision, working_dtype
from jaxcone.core.numerics import dot
from jaxcone.core.pytrees import record, static

_FEW_DIMENSIONS = 16
_SPREAD = 256
"""The most roundings that a matrix product may cost an entry of the `RBF` kernel."""


class Kernel(abc.ABC):
    """A symmetric, positive semidefinite function of two points."""

    _scalars: ClassVar[tuple[str, ...]] = ()
    """The fields that hold a parameter, which must be finite and not negative."""

    def __call__(self, x: Any, z: Any) -> Array:
        """The value K(x, z) at two vectors."""
        return self.gram(as_array("x", x)[None], as_array("z", z)[None])[0, 0]

    def gram(self, X: Any, Z: Any = None) -> Array:
        """The matrix of K(X[i], Z[j]). `Z` is `X` unless given."""
        dtype = working_dtype([X, Z])
        X = with_precision(as_array("X", X), dtype)
        Z = X if Z is None else with_precision(as_array("Z", Z), dtype)
        if X.ndim != 2 or Z.ndim != 2 or X.shape[1] != Z.shape[1]:
            raise ValueError(f"X, Z: got shapes {X.shape} and {Z.shape}, expected points of one dimension, as rows")
        return self._checked(dtype)._block(X, Z)

    @abc.abstractmethod
    def _block(self, X: Array, Z: Array) -> Array:
        """The matrix of K(X[i], Z[j]), on checked arguments."""

    def _checked(self, dtype: Any) -> "Kernel":
        """The kernel with its parameters as scalars of `dtype`."""
        scalars = {name: as_scalar(f"kernel.{name}", getattr(self, name), dtype) for name in self._scalars}
        return dataclasses.replace(self, **scalars)  # type: ignore[type-var]

    def _valid(self) -> Array:
        """Whether the parameters give a kernel."""
        values = jnp.array([getattr(self, name) for name in self._scalars])
        return jnp.all(jnp.isfinite(values) & (values >= 0))

    def _anchors(self, X: Array) -> Array:
        """The training points as the second argument of `_block`."""
        return X

    def _diagonal(self, X: Array) -> Array:
        return jax.vmap(lambda x, z: self._block(x[None], z[None])[0, 0])(X, self._anchors(X))


@record
class Linear(Kernel):
    """x·z. Its classifiers pass through the origin: `Polynomial(1)` adds an intercept."""

    def _block(self, X: Array, Z: Array) -> Array:
        return dot(X, Z.T)


@record
class Polynomial(Kernel):
    """(x·z + offset)^degree, for a positive Python integer `degree` and an `offset` that is not negative."""

    degree: int = static(default=2)
    offset: Any = 1.0
    _scalars: ClassVar = ("offset",)

    def __post_init__(self) -> None:
        expect_count("degree", self.degree)

    def _block(self, X: Array, Z: Array) -> Array:
        return (dot(X, Z.T) + self.offset) ** int(self.degree)


@record
class RBF(Kernel):
    """exp(−gamma·‖x − z‖²), for a `gamma` that is not negative."""

    gamma: Any = 1.0
    _scalars: ClassVar = ("gamma",)

    def _block(self, X: Array, Z: Array) -> Array:
        if X.shape[1] <= _FEW_DIMENSIONS:
            squares = sum((X[:, axis, None] - Z[None, :, axis]) ** 2 for axis in range(X.shape[1]))
            return jnp.exp(-self.gamma * squares)
        # The exponential is taken inside the branch, which saves a pass over the block.
        x, z, gamma = lax.stop_gradient((X, Z, self.gamma))
        block = _of_squares(lambda squares: jnp.exp(-gamma * squares), x, z, gamma)
        return with_rule(block, lambda block, push: block * push(_rbf_exponents), X, Z, self.gamma)

    def _diagonal(self, X: Array) -> Array:
        return jnp.ones_like(X[:, 0])


def _centred(X: Array, Z: Array) -> tuple[Array, Array]:
    """The points about the mean of `Z`, so that a far origin cancels no digits."""
    middle = lax.stop_gradient(jnp.mean(Z, 0, keepdims=True))
    return X - middle, Z - middle


def _expanded_squares(X: Array, Z: Array) -> Array:
    return jnp.sum(X**2, 1)[:, None] + jnp.sum(Z**2, 1)[None, :] - 2 * dot(X, Z.T)


def _of_squares(function: Callable[[Array], Array], X: Array, Z: Array, gamma: Array) -> Array:
    """`function` of each ‖x − z‖², by one matrix product unless the points are so spread that its rounding shows."""
    near = _centred(X, Z)
    return either(
        gamma * jnp.max(jnp.sum(near[1] ** 2, 1), initial=0) > _SPREAD,
        lambda: lax.map(lambda z: function(jnp.sum((X - z[None]) ** 2, 1)), Z).T,
        lambda: function(_expanded_squares(*near)),
    )


def _rbf_exponents(X: Array, Z: Array, gamma: Array) -> Array:
    """The logarithms of the `RBF` kernel, with their derivatives."""
    squares = _of_squares(jnp.asarray, *lax.stop_gradient((X, Z, gamma)))
    return -gamma * graft(squares, _expanded_squares, *_centred(X, Z))


@record
class Precomputed(Kernel):
    """Says that `X` is the Gram matrix of the points. `decision` then takes K(new point, training point), by rows."""

    def gram(self, X: Any, Z: Any = None) -> Array:
        raise TypeError("a Precomputed kernel has no formula to evaluate")

    def _anchors(self, X: Array) -> Array:
        return jnp.arange(len(X), dtype=jnp.int32)

    def _block(self, X: Array, Z: Array) -> Array:
        return X[:, Z]

    def _diagonal(self, X: Array) -> Array:
        return jnp.diagonal(X)


@record
class _Function(Kernel):
    """A caller's function, traced, so that whatever it closes over is data like the parameters of the others."""

    constants: list[Array]
    jaxpr: Any = static()

    def __repr__(self) -> str:
        return "<function of two points>"

    def _block(self, X: Array, Z: Array) -> Array:
        def one(x: Array, z: Array) -> Array:
            return evaluate(self.jaxpr, self.constants, x, z)[0]

        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(X, Z).astype(X.dtype)


def as_kernel(kernel: Kernel | Callable[[Array, Array], Array] | str | None, dimension: int, dtype: Any) -> Kernel:
    """The `kernel` argument of `separate`, checked."""
    if kernel is None:
        return Linear()
    if isinstance(kernel, str) and kernel == "precomputed":
        return Precomputed()
    if isinstance(kernel, Kernel):
        return kernel._checked(dtype)
    if isinstance(kernel, type) or not callable(kernel):
        raise TypeError(
            f"kernel: got {describe(kernel)}, expected Linear(), Polynomial(degree, offset), RBF(gamma) or "
            "Precomputed() from jaxcone.kernels, or a function of two points"
        )
    point = vary_everywhere(jnp.zeros(dimension, dtype))
    with jax.default_matmul_precision("highest"):
        traced, value = trace(kernel, point, point)
    if getattr(value, "shape", None) != () or jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"kernel: it returns {value} for two points of shape {point.shape}, expected a real scalar")
    return _Function(traced.constants, traced.jaxpr)
