"""The cones that files have and a `Program` lacks, rewritten: reordered, turned or rescaled.

The kinds are "free", "nonpositive", "rotated" (2·s[0]·s[1] ≥ ‖s[2:]‖²), and those that CBF names in capitals.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxcone.exchange.rows import CONES, FROM_DUAL_EXPONENTIAL, ROOT_HALF, ConeRows, lower_index

Part = tuple[ConeRows, Any, Any, Any]
"""A standard cone, and the terms of its rows: the place in it, the place in the file's cone, and the factor of each."""


def matrix_order(rows: int) -> int:
    """The order of the largest matrix whose triangle has no more than this many entries."""
    return (math.isqrt(8 * rows + 1) - 1) // 2


def standardized(blocks: Sequence[ConeRows]) -> tuple[scipy.sparse.csr_array, list[ConeRows]]:
    """A change of rows, and the standard cones after it."""
    start, count, cones, terms = 0, 0, [], [(np.zeros(0),) * 3]
    for block in blocks:
        if block.kind != "free":
            cone, places, rows, factors = _rewritten(block)
            terms.append((count + places, start + rows, np.full(len(rows), factors)))
            cones.append(cone)
            count += cone.rows
        start += block.rows
    i, j, factors = map(np.concatenate, zip(*terms, strict=True))
    return scipy.sparse.csr_array((factors, (i.astype(int), j.astype(int))), (count, start)), cones


def _rewritten(block: ConeRows) -> Part:
    places = np.arange(block.rows)
    if block.kind in CONES:
        return block, places, places, 1
    if block.kind == "nonpositive":
        return ConeRows("nonnegative", block.size), places, places, -1
    if block.kind == "rotated":
        factors = np.concatenate([ROOT_HALF * np.array([1, 1, 1, -1]), np.ones(block.size - 2)])
        return ConeRows("second_order", block.size), np.append([0, 1], places), np.append([1, 0], places), factors
    if block.kind in ("EXP", "EXP*"):
        change = FROM_DUAL_EXPONENTIAL if block.kind == "EXP*" else np.eye(3)
        i, j = change.nonzero()
        return ConeRows("exponential", 3), i, 2 - j, change[i, j]  # CBF lists the three rows in reverse.
    if block.kind == "SVECPSD":
        i, j = np.tril_indices(order := matrix_order(block.size))
        return ConeRows("psd", order), places, lower_index(i, j, order), np.where(i == j, 1, ROOT_HALF)
    weights = np.array(block.alpha) / sum(block.alpha)
    factors = np.append(1 / weights, np.ones(block.size - len(weights)))
    return _power_cone(block.size, weights.tolist()), places, places, factors if block.kind == "POW*" else 1


def _power_cone(size: int, weights: list[float]) -> ConeRows:
    """The plainest cone in which a mean of the first rows, with these weights, bounds the norm of the others."""
    if len(weights) == 1:
        return ConeRows("second_order", size)
    if (len(weights), size) == (2, 3):
        return ConeRows("power", 3, weights[0] / sum(weights))
    return ConeRows("generalized_power", size, tuple(weights))
