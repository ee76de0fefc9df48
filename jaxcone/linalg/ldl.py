"""The LDLᵀ factorisation of a sparse quasi-definite matrix, as a short chain of steps with constant indices.

A step takes the entries of a matrix to those of its Schur complement. It factors a stack of blocks at once, so the time
to compile follows the number of steps, not of entries. Every pivot's sign is known, and any order is allowed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcone.backend.hints import stored
from jaxcone.backend.loops import only_if, repeat
from jaxcone.core.numerics import entry_at
from jaxcone.linalg.dense import semidefinite_root
from jaxcone.linalg.ledger import Ledger, Read, Subtraction
from jaxcone.linalg.symbolic import SMALL, Schedule, Stack
from jaxcone.linalg.terms import Lookup, Terms, ranges

MARGIN = 4
"""Each update grows a diagonal entry by this many roundings, so that later cancellation cannot turn its sign."""


class _Tables:
    """What the steps are built from, one after another: the ledgers of the matrix and of the right-hand side."""

    def __init__(
        self, signs: np.ndarray, entries: Sequence[tuple[np.ndarray, np.ndarray]], sides: Sequence[np.ndarray]
    ) -> None:
        self.signs, self._alive = signs, np.ones(len(signs), bool)
        self.matrix, self.vector = Ledger([self.key(*pair) for pair in entries]), Ledger(sides)
        self.floors = Ledger([rows for rows, columns in entries if rows is columns])

    def key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """That of an entry and of its mirror image. It is negative if either node is −1."""
        return np.minimum(rows, columns).astype(np.int64) * len(self.signs) + np.maximum(rows, columns)

    def read(self, rows: np.ndarray, columns: np.ndarray) -> Read:
        return self.matrix.read(self.key(rows, columns))

    def eliminate(
        self, nodes: np.ndarray, rows: np.ndarray, columns: np.ndarray, *sources: np.ndarray
    ) -> Callable[..., list[Array]]:
        """The update of the matrix, by terms for these entries."""
        self._alive[nodes], count = False, len(self.signs)
        stay = self._alive[self.matrix.keys // count] & self._alive[self.matrix.keys % count]
        subtraction = self.matrix.subtract(stay, self.key(rows, columns), *sources)
        diagonals = [keys // count == keys % count for keys in subtraction.keys]

        def update(arrays: list[Array], *operands: Array) -> list[Array]:
            margin = MARGIN * float(jnp.finfo(arrays[0].dtype).eps)
            return subtraction(arrays, *operands, factors=[1 + margin * diagonal for diagonal in diagonals])

        return update

    def substitute(self, nodes: np.ndarray, *sources: np.ndarray) -> Subtraction:
        """That of the right-hand side, after `eliminate`."""
        return self.vector.subtract(self._alive[self.vector.keys], nodes, *sources)


def safe_pivots(pivots: Array, floor: Array | None) -> Array:
    """Pivots times their signs, which rounding can leave below their floor. With no floor, NaN marks a failure."""
    return jnp.where(pivots > 0, pivots, jnp.nan) if floor is None else jnp.maximum(jnp.abs(pivots), jnp.abs(floor) / 2)


class _Singles:
    """Supernodes of one pivot, without padding. The factors are the inverse pivots and the entries below them."""

    def __init__(self, stack: Stack, tables: _Tables, later: np.ndarray) -> None:
        nodes, counts, rest = stack.pivots.indices, np.diff(stack.rest.indptr), stack.rest.indices
        owner, entry, depth = np.repeat(np.arange(len(nodes)), counts), np.arange(len(rest)), ranges(counts)
        self.floor, self.signs = tables.floors.read(nodes), tables.signs[nodes]
        self.pivots, self.sides = tables.read(nodes, nodes), tables.vector.read(nodes)
        self.columns = tables.read(rest, nodes[owner])
        # Entries that all lie in one array are used where they are.
        self.source = next(iter(self.columns.lookups)) if len(self.columns.lookups) == 1 else None
        place = entry if self.source is None else self.columns.index
        first = np.repeat(entry, depth + 1)
        second = first - ranges(depth + 1)
        self.update = tables.eliminate(nodes, rest[first], rest[second], place[first], owner[first], place[second])
        self.substitute = tables.substitute(rest, place, owner)
        self.back = Terms(len(nodes), owner, place, later[rest])

    def factor(self, arrays: list[Array], floor: Any) -> tuple[Any, list[Array]]:
        signs = self.signs.astype(arrays[0].dtype)
        inverse = signs / safe_pivots(signs * self.pivots(arrays), floor and self.floor(floor))
        columns = stored(self.columns(arrays)) if self.source is None else arrays[self.source]
        inverse = stored(inverse)
        return (inverse, columns), self.update(arrays, columns, inverse, columns)

    def forward(self, factors: Any, sides: list[Array]) -> tuple[Array, list[Array]]:
        half = stored(factors[0] * self.sides(sides))
        return half, self.substitute(sides, factors[1], half)

    def backward(self, factors: Any, half: Array, later: Array) -> Array:
        return half - factors[0] * self.back.sum(factors[1], later)


def _padded(rows: scipy.sparse.csr_array, key: np.ndarray | None = None) -> np.ndarray:
    """The indices of each row down a column, sorted by `key`, and padded with −1."""
    counts = np.diff(rows.indptr)
    owner, table = np.repeat(np.arange(len(counts)), counts), np.full((counts.max(), len(counts)), -1)
    table[ranges(counts), owner] = rows.indices if key is None else rows.indices[np.lexsort((key[rows.indices], owner))]
    return table


class _SmallBlocks:
    """Supernodes padded to one size, with the stack in the last axis.

    With S the pivots' signs, a block is F = LSLᵀ and its coupling to the rest is LY. The update is −YᵀSY.
    """

    def __init__(self, stack: Stack, tables: _Tables, later: np.ndarray) -> None:
        nodes, rest, signs = _padded(stack.pivots, -tables.signs), _padded(stack.rest), tables.signs
        self.floor, self.signs = tables.floors.read(nodes), signs[np.where(nodes >= 0, nodes, nodes[:1])]
        self.block, self.coupling = tables.read(nodes[:, None], nodes[None]), tables.read(nodes[:, None], rest[None])
        self.padding = np.eye(len(nodes), dtype=np.int8)[..., None] * ((nodes < 0) * self.signs).astype(np.int8)
        self.sides, self.later = tables.vector.read(nodes), Lookup.of(np.where(rest >= 0, later[rest], -1))
        width, count = rest.shape
        i, j, k = np.nonzero(np.tri(width, dtype=bool)[..., None] & (rest >= 0)[:, None])
        self.update = tables.eliminate(stack.pivots.indices, rest[i, k], rest[j, k], (i * width + j) * count + k)
        self.substitute = tables.substitute(rest[rest >= 0], np.flatnonzero(rest >= 0))

    def _root(self, block: Array, signs: Array, floor: Array | None) -> Array:
        """L⁻¹, by elimination in place: row k holds the inverse up to its diagonal, and the matrix beyond."""
        size = len(block)
        index = lax.broadcasted_iota(jnp.int32, signs.shape, 0)

        def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, table = carry

            row, sign = entry_at(table, k), entry_at(signs, k)
            scale = lax.rsqrt(safe_pivots(sign * entry_at(row, k), None if floor is None else entry_at(floor, k)))
            row = stored(jnp.where(index == k, 1, row) * scale[None])
            column = jnp.where(index > k, -sign[None] * row, (index == k).astype(row.dtype))
            cleared = (index == k)[:, None] | ((index > k)[:, None] & (index == k)[None])
            beyond = (index == k)[:, None] & (index > k)[None]
            return k + 1, jnp.where(cleared, 0, table) + jnp.where(beyond, 0, column[:, None] * row[None])

        return repeat(size, eliminate, (jnp.int32(0), block))[1]

    def _divide(self, root: Array, columns: Array, *, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ times `columns`, of shape (pivots, any, stack)."""
        return self._contract(root if transposed else root.swapaxes(0, 1), columns)

    def _contract(self, left: Array, right: Array) -> Array:
        """leftᵀ·right for each block."""
        return jnp.sum(left[:, :, None] * right[:, None], 0)

    def factor(self, arrays: list[Array], floor: Any) -> tuple[Any, list[Array]]:
        signs, block = self.signs.astype(arrays[0].dtype), self.block(arrays)
        block = block + self.padding.astype(block.dtype) if self.padding.any() else block
        root = self._root(block, jnp.asarray(signs), floor and self.floor(floor))
        if not self.later.places.size:
            return (root, None), self.update(arrays, root[:0].ravel())
        Y = stored(self._divide(root, stored(self.coupling(arrays))))
        return (root, Y), self.update(arrays, stored(self._contract(signs[:, None] * Y, Y)).ravel())

    def forward(self, factors: Any, sides: list[Array]) -> tuple[Array, list[Array]]:
        (root, Y), signs = factors, self.signs.astype(sides[0].dtype)[:, None]
        half = stored(signs * self._divide(root, stored(self.sides(sides))[:, None]))
        return half, self.substitute(sides, half[:0].ravel() if Y is None else stored(self._contract(Y, half)).ravel())

    def backward(self, factors: Any, half: Array, later: Array) -> Array:
        (root, Y), signs = factors, self.signs.astype(half.dtype)[:, None]
        if Y is not None:
            half = stored(half - signs * self._contract(Y.swapaxes(0, 1), stored(self.later(later))[:, None]))
        return self._divide(root, half, transposed=True).ravel()


