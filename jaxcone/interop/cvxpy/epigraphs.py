"""Undo CVXPY's epigraphs of norms.

CVXPY writes ‖u‖ ≤ v as ‖u‖ ≤ t and t ≤ v. That is one more unknown and one more row for each norm, and where the
constraint is slack t has no unique value. Putting v in the cone itself removes both.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from jaxcone.interop.cvxpy.affine import CONSTANT, Affine


class Folded(NamedTuple):
    """`[A b]` with the rows, cones and `columns` that are left. The old dual vector is `factors * y[duals]`."""

    Ab: Affine
    dims: Any
    columns: np.ndarray
    duals: np.ndarray
    factors: np.ndarray


def fold_epigraphs(Ab: Affine, dims: Any, needed: np.ndarray) -> Folded:
    """Remove each unknown, other than the `needed` ones, that only heads a cone and is bounded above by one row."""
    m, n = Ab.shape[0], Ab.shape[1] - 1
    linear = dims.zero + dims.nonneg
    spare = np.bincount(Ab.columns, minlength=n + 1) == 2
    spare[needed], spare[n] = False, False
    candidates = spare[Ab.columns] & (Ab.sources == CONSTANT)

    heads = np.isin(Ab.rows, linear + np.cumsum([0, *dims.soc])[:-1]) & (np.bincount(Ab.rows)[Ab.rows] == 1)
    heads &= candidates & (Ab.weights == -1)
    head_of = np.full(n + 1, -1)
    head_of[Ab.columns[heads]] = Ab.rows[heads]
    limits = np.flatnonzero(
        candidates & (head_of[Ab.columns] >= 0) & (Ab.weights > 0) & (dims.zero <= Ab.rows) & (Ab.rows < linear)
    )
    # A row that limits a sum of norms can go into only one of their cones.
    rows, first = np.unique(Ab.rows[limits], return_index=True)
    gone, coefficients = Ab.columns[limits[first]], Ab.weights[limits[first]]

    source, factors = np.arange(m), np.ones(m)
    source[head_of[gone]], factors[rows] = rows, 1 / coefficients
    kept, columns = np.setdiff1d(np.arange(m), rows), np.setdiff1d(np.arange(n), gone)
    target = np.arange(m)
    target[rows] = head_of[gone]
    folded = Ab.times_rows(factors).take(source[kept], np.append(columns, n))
    dims = copy.copy(dims)
    dims.nonneg -= len(rows)
    return Folded(folded, dims, columns, np.searchsorted(kept, target), factors)
