"""The LDLᵀ factorisation by levels: a short chain of steps, each of which eliminates a stack of supernodes at once.

The time to compile follows the number of steps, not of entries, and every step is a few large kernels. One vector holds
the matrix with its fill, as a panel for each step: the pivots' rows from the diagonal on. A step factors its panel, and
subtracts the Schur complement from the panels of later steps.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcone.backend.loops import only_if, repeat
from jaxcone.core.numerics import cholesky, divide, entry_at
from jaxcone.linalg.dense import semidefinite_root
from jaxcone.linalg.ldl import MARGIN, Entries, Factorization, positions, safe_pivots
from jaxcone.linalg.symbolic import SMALL, Schedule, Stack
from jaxcone.linalg.terms import Lookup, Terms, add_at, ranges, take


def _subtraction(targets: np.ndarray, *sources: np.ndarray) -> Callable[..., Array]:
    """The function of `(vector, *operands)` that subtracts each of these `Terms` from its target in the vector."""
    changed, sums = np.unique(targets, return_inverse=True)
    terms = Terms(len(changed), sums, *sources)
    return lambda vector, *operands: add_at(vector, changed, -terms.sum(*operands)) if len(changed) else vector


class _Singles:
    """A step of supernodes with one pivot each. Its factors are the inverse pivots and the entries beside them.

    Attributes:
        entries: the two positions of each entry of its panel.
        pairs: the two positions of each term of its Schur complement, and `sources` the sources of those terms.
    """

    def __init__(self, stack: Stack, position: np.ndarray, signs: np.ndarray) -> None:
        pivots, rest, counts = position[stack.pivots.indices], position[stack.rest.indices], np.diff(stack.rest.indptr)
        owner, entry, depth = np.repeat(np.arange(len(pivots)), counts), np.arange(len(rest)), ranges(counts)
        first = np.repeat(entry, depth + 1)
        second = first - ranges(depth + 1)
        self.entries = np.append(pivots, pivots[owner]), np.append(pivots, rest)
        self.pairs, self.sources = (rest[first], rest[second]), (first, second, owner[first])
        self._signs, self._forward = signs[stack.pivots.indices], _subtraction(rest, entry, owner)
        self._backward = Terms(len(pivots), owner, entry, rest)

    def factor(self, panel: Array, floor: Array | None) -> tuple[Any, tuple[Array, ...]]:
        """The factors, and the operands of the Schur complement's terms."""
        signs, (pivots, beside) = self._signs.astype(panel.dtype), jnp.split(panel, [len(self._signs)])
        inverse = signs / safe_pivots(signs * pivots, floor)
        return (inverse, beside), (beside, beside, inverse)

    def forward(self, factors: Any, rhs: Array, x: Array) -> tuple[Array, Array]:
        """The pivots' part of the forward substitution, from their `rhs`, and `x` with the later nodes updated."""
        half = factors[0] * rhs
        return half, self._forward(x, factors[1], half)

    def backward(self, factors: Any, half: Array, x: Array) -> Array:
        """The pivots' part of the solution, from that of the later nodes in `x`."""
        return half - factors[0] * self._backward.sum(factors[1], x)


def _padded(rows: scipy.sparse.csr_array, key: np.ndarray | None = None) -> np.ndarray:
    """The indices of each row down a column, sorted by `key`, and padded with −1."""
    counts = np.diff(rows.indptr)
    owner, table = np.repeat(np.arange(len(counts)), counts), np.full((counts.max(), len(counts)), -1)
    table[ranges(counts), owner] = rows.indices if key is None else rows.indices[np.lexsort((key[rows.indices], owner))]
    return table


