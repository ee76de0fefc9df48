"""The LDLᵀ factorisation of a sparse quasi-definite matrix: what its two shapes, `columns.py` and `levels.py`, share.

Every pivot's sign is known beforehand, so any order of elimination is allowed, and there is no pivoting.
"""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.linalg.terms import Lookup, add_at, take

MARGIN = 4
"""A pivot grows by this many roundings of the terms that make it up, so that cancellation cannot turn its sign."""

Entries = Sequence[tuple[np.ndarray, np.ndarray]]


def safe_pivots(pivots: Array, floor: Array | None) -> Array:
    """Raise pivots, given times their signs, to half their `floor`. With no floor, one of the wrong sign is NaN."""
    return jnp.where(pivots > 0, pivots, jnp.nan) if floor is None else jnp.maximum(jnp.abs(pivots), jnp.abs(floor) / 2)


class Factorization(abc.ABC):
    """The factorisation of one pattern. Its values, right-hand sides and solutions each come as a list of arrays.

    Args:
        order: the nodes in the order of elimination, with −1 for padding.
        size: the length of the one vector that holds the matrix and its fill.
        entries: the rows and columns of each array of values. They list one triangle with all of the diagonal, once
            each, and have −1 for a value to ignore.
        nodes: the nodes of each array of a right-hand side and of a solution, with −1 likewise.

    Attributes:
        position: each node's place in `order`.
        factor: gives the factors for `(values, floor)`. `floor` has the least size of the pivots, in an array for each
            array of values that is diagonal. If it is None, a pivot of the wrong sign leaves a NaN.
        solve: gives the solution for `(factors, rhs)`.
    """

    def __init__(self, order: np.ndarray, size: int, entries: Entries, nodes: Sequence[np.ndarray]) -> None:
        self.position, self._size, self._length = positions(order), size, len(order)
        self._places = []
        for i, j in (map(self._placed, pair) for pair in entries):
            first, second = np.minimum(i, j), np.maximum(i, j)
            self._places.append(np.where(first < 0, -1, self._place(np.maximum(first, 0), second)))
        self._diagonals = [self._placed(rows) for rows, columns in entries if rows is columns]
        self._nodes = list(map(self._placed, nodes))
        self.factor, self.solve = jax.jit(self._factor), jax.jit(self._solve)

    @abc.abstractmethod
    def _place(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the vector holds the entry between two positions, of which the first is not the later."""

    @abc.abstractmethod
    def _eliminate(self, matrix: Array, floor: Array | None) -> Any:
        """The factors of the matrix that the vector holds."""

    @abc.abstractmethod
    def _substitute(self, factors: Any, x: Array) -> Array:
        """The solution for the right-hand side `x`. Both are in the order of elimination."""

    def _placed(self, nodes: np.ndarray) -> np.ndarray:
        return np.where(nodes >= 0, self.position[nodes], -1)

    def _factor(self, values: list[Array], floor: list[Array] | None) -> Any:
        floors = None if floor is None else _scattered(self._length, self._diagonals, floor)
        return self._eliminate(_scattered(self._size, self._places, values), floors)

    def _solve(self, factors: Any, rhs: list[Array]) -> list[Array]:
        x = self._substitute(factors, _scattered(self._length, self._nodes, rhs))
        return [Lookup.of(places)(x) for places in self._nodes]


def positions(order: np.ndarray) -> np.ndarray:
    """The place of each node in `order`, which has −1 for padding."""
    return np.argsort(order)[np.sum(order < 0) :]


def _scattered(size: int, places: Sequence[np.ndarray], arrays: Sequence[Array]) -> Array:
    """The vector that has each array's entries at its places, and zeros elsewhere. A place of −1 is none."""
    vector = jnp.zeros(size, arrays[0].dtype)
    for index, array in zip(places, arrays, strict=True):
        used = np.flatnonzero(index >= 0).astype(np.int32)
        vector = add_at(vector, index[used], array if len(used) == len(index) else take(array, used))
    return vector
