"""A matrix with some rows switched off, which leaves the matrix itself for a batch to share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.core.pytrees import record
from jaxcone.linalg.operator import Matrix


@record
class Switched:
    """The `Matrix` diag(on)·`whole`, where `on` holds ones and zeros."""

    whole: Matrix
    on: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.shape

    def apply(self, x: Array) -> Array:
        return self.on * self.whole.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.whole.adjoint(self.on * y)

    def entrywise(self, function: Callable[[Array], Array]) -> "Switched":
        return Switched(self.whole.entrywise(function), self.on)

    def scaled(self, rows: Array, columns: Array) -> Any:
        """A matrix of the kind of `whole`."""
        return self.whole.scaled(self.on * rows, columns)

    def row_maxima(self, weights: Array) -> Array:
        return self.on * self.whole.row_maxima(weights)

    def column_maxima(self, weights: Array) -> Array:
        return self.whole.column_maxima(self.on * weights)

    def take_rows(self, index: Array) -> "Switched":
        return Switched(self.whole.take_rows(index), self.on[index])


def whole(A: Matrix) -> Any:
    """The matrix with no row switched off."""
    return A.whole if isinstance(A, Switched) else A


def switched_off(A: Matrix) -> Array:
    """Which rows of the matrix are switched off."""
    return A.on == 0 if isinstance(A, Switched) else jnp.zeros(A.shape[0], bool)