class _SmallBlocks:
    """A step of supernodes that are padded to one size, with the stack in the last axis. It works as `_Singles` does.

    With S the pivots' signs, a block is F = LSLᵀ and its coupling to the rest is LY. The Schur complement is −YᵀSY.
    """

    def __init__(self, stack: Stack, position: np.ndarray, signs: np.ndarray) -> None:
        nodes = _padded(stack.pivots, -signs)
        pivots, rest = (np.append(position, -1)[table] for table in (nodes, _padded(stack.rest)))
        first, second = np.broadcast_arrays(pivots[:, None], np.concatenate([pivots, rest])[None])
        self.entries = np.where(first <= second, first, -1).ravel(), second.ravel()
        (width, count), used = rest.shape, rest >= 0
        i, j, k = np.nonzero(np.tri(width, dtype=bool)[..., None] & used[:, None])
        self.pairs, self.sources = (rest[i, k], rest[j, k]), ((i * width + j) * count + k,)
        self._signs, self._rest = signs[np.where(nodes >= 0, nodes, nodes[:1])], Lookup.of(rest)
        self._padding = np.eye(len(nodes), dtype=np.int8)[..., None] * ((nodes < 0) * self._signs).astype(np.int8)
        self._forward = _subtraction(rest[used], np.flatnonzero(used))

    def factor(self, panel: Array, floor: Array | None) -> tuple[Any, tuple[Array, ...]]:
        signs, (size, count) = jnp.asarray(self._signs, panel.dtype), self._signs.shape
        block, coupling = jnp.split(panel.reshape(size, -1, count), [size], 1)
        block = block + self._padding.astype(block.dtype) if self._padding.any() else block
        root = self._root(block, signs, None if floor is None else floor.reshape(size, count))
        Y = self._divide(root, coupling) if coupling.size else coupling
        return (root, Y), (self._contract(signs[:, None] * Y, Y).ravel(),)

    def forward(self, factors: Any, rhs: Array, x: Array) -> tuple[Array, Array]:
        (root, Y), signs = factors, self._signs.astype(x.dtype)[:, None]
        half = signs * self._divide(root, rhs.reshape(signs.shape))
        return half, self._forward(x, self._contract(Y, half).ravel())

    def backward(self, factors: Any, half: Array, x: Array) -> Array:
        (root, Y), signs = factors, self._signs.astype(x.dtype)[:, None]
        if Y.size:
            half = half - signs * self._contract(Y.swapaxes(0, 1), self._rest(x)[:, None])
        return self._divide(root, half, transposed=True).ravel()

    def _root(self, block: Array, signs: Array, floor: Array | None) -> Array:
        """L⁻¹, by elimination in place: row k holds the inverse up to its diagonal, and the matrix beyond."""
        index = lax.broadcasted_iota(jnp.int32, signs.shape, 0)

        def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, table = carry
            row, sign = entry_at(table, k), entry_at(signs, k)
            scale = lax.rsqrt(safe_pivots(sign * entry_at(row, k), None if floor is None else entry_at(floor, k)))
            row = jnp.where(index == k, 1, row) * scale[None]
            column = jnp.where(index > k, -sign[None] * row, (index == k).astype(row.dtype))
            cleared = (index == k)[:, None] | ((index > k)[:, None] & (index == k)[None])
            beyond = (index == k)[:, None] & (index > k)[None]
            return k + 1, jnp.where(cleared, 0, table) + jnp.where(beyond, 0, column[:, None] * row[None])

        return repeat(len(block), eliminate, (jnp.int32(0), block))[1]

    def _divide(self, root: Array, columns: Array, *, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ times `columns`, of shape (pivots, any, stack)."""
        return self._contract(root if transposed else root.swapaxes(0, 1), columns)

    def _contract(self, left: Array, right: Array) -> Array:
        """leftᵀ·right for each block."""
        return jnp.sum(left[:, :, None] * right[:, None], 0)


class _LargeBlocks(_SmallBlocks):
    """A step of blocks with one sign each, for LAPACK and matrix products. Its root is L, with the stack first."""

    def _root(self, block: Array, signs: Array, floor: Array | None) -> Array:
        # LAPACK rounds once for each pivot before an entry, so the margin grows with their number.
        margin = MARGIN * len(block) ** 0.5 * float(jnp.finfo(block.dtype).eps)
        lower = (jnp.where(jnp.eye(len(block), dtype=bool)[..., None], 1 + margin, 1) * signs[:1, None] * block).T
        roots = cholesky(lower)
        if floor is None:
            return roots

        def regularized(_: Array) -> Array:
            """A block that rounding has left indefinite gets as much on its diagonal as it needs."""
            return jax.vmap(semidefinite_root)(lower + jnp.tril(lower, -1).mT, jnp.abs(floor.T))[1]

        return only_if(jnp.isnan(roots[:, -1, -1]).any(), regularized, roots)

    def _divide(self, root: Array, columns: Array, *, transposed: bool = False) -> Array:
        return jnp.moveaxis(divide(root, jnp.moveaxis(columns, -1, 0), transposed=transposed), 0, -1)

    def _contract(self, left: Array, right: Array) -> Array:
        return jnp.einsum("sic,sjc->ijc", left, right, precision="highest")


def _spans(lengths: Sequence[int]) -> list[slice]:
    return [slice(end - length, end) for length, end in zip(lengths, np.cumsum(lengths).tolist(), strict=True)]


class ByLevels(Factorization):
    """The factorisation in the steps of a `Schedule`."""

    def __init__(self, schedule: Schedule, signs: np.ndarray, entries: Entries, nodes: Sequence[np.ndarray]) -> None:
        pivots = [_padded(stack.pivots, -signs) for stack in schedule.stacks]
        order = np.concatenate([table.ravel() for table in pivots])
        kinds = [
            _Singles if len(table) == 1 else _SmallBlocks if len(table) <= SMALL else _LargeBlocks for table in pivots
        ]
        position, self._length = positions(order), len(order)
        self._steps: list[Any] = [
            kind(stack, position, signs) for kind, stack in zip(kinds, schedule.stacks, strict=True)
        ]
        self._pivots = _spans([table.size for table in pivots])
        self._panels = _spans([len(step.entries[0]) for step in self._steps])
        keys = np.concatenate([first * len(order) + second for first, second in (step.entries for step in self._steps)])
        self._by_key = np.argsort(keys)
        self._keys, self._updates = keys[self._by_key], []
        for step in self._steps:
            i, j = step.pairs
            targets = self._place(np.minimum(i, j), np.maximum(i, j))
            self._updates.append((_subtraction(targets, *step.sources), np.unique(targets[i == j]).astype(np.int32)))
        super().__init__(order, len(keys), entries, nodes)

    def _place(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._by_key[np.searchsorted(self._keys, first * self._length + second)]

    def _eliminate(self, matrix: Array, floor: Array | None) -> list[Any]:
        factors, margin = [], MARGIN * float(jnp.finfo(matrix.dtype).eps)
        for step, pivots, panel, update in zip(self._steps, self._pivots, self._panels, self._updates, strict=True):
            subtract, diagonal = update
            found, operands = step.factor(matrix[panel], None if floor is None else floor[pivots])
            matrix = subtract(matrix, *operands)
            matrix = add_at(matrix, diagonal, margin * take(matrix, diagonal))
            factors.append(found)
        return factors

    def _substitute(self, factors: list[Any], x: Array) -> Array:
        steps, halves = list(zip(self._steps, factors, self._pivots, strict=True)), []
        for step, found, pivots in steps:
            half, x = step.forward(found, x[pivots], x)
            halves.append(half)
        for step, found, pivots in reversed(steps):
            x = lax.dynamic_update_slice(x, step.backward(found, halves.pop(), x), [pivots.start])
        return x