def _cholesky(block: Array, *retry: Array) -> Array:
    """With `retry` a block that rounding has left indefinite gets as much on its diagonal as it needs."""
    roots = lax.linalg.cholesky(block.T, symmetrize_input=False)
    if not retry:
        return roots
    failed = jnp.isnan(roots[:, -1, -1]).any()
    return only_if(failed, lambda _: jax.vmap(semidefinite_root)(block.T, jnp.abs(retry[0].T))[1], roots)


class _LargeBlocks(_SmallBlocks):
    """Blocks of one sign each, for LAPACK and matrix products. The root is L itself, with the stack first."""

    def _root(self, block: Array, signs: Array, floor: Array | None) -> Array:
        # LAPACK rounds once for each pivot before an entry, so the margin grows with their number.
        margin = MARGIN * len(block) ** 0.5 * float(jnp.finfo(block.dtype).eps)
        factors = jnp.where(jnp.eye(len(block), dtype=bool)[..., None], (1 + margin) * signs[:1, None], signs[:1, None])
        return _cholesky(factors * block, *([] if floor is None else [floor]))

    def _divide(self, root: Array, columns: Array, *, transposed: bool = False) -> Array:
        columns = jnp.moveaxis(columns, -1, 0)
        solved = lax.linalg.triangular_solve(root, columns, left_side=True, lower=True, transpose_a=transposed)
        return jnp.moveaxis(solved, 0, -1)

    def _contract(self, left: Array, right: Array) -> Array:
        return jnp.einsum("sic,sjc->ijc", left, right, precision="highest")


