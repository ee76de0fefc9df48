"""The cones of CBF whose rows are not yet those of a `Program`: reordered, rescaled, or split into smaller cones."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcone.exchange.rows import ROOT_HALF, ConeRows

Combination = list[tuple[int, float]]
"""A new row, as old rows and their factors."""


class Rewritten(NamedTuple):
    """The new rows are `change` times the old ones followed by `added` new unknowns, and lie in `blocks`."""

    change: scipy.sparse.csr_array
    blocks: list[ConeRows]
    added: int


def matrix_order(rows: int) -> int:
    """The order of the largest matrix whose triangle has no more entries."""
    return (math.isqrt(8 * rows + 1) - 1) // 2


def rewritten(blocks: Sequence[ConeRows]) -> Rewritten:
    """Rewrite the kinds that CBF names in capitals. The `alpha` of a power cone holds all its weights."""
    total = sum(block.rows for block in blocks)
    fresh, start, count = iter(range(total, 2**62)), 0, 0
    new_blocks, parts = [], [np.zeros((3, 0))]
    for block in blocks:
        if block.kind.isupper():
            for new, rows in _parts(block, start, fresh):
                entries = [(count + i, *term) for i, row in enumerate(rows) for term in row]
                parts.append(np.array(entries, float).reshape(-1, 3).T)
                new_blocks.append(new)
                count += len(rows)
        else:
            parts.append(np.stack([count + np.arange(block.rows), start + np.arange(block.rows), np.ones(block.rows)]))
            new_blocks.append(block)
            count += block.rows
        start += block.rows
    (i, j, factors), end = np.concatenate(parts, 1), next(fresh)
    change = scipy.sparse.csr_array((factors, (i.astype(int), j.astype(int))), shape=(count, end))
    return Rewritten(change, new_blocks, end - total)


def _parts(block: ConeRows, at: int, fresh: Iterator[int]) -> Iterator[tuple[ConeRows, list[Combination]]]:
    if block.kind == "EXP":
        yield ConeRows("exponential", 3), [[(at + 2, 1)], [(at + 1, 1)], [(at, 1)]]
    elif block.kind == "EXP*":
        yield ConeRows("exponential", 3), [[(at + 2, 1), (at + 1, -1)], [(at + 2, -1)], [(at, 1)]]
    elif block.kind == "SVECPSD":
        # It lists the lower triangle by columns, with √2 off the diagonal.
        k = matrix_order(block.size)
        places = [(i, j) for i in range(k) for j in range(i + 1)]
        yield ConeRows("psd", k), [[(at + j * (2 * k - j - 1) // 2 + i, 1 if i == j else ROOT_HALF)] for i, j in places]
    else:
        yield from _power_parts(block, at, fresh)


def _power_parts(block: ConeRows, at: int, fresh: Iterator[int]) -> Iterator[tuple[ConeRows, list[Combination]]]:
    """A weighted mean of the first rows bounds the norm of the others. Each new unknown is the mean of a tail."""
    weights = np.array(block.alpha) / sum(block.alpha)
    bases = [[(at + i, 1 / weight if block.kind == "POW*" else 1.0)] for i, weight in enumerate(weights)]
    rest = [[(row, 1.0)] for row in range(at + len(bases), at + block.size)]
    if not rest or len(bases) == 1:
        yield ConeRows("second_order" if rest else "nonnegative", block.size), bases + rest
        return
    bounded = rest[0]
    if len(rest) > 1:
        bounded = [(next(fresh), 1.0)]
        yield ConeRows("second_order", 1 + len(rest)), [bounded, *rest]
    for i, base in enumerate(bases[:-1]):
        tail = bases[-1] if i == len(bases) - 2 else [(next(fresh), 1.0)]
        yield ConeRows("power", 3, float(weights[i] / weights[i:].sum())), [base, tail, bounded]
        bounded = tail
