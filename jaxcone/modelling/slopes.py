"""Carry the slopes of affine arrays through a linear operation, in memory that follows the nonzeros of the model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxcone.linalg.terms import ranges
from jaxcone.modelling.dependence import Deferred, Dependence, relation
from jaxcone.modelling.linear_rules import Links

_GROWTH, _FEW = 8, 100_000
"""A product is deferred if it may have that many times the entries of its factors, and more than a few."""


def mixing(links: Links, result: Dependence, operands: Sequence[Dependence]) -> csr_array:
    """The links as a matrix, with a row for each entry of the result and a column for each entry of the operands."""
    entries, numbers = np.broadcast_arrays(*links)
    return relation(entries[numbers >= 0], numbers[numbers >= 0], (result.size, sum(one.size for one in operands)))


def mixed(matrix: csr_array, operands: Sequence[Dependence], blank: Dependence) -> Dependence:
    """`blank` with the slopes of `matrix` times the entries of all operands."""
    width, first = max(operand.width for operand in operands), 0
    deferred: dict[Deferred, csr_array] = {}
    for operand in operands:
        for left, later in operand.deferred:
            product = matrix[:, first : first + operand.size] @ left
            deferred[later] = deferred[later] + product if later in deferred else product
        first += operand.size
    slopes = scipy.sparse.vstack([one.rows(width) if one.slopes is None else one.slopes for one in operands], "csr")
    pairs = [(left, later) for later, left in deferred.items()]
    if np.diff(slopes.indptr)[matrix.indices].sum() <= _GROWTH * (matrix.nnz + slopes.nnz) + _FEW:
        return blank.with_slopes(matrix @ slopes, pairs)
    return blank.with_slopes(csr_array((blank.size, width), dtype=bool), [*pairs, (matrix, lambda left: left @ slopes)])


def accumulation(equation: Any, operand: Dependence, blank: Dependence) -> Dependence:
    """`blank` with the slopes of a cumulative sum of `operand`."""
    axis, step, size = equation.params["axis"], -1 if equation.params["reverse"] else 1, operand.size
    lines = np.moveaxis(np.arange(size).reshape(operand.shape), axis, -1)[..., ::step]
    order, length = lines.ravel(), operand.shape[axis]
    count, position = math.prod(lines.shape[:-1]), np.argsort(order)

    def times(left: csr_array) -> csr_array:
        # In each line that it reads, a row reaches all entries up to the last that it reads.
        rows, columns = left.nonzero()
        line, depth = np.divmod(position[columns], length)
        keys, which = np.unique(rows.astype(np.int64) * count + line, return_inverse=True)
        depths = np.zeros(len(keys), int)
        np.maximum.at(depths, which, depth + 1)
        rows, line = np.divmod(np.repeat(keys, depths), count)
        reached = relation(rows, order[line * length + ranges(depths)], (left.shape[0], size))
        return mixed(reached, [operand], Dependence(left.shape[:1])).rows(operand.width)

    every = relation(np.arange(size), np.arange(size), (size, size))
    return blank.with_slopes(csr_array((size, operand.width), dtype=bool), [(every, times)])
