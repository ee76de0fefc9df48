"""A batch of programs as other solvers take it: one pattern for each matrix, and rows ordered by cone."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import jaxcone as jc


class Matrices(NamedTuple):
    """A pattern with sorted indices, and its values. They have a first axis unless the batch shares them."""

    pattern: sparse.csr_array
    values: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "Matrices":
        """From one matrix, sparse or dense, or from a dense stack, whose pattern is where any of them is not zero."""
        if np.ndim(matrix) == 3:
            used = np.any(matrix != 0, 0)
            return cls(sparse.csr_array(used), matrix[:, used])
        pattern = sparse.csr_array(matrix).sorted_indices()
        pattern.eliminate_zeros()
        return cls(pattern, pattern.data)

    @property
    def axis(self) -> int | None:
        """Its entry in `in_axes`."""
        return 0 if self.values.ndim == 2 else None

    def one(self, index: int) -> sparse.csr_array:
        """The matrix of an instance."""
        values = self.values if self.axis is None else self.values[index]
        return sparse.csr_array((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    def rows(self, start: int, stop: int) -> "Matrices":
        """These rows."""
        ends = self.pattern.indptr
        return Matrices(self.pattern[start:stop], self.values[..., ends[start] : ends[stop]])

    def permuted(self, rows: np.ndarray, columns: np.ndarray) -> "Matrices":
        """The rows and the columns in these orders."""
        numbered = Matrices(self.pattern, np.arange(1, self.pattern.nnz + 1)).one(0)[rows][:, columns].sorted_indices()
        return Matrices(numbered, self.values[..., numbered.data - 1])

    def dense(self) -> np.ndarray:
        """The matrix, or the stack."""
        array = np.zeros((*self.values.shape[:-1], *self.pattern.shape))
        array[..., *self.pattern.tocoo().coords] = self.values
        return array


class FlatBatch(NamedTuple):
    """Minimise ½xᵀPx + cᵀx with Ax + s = b. The rows are in the order of the fields that count them."""

    P: Matrices
    A: Matrices
    c: np.ndarray
    b: np.ndarray
    equalities: int
    inequalities: int
    second_order: tuple[int, ...] = ()
    psd: tuple[int, ...] = ()
    exponential: int = 0

    def objective(self, x: np.ndarray) -> np.ndarray:
        """The objective of each instance at its own x."""
        i, j = self.P.pattern.tocoo().coords
        return np.sum(self.P.values * x[:, i] * x[:, j], 1) / 2 + np.sum(self.c * x, 1)

    def shuffled(self, rng: np.random.Generator) -> "FlatBatch":
        """The same programs, with the unknowns, the equalities and the inequalities each in a random order."""
        columns, rows = rng.permutation(self.c.shape[1]), np.arange(self.b.shape[1])
        rng.shuffle(rows[: self.equalities])
        rng.shuffle(rows[self.equalities : self.equalities + self.inequalities])
        P, A = self.P.permuted(columns, columns), self.A.permuted(rows, columns)
        return self._replace(P=P, A=A, c=self.c[:, columns], b=self.b[:, rows])

    def program(self, *, dense: bool = False) -> tuple[jc.Program, jc.Program]:
        """The batch for `jc.solve`, and its `in_axes`. It takes second-order cones of one size, and no `psd`."""
        kinds = [
            ("equalities", jc.Zero(), (self.equalities,)),
            ("inequalities", jc.Nonnegative(), (self.inequalities,)),
            ("norms", jc.SecondOrder(), (len(self.second_order), max(self.second_order, default=0))),
            ("exponentials", jc.Exponential(), (self.exponential, 3)),
        ]
        A, b, cone, start = {}, {}, {}, 0
        for name, kind, shape in kinds:
            if stop := int(np.prod(shape)):
                rows = self.A.rows(start, start + stop)
                A[name] = rows.dense().reshape(*rows.values.shape[:-1], *shape, -1) if dense else jc.Sparse(*rows)
                b[name], cone[name] = self.b[:, start : start + stop].reshape(-1, *shape), kind
                start += stop
        P = None if not self.P.pattern.nnz else self.P.dense() if dense else jc.Sparse(*self.P)
        return jc.Program(self.c, A, b, cone, P), jc.Program(0, self.A.axis, 0, None, self.P.axis)
