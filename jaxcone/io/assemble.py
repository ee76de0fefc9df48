"""From the sparse rows that a file lists to a `Program`."""

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcone.conic.program import Program
from jaxcone.exchange.rows import ROOT_HALF, ConeRows, RowMap
from jaxcone.io.source import Source
from jaxcone.linalg.sparse import Sparse

_BYTES_PER_NAME = 64


class NamedProgram(NamedTuple):
    """A program, and the file's name for each entry of `x`."""

    program: Program
    names: tuple[str, ...]


class Entries:
    """The entries of a sparse matrix, each with the line that gave it."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines, self.values = array("q"), array("q"), array("q"), array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        """Append one entry."""
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)

    def matrix(self, source: Source, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """The matrix. An entry given twice is an error, since some solvers add the two and others keep one."""
        rows, columns, lines = np.asarray(self.rows), np.asarray(self.columns), np.asarray(self.lines)
        matrix = scipy.sparse.csr_array((np.asarray(self.values), (rows, columns)), shape=shape)
        if matrix.nnz < len(rows):
            order = np.lexsort((lines, columns, rows))
            repeats = np.flatnonzero((np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0))
            first = repeats[np.argmin(lines[order[repeats + 1]])]
            raise source.error(f"this entry repeats that of line {lines[order[first]]}", int(lines[order[first + 1]]))
        return matrix


def reserve(source: Source, unknowns: int, entries: int) -> None:
    """Raise unless a program of this many unknowns, with this many entries in `b`, is within the size limit."""
    if source.sparse:
        # The matrices are no larger than the file. What it only declares are the vectors and the tables of rows.
        source.reserve(_BYTES_PER_NAME * (entries + unknowns), "its vectors")
    else:
        source.reserve(8 * (entries + 1) * (unknowns + 1) + _BYTES_PER_NAME * unknowns)


def reserve_blocks(source: Source, unknowns: int, blocks: Sequence[ConeRows]) -> None:
    """`reserve` for these blocks."""
    reserve(source, unknowns, sum(block.entries for block in blocks))


def assemble(source: Source, c: np.ndarray, G: Any, h: np.ndarray, blocks: Sequence[ConeRows], **rest: Any) -> Program:
    """The program whose constraint is that Gx + h lies in `blocks`, with the other fields of a `Program` in `rest`.

    A matrix block lists its upper triangle by columns, unscaled. Beside the kinds of `RowMap`, a block may be
    "free", "nonpositive" or "rotated" (2·s[0]·s[1] ≥ ‖s[2:]‖²).
    """
    if any(block.kind in ("free", "nonpositive", "rotated") for block in blocks):
        change, blocks = _to_standard_cones(blocks)
        G, h = change @ G, change @ h
    G = scipy.sparse.csr_array(G)
    G.eliminate_zeros()
    if not all(np.isfinite(values).all() for values in (c, G.data, h)):
        raise source.error("a coefficient is too large for float64", 0)
    row_map = RowMap.of_blocks(blocks, "upper", off_diagonal=1.0)
    return Program(
        c=c, A=row_map.unpack(Sparse(-G) if source.sparse else -G), b=row_map.unpack(h), cone=row_map.cone, **rest
    )


def _to_standard_cones(blocks: Sequence[ConeRows]) -> tuple[scipy.sparse.csr_array, list[ConeRows]]:
    """An orthogonal change of rows that also drops the free ones, and the blocks after it."""
    sizes = np.array([block.rows for block in blocks])
    kinds = np.array([block.kind for block in blocks])
    total = int(sizes.sum())
    heads = (np.cumsum(sizes) - sizes)[kinds == "rotated"]
    diagonal = np.repeat(np.where(kinds == "nonpositive", -1.0, 1.0), sizes)
    diagonal[heads], diagonal[heads + 1] = ROOT_HALF, -ROOT_HALF
    rows, columns = np.r_[:total, heads, heads + 1], np.r_[:total, heads + 1, heads]
    values = np.r_[diagonal, np.full(2 * len(heads), ROOT_HALF)]
    change = scipy.sparse.csr_array((values, (rows, columns)), shape=(total, total))
    renamed = {"nonpositive": "nonnegative", "rotated": "second_order"}
    standard = [ConeRows(renamed.get(kind, kind), *rest) for kind, *rest in blocks if kind != "free"]
    return change[np.flatnonzero(np.repeat(kinds != "free", sizes))], standard


def triangle_names(matrix: str, order: int, base: int) -> list[str]:
    """Names for the rows of a matrix block, with indices that count from `base`."""
    return [f"{matrix}[{i + base},{j + base}]" for i in range(order) for j in range(i + 1)]
