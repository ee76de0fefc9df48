"""What a cone program asks of its matrices. Nothing but a linear solver looks behind these operations."""

from collections.abc import Callable
from typing import Protocol, Self

from jax import Array


class Matrix(Protocol):
    """A real matrix, as a pytree. Its products are in full precision on every device."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of columns."""

    def apply(self, x: Array, /) -> Array:
        """Ax."""

    def adjoint(self, y: Array, /) -> Array:
        """Aᵀy."""

    def entrywise(self, function: Callable[[Array], Array], /) -> Self:
        """The matrix of `function` of each entry. It must respect products, as `abs` and `square` do."""

    def scaled(self, rows: Array, columns: Array, /) -> Self:
        """diag(rows)·A·diag(columns)."""

    def row_maxima(self, weights: Array, /) -> Array:
        """The largest absolute entry in each row of A·diag(weights)."""

    def column_maxima(self, weights: Array, /) -> Array:
        """The largest absolute entry in each column of diag(weights)·A."""

    def take_rows(self, index: Array, /) -> "Matrix":
        """The matrix of these rows, whose indices may be traced."""


class SymmetricMatrix(Matrix, Protocol):
    """A `Matrix` that is its own transpose."""

    def diagonal(self) -> Array:
        """The diagonal."""

    def is_definite(self, shift: Array, /) -> Array:
        """Whether the matrix plus diag(shift) is finite and positive definite."""
