"""What a trace proves about one array: its degree in the unknown, and where its coefficients can be nonzero."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array


def relation(rows: Any, columns: Any, shape: tuple[int, int]) -> csr_array:
    """The boolean matrix that is true at these places."""
    rows, columns = (np.ravel(axis) for axis in np.broadcast_arrays(rows, columns))
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Bilinear:
    """Products in which each unknown in a row of `left` is multiplied by each in the same row of `right`."""

    left: csr_array
    right: csr_array


Deferred = Callable[[csr_array], csr_array]
"""A boolean matrix that is too large to form, as the function that multiplies it from the left by another."""


class Dependence(NamedTuple):
    """An array that is constant, affine or quadratic in the unknown, or else has a `fault`.

    Attributes:
        slopes: if affine, a row for each entry, true at the unknowns that it depends on.
        products: if quadratic, the products that its entries are sums of.
        fault: the operation that made it something else.
        value: if constant and not traced, its value.
        support: if constant, which entries can be nonzero. None is all of them.
        sources: the traced values, among those closed over, that it depends on.
        factors: those of them that its terms of the highest degree depend on.
        deferred: more slopes, each the product of a matrix and a `Deferred` one. The rows of a cumulative sum, say,
            are formed only for the entries that the model goes on to use.
    """

    shape: tuple[int, ...]
    slopes: csr_array | None = None
    products: frozenset[Bilinear] = frozenset()
    fault: str | None = None
    value: Any = None
    support: np.ndarray | None = None
    sources: frozenset[int] = frozenset()
    factors: frozenset[int] = frozenset()
    deferred: tuple[tuple[csr_array, Deferred], ...] = ()

    @classmethod
    def known(cls, value: Any, *, lasting: bool = True) -> "Dependence":
        """A constant. Its zeros count only if they are `lasting`, and not just this call's."""
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
            return cls(value.shape, value=value)
        value = np.asarray(value)
        return cls(value.shape, value=value, support=value != 0 if lasting else None)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """The number of unknowns, if the array is affine in them, and else 0."""
        return 0 if self.slopes is None else self.slopes.shape[1]

    @property
    def degree(self) -> int:
        """The degree in the unknown: 0, 1 or 2, or 3 for any fault."""
        return 3 if self.fault else 2 if self.products else int(self.slopes is not None)

    @property
    def nonzero(self) -> np.ndarray:
        """Which entries of a constant can be nonzero."""
        return np.ones(self.shape, bool) if self.support is None else self.support

    def rows(self, width: int) -> csr_array:
        """All the slopes, or empty rows of this width."""
        if self.slopes is None:
            return csr_array((self.size, width), dtype=bool)
        return sum((matrix(left) for left, matrix in self.deferred), self.slopes)

    def with_slopes(self, slopes: csr_array, deferred: Iterable[tuple[csr_array, Deferred]] = ()) -> "Dependence":
        """This array with other slopes. If they are empty it is a constant, though not a known one."""
        deferred = tuple(pair for pair in deferred if pair[0].nnz)
        return self._replace(slopes=slopes if slopes.nnz or deferred else None, deferred=deferred)


def union(sets: Iterable[frozenset[Any]]) -> frozenset[Any]:
    """The union of any number of sets."""
    return frozenset().union(*sets)
