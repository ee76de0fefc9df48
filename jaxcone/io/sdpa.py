"""Sparse SDPA files: minimise cᵀx subject to Σ xᵢFᵢ − F₀ being positive semidefinite."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxcone.exchange.rows import ConeRows, triangle_index
from jaxcone.io.assemble import Entries, NamedProgram, assemble, reserve
from jaxcone.io.source import Source, parse_number, quote

_PUNCTUATION = str.maketrans("{}(),", "     ")


def read_sdpa(source: Source) -> NamedProgram:
    """Read the SDPA primal, whose variables are named x1, x2, ..."""
    lines, positive = _fields(source), partial(source.integer, low=1)
    (n,) = _header(source, lines, 1, "the number of variables", positive)
    reserve(source, n, 1)
    (count,) = _header(source, lines, 1, "the number of blocks", positive)
    reserve(source, n, count)
    sizes = _header(source, lines, count, "the block sizes", partial(source.integer, low=-np.inf))
    blocks = [ConeRows("psd", size) if size > 0 else ConeRows("nonnegative", -size) for size in sizes]
    reserve(source, n, sum(block.entries for block in blocks))
    c = np.array(_header(source, lines, n, "the objective", lambda text, _: source.number(text)))

    starts = [0, *itertools.accumulate(block.rows for block in blocks)]
    upper, lower = Entries(), Entries()
    for words in lines:
        words = _without_remark(words, 5)
        if len(words) != 5:
            raise source.error(f"got {len(words)} fields, expected a matrix, a block, a row, a column and a value")
        matrix = source.integer(words[0], "the matrix", 0, n)
        block = source.integer(words[1], "the block", 1, count) - 1
        i = source.integer(words[2], "the row", 1, blocks[block].size) - 1
        j = source.integer(words[3], "the column", 1, blocks[block].size) - 1
        if sizes[block] < 0 and i != j:
            raise source.error(f"block {block + 1} is diagonal, but this entry is off the diagonal")
        row = starts[block] + (i if sizes[block] < 0 else triangle_index(i, j))
        (upper if i <= j else lower).add(row, matrix, source.number(words[4]), source.line)
    # The format has no end mark. This is the one trace that a cut between two lines leaves.
    if n not in upper.columns and n not in lower.columns:
        raise source.error(f"the file ends with no entry of matrix {n}, so it may be cut off")

    _merge_triangles(source, upper, lower)
    F = upper.matrix(source, (starts[-1], n + 1))
    program = assemble(source, c, F[:, 1:], -F[:, [0]].toarray()[:, 0], blocks)
    return NamedProgram(program, tuple(f"x{i + 1}" for i in range(n)))


def _fields(source: Source) -> Iterator[list[str]]:
    for line in source.lines():
        line = line.lstrip()
        if line.upper().replace(" ", "") in ("*INTEGER", "*INTEGER*", "*RANK1"):
            cause = f"{quote(line)} declares integer or rank constraints"
            raise source.error(f"{cause}; jaxcone solves convex problems only")
        words = line.translate(_PUNCTUATION).replace("=", " =").split()
        if words and not line.startswith(('"', "*", "#", "“")):
            yield words


def _without_remark(words: list[str], count: int) -> list[str]:
    """Drop any text that follows the last number of a line, as in `3 = mDIM`."""
    return words[:count] if len(words) > count and parse_number(words[count]) is None else words


def _header(source: Source, lines: Iterator[list[str]], count: int, what: str, read: Callable[..., Any]) -> list[Any]:
    """The next `count` numbers, which may take several lines but end with one."""
    values: list[Any] = []
    while len(values) < count:
        words = next(lines, None)
        if words is None:
            raise source.error(f"the file ends before {what}, so it is empty or cut off")
        values += [read(word, what) for word in _without_remark(words, count - len(values))]
    if len(values) > count:
        raise source.error(f"got {len(values)} numbers for {what}, expected {count}")
    return values


def _merge_triangles(source: Source, upper: Entries, lower: Entries) -> None:
    """Move the entries below the diagonal into `upper`. One that is there already has to agree."""
    if not lower.rows:
        return
    given = dict(zip(zip(upper.rows, upper.columns, strict=True), upper.values, strict=True))
    for row, column, value, line in zip(lower.rows, lower.columns, lower.values, lower.lines, strict=True):
        if (row, column) not in given:
            upper.add(row, column, value, line)
        elif given[row, column] != value:
            raise source.error("this entry differs from its mirror image, but the matrices are symmetric", line)
