"""From the sparse rows that a file lists to a `Program`."""

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcone.conic.program import Program
from jaxcone.exchange.rows import CONES, ConeRows, RowMap
from jaxcone.io.file_cones import standardized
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


def assemble(source: Source, c: np.ndarray, G: Any, h: np.ndarray, blocks: Sequence[ConeRows], **rest: Any) -> Program:
    """The program whose constraint is that Gx + h lies in `blocks`, with the other fields of a `Program` in `rest`.

    A matrix block lists its upper triangle by columns, unscaled. A block may also be of a kind in `file_cones`.
    """
    if any(block.kind not in CONES for block in blocks):
        change, blocks = standardized(blocks)
        reserve(source, len(c), sum(block.entries for block in blocks))
        G, h = change @ scipy.sparse.csr_array(G), change @ h
    G = scipy.sparse.csr_array(G)
    G.eliminate_zeros()
    if not all(np.isfinite(values).all() for values in (c, G.data, h)):
        raise source.error("a coefficient is too large for float64", 0)
    row_map = RowMap.of_blocks(blocks, "upper", off_diagonal=1.0)
    A = row_map.unpack(Sparse(-G) if source.sparse else -G)
    return Program(c=c, A=A, b=row_map.unpack(h), cone=row_map.cone, **rest)


def triangle_names(matrix: str, order: int, base: int) -> list[str]:
    """Names for the rows of a matrix block, with indices that count from `base`."""
    return [f"{matrix}[{i + base},{j + base}]" for i in range(order) for j in range(i + 1)]
