"""What the sections of an MPS file say, and the `Program` that it amounts to."""

import dataclasses
import math

import numpy as np
import scipy.sparse

from jaxcone.exchange.rows import ConeRows
from jaxcone.io.assemble import Entries, NamedProgram, assemble, reserve
from jaxcone.io.source import Source, quote
from jaxcone.linalg.sparse import Sparse

INFINITY = 1e20
"""A bound, right-hand side or range of this size or more is infinite, as in CPLEX and HiGHS."""


@dataclasses.dataclass
class MpsModel:
    """The content of an MPS file, with rows and columns numbered in their order of appearance."""

    rows: dict[str, int] = dataclasses.field(default_factory=dict)
    row_types: list[str] = dataclasses.field(default_factory=list)
    columns: dict[str, int] = dataclasses.field(default_factory=dict)
    entries: Entries = dataclasses.field(default_factory=Entries)
    sides: dict[int, float] = dataclasses.field(default_factory=dict)
    ranges: dict[int, float] = dataclasses.field(default_factory=dict)
    lower: dict[int, float] = dataclasses.field(default_factory=dict)
    upper: dict[int, float] = dataclasses.field(default_factory=dict)
    upper_lines: dict[int, int] = dataclasses.field(default_factory=dict)
    quadratic: Entries = dataclasses.field(default_factory=Entries)
    quadratic_section: str = ""
    objective: int | None = None
    maximize: bool = False

    def program(self, source: Source) -> NamedProgram:
        """The program. Its rows are the equalities, the upper limits and the lower ones, each with the bounds last."""
        m, n = len(self.rows), len(self.columns)
        lower, upper = np.array([*map(self._row_limits, range(m)), *self._column_limits(source)]).T
        equal = np.flatnonzero(lower == upper)
        below = np.flatnonzero((lower != upper) & (upper < math.inf))
        above = np.flatnonzero((lower != upper) & (lower > -math.inf))
        blocks = [ConeRows("zero", len(equal)), ConeRows("nonnegative", len(below) + len(above))]
        reserve(source, n, len(equal) + len(below) + len(above) + (n if self.quadratic.rows else 0))

        matrix = self.entries.matrix(source, (m, n))
        rows = scipy.sparse.vstack([matrix, scipy.sparse.eye_array(n)], format="csr")
        G = scipy.sparse.vstack([-rows[equal], -rows[below], rows[above]])
        h = np.concatenate([upper[equal], upper[below], -lower[above]])
        c = np.zeros(n) if self.objective is None else matrix[[self.objective]].toarray()[0]
        constant = 0.0 if self.objective is None else self.sides.get(self.objective, 0.0)
        offset = np.array(-constant) if constant else None
        program = assemble(source, c, G, h, blocks, P=self._hessian(source), offset=offset, maximize=self.maximize)
        return NamedProgram(program, tuple(self.columns))

    def _row_limits(self, row: int) -> tuple[float, float]:
        kind, side, width = self.row_types[row], self.sides.get(row, 0.0), self.ranges.get(row)
        if kind == "N" or math.isinf(side):
            return -math.inf, math.inf
        if width is None:
            width = 0.0 if kind == "E" else math.inf
        return (side - abs(width), side) if kind == "L" or (kind == "E" and width < 0) else (side, side + abs(width))

    def _column_limits(self, source: Source) -> list[tuple[float, float]]:
        limits = []
        for name, column in self.columns.items():
            lower, upper = self.lower.get(column, 0.0), self.upper.get(column, math.inf)
            if upper < 0 and column not in self.lower:
                lower = -math.inf
                message = f"{quote(name)} has a negative upper bound and no lower bound, which is taken as -inf, not 0"
                source.note("negative upper bound", message, self.upper_lines[column])
            limits.append((lower, upper))
        return limits

    def _hessian(self, source: Source) -> np.ndarray | Sparse | None:
        entries, section, n = self.quadratic, self.quadratic_section, len(self.columns)
        if not entries.rows:
            return None
        Q = entries.matrix(source, (n, n))
        i, j = np.asarray(entries.rows), np.asarray(entries.columns)
        off_diagonal = (i != j) & (Q[i, j] != 0)
        mirrored = off_diagonal & (Q[j, i] != 0)
        # QSECTION holds one triangle for some writers and both for others.
        both = section == "QMATRIX" or (section == "QSECTION" and mirrored.any())
        wrong = off_diagonal & ~mirrored if both else mirrored
        if wrong.any():
            fault = "both triangles, but this entry has no" if both else "one triangle, but this entry also has its"
            fix = "QUADOBJ for one triangle and QMATRIX for both"
            raise source.error(f"{section} lists {fault} mirror image; use {fix}", entries.lines[int(wrong.argmax())])
        diagonal = scipy.sparse.diags_array(Q.diagonal(), format="csr")
        Q = (Q - diagonal) / (2 if both else 1)
        Q = Q + Q.T + diagonal
        return Sparse(Q) if source.sparse else Q.toarray()