class Factorization:
    """The steps for one pattern. Its values, right-hand sides and solutions each come as a list of arrays.

    Args:
        signs: that of each node's pivot.
        entries: the rows and columns of each array of values. They list one triangle with all of the diagonal, once
            each, and have −1 for a value to ignore.
        sides: the nodes of each array of a right-hand side and of a solution, with −1 likewise.

    Attributes:
        position: each node's place in the order of elimination.
    """

    def __init__(
        self,
        schedule: Schedule,
        signs: np.ndarray,
        entries: Sequence[tuple[np.ndarray, np.ndarray]],
        sides: Sequence[np.ndarray],
    ) -> None:
        slots = [_padded(stack.pivots, -signs).ravel() for stack in schedule.stacks]
        nodes, self.position = np.concatenate(slots), np.zeros(len(signs), int)
        self.position[nodes[nodes >= 0]] = np.flatnonzero(nodes >= 0)
        tables, done = _Tables(signs, entries, sides), 0
        self._steps: list[_Singles | _SmallBlocks] = []
        for stack, own in zip(schedule.stacks, slots, strict=True):
            size, done = np.diff(stack.pivots.indptr).max(), done + len(own)
            kind = _Singles if size == 1 else _SmallBlocks if size <= SMALL else _LargeBlocks
            self._steps.append(kind(stack, tables, self.position - done))
        solution = Ledger([slots[0], nodes[len(slots[0]) :]])
        self._solution = [solution.read(own) for own in sides]

    def factor(self, values: list[Array], floor: list[Array] | None) -> list[Any]:
        """The factors. No pivot is smaller than its `floor`. With no floor, one of the wrong sign leaves a NaN."""
        factors = []
        for step in self._steps:
            own, values = step.factor(values, floor)
            factors.append(own)
        return factors

    def solve(self, factors: list[Any], sides: list[Array]) -> list[Array]:
        """The matrix's inverse times the right-hand side."""
        halves, found, later = [], sides[0][:0], sides[0][:0]
        for step, own in zip(self._steps, factors, strict=True):
            half, sides = step.forward(own, sides)
            halves.append(half)
        for step, own, half in reversed(list(zip(self._steps, factors, halves, strict=True))):
            later = stored(jnp.append(found, later))
            found = step.backward(own, half, later)
        return [read([found, later]) for read in self._solution]
