"""The cones that files have and a `Program` lacks, rewritten: reordered, rescaled, or split into smaller cones.

The kinds are "free", "nonpositive", "rotated" (2·s[0]·s[1] ≥ ‖s[2:]‖²), and those that CBF names in capitals.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxcone.exchange.rows import CONES, FROM_DUAL_EXPONENTIAL, ROOT_HALF, ConeRows, lower_index

Part = tuple[ConeRows, Any, Any, Any]
"""A standard cone, and the terms of its rows: the place in the cone, the file's row, and the factor of each."""


def matrix_order(rows: int) -> int:
    """The order of the largest matrix whose triangle has no more than this many entries."""
    return (math.isqrt(8 * rows + 1) - 1) // 2


def standardized(blocks: Sequence[ConeRows]) -> tuple[scipy.sparse.csr_array, list[ConeRows]]:
    """A change of rows, and the standard cones after it. Columns beyond the old rows stand for new unknowns."""
    starts = np.cumsum([0, *(block.rows for block in blocks)]).tolist()
    fresh, count, cones, terms = itertools.count(starts[-1]), 0, [], [(np.zeros(0),) * 3]
    for block, start in zip(blocks, starts, strict=False):
        for cone, places, rows, factors in _parts(block, start, fresh) if block.kind != "free" else ():
            terms.append((count + places, rows, np.full(len(rows), factors)))
            cones.append(cone)
            count += cone.rows
    i, j, factors = map(np.concatenate, zip(*terms, strict=True))
    return scipy.sparse.csr_array((factors, (i.astype(int), j.astype(int))), (count, next(fresh))), cones


def _parts(block: ConeRows, start: int, fresh: Iterator[int]) -> Iterator[Part]:
    places = np.arange(block.rows)
    if block.kind in CONES:
        yield block, places, start + places, 1
    elif block.kind == "nonpositive":
        yield ConeRows("nonnegative", block.size), places, start + places, -1
    elif block.kind == "rotated":
        factors = np.concatenate([ROOT_HALF * np.array([1, 1, 1, -1]), np.ones(block.size - 2)])
        yield (
            ConeRows("second_order", block.size),
            np.append([0, 1], places),
            start + np.append([1, 0], places),
            factors,
        )
    elif block.kind in ("EXP", "EXP*"):
        change = FROM_DUAL_EXPONENTIAL if block.kind == "EXP*" else np.eye(3)
        i, j = change.nonzero()
        yield ConeRows("exponential", 3), i, start + 2 - j, change[i, j]  # CBF lists the three rows in reverse.
    elif block.kind == "SVECPSD":
        i, j = np.tril_indices(order := matrix_order(block.size))
        yield ConeRows("psd", order), places, start + lower_index(i, j, order), np.where(i == j, 1, ROOT_HALF)
    else:
        for cone, terms in _power_cones(block, start, fresh):
            rows, factors = np.array(terms).T
            yield cone, np.arange(cone.size), rows, factors


def _power_cones(block: ConeRows, start: int, fresh: Iterator[int]) -> Iterator[tuple[ConeRows, list[Any]]]:
    """Split a cone in which a mean of the first rows, with the weights `alpha`, bounds the norm of the others.

    Each new row is an old one, or a new unknown for the mean of a tail, and comes with its factor.
    """
    weights = np.array(block.alpha) / sum(block.alpha)
    bases = [(start + i, 1 / weight if block.kind == "POW*" else 1) for i, weight in enumerate(weights)]
    rest = [(row, 1) for row in range(start + len(bases), start + block.size)]
    if not rest or len(bases) == 1:
        yield ConeRows("second_order" if rest else "nonnegative", block.size), bases + rest
        return
    bounded = rest[0]
    if len(rest) > 1:
        bounded = next(fresh), 1
        yield ConeRows("second_order", 1 + len(rest)), [bounded, *rest]
    for i, base in enumerate(bases[:-1]):
        tail = bases[-1] if i == len(bases) - 2 else (next(fresh), 1)
        yield ConeRows("power", 3, float(weights[i] / weights[i:].sum())), [base, tail, bounded]
        bounded = tail
