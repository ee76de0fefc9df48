"""What a trace proves about one array: its degree in the unknown, and where its coefficients can be nonzero."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array


def relation(rows: Any, columns: Any, shape: tuple[int, int]) -> csr_array:
    """The boolean matrix that is true at these places."""
    rows, columns = (np.ravel(axis) for axis in np.broadcast_arrays(rows, columns))
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Bilinear:
    """Each unknown in a row of `left` is multiplied by each in the same row of `right`."""

    left: csr_array
    right: csr_array


@dataclasses.dataclass(frozen=True, eq=False)
class Dependence:
    """An array that is constant, affine or quadratic in the unknown, or else has a `fault`.

    Attributes:
        slopes: if affine, a row for each entry, true at the unknowns that it depends on.
        products: if quadratic, the products that its entries are sums of.
        fault: the operation that made it something else.
        value: if constant and not traced, its value.
        support: if constant, which entries can be nonzero. None is all of them.
        sources: the traced values, among those closed over, that it depends on.
        factors: those of them that its terms of the highest degree depend on.
    """

    shape: tuple[int, ...]
    slopes: csr_array | None = None
    products: frozenset[Bilinear] = frozenset()
    fault: str | None = None
    value: Any = None
    support: np.ndarray | None = None
    sources: frozenset[int] = frozenset()
    factors: frozenset[int] = frozenset()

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
    def degree(self) -> int:
        """0, 1 or 2, or 3 for any fault."""
        return 3 if self.fault else 2 if self.products else int(self.slopes is not None)

    @property
    def nonzero(self) -> np.ndarray:
        """Which entries of a constant can be."""
        return np.ones(self.shape, bool) if self.support is None else self.support

    def rows(self, width: int) -> csr_array:
        """`slopes`, or empty rows."""
        return csr_array((self.size, width), dtype=bool) if self.slopes is None else self.slopes

    def with_slopes(self, slopes: csr_array) -> "Dependence":
        """If they are empty it is a constant, though not a known one."""
        return dataclasses.replace(self, slopes=slopes if slopes.nnz else None)


def union(sets: Iterable[frozenset[Any]]) -> frozenset[Any]:
    """Of any number of sets."""
    return frozenset().union(*sets)
