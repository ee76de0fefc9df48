"""The Schur complement AᵀHA of a stack of large cones, formed from the sparsity of A.

On a semidefinite cone each column of A is a constraint matrix Aⱼ, and H is X ↦ ΣUXV for a few pairs U, V. As in
Fujisawa, Kojima and Nakata, "Exploiting sparsity in primal-dual interior-point methods for semidefinite programming",
the columns are sorted by their nonzeros. The densest go through H whole. For the others HAⱼ is computed only where one
of them has an entry. Any other cone, and an H of another form, takes the first formula throughout.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.hints import stored
from jaxcone.cones.blocks import Block
from jaxcone.cones.psd import PSD
from jaxcone.conic.kkt.interface import Kronecker, RowScaling
from jaxcone.core.numerics import dot
from jaxcone.linalg.scaled import ScaledSparse
from jaxcone.linalg.sparse import Pattern
from jaxcone.linalg.terms import add_at, ranges, summed_rows, take, take_rows

_VECTOR = 8
"""Crosses are taken in multiples of this, and in several of them, to fill the processor's vectors."""


def is_real_psd(block: Block) -> bool:
    """Whether the block's cones are of real symmetric matrices."""
    return isinstance(block.cone, PSD) and not block.is_complex


def congruence_cost(block: Block) -> float:
    """The predicted cost of scaling one vector of the block, in the units of `linalg/symbolic.py`."""
    return block.stack * block.dimension * (block.shape[-1] / 2 + 20)


def _in_rounds(function: Callable[[Array], Array], count: int, most: int, multiple: int = 1) -> Array:
    """The rows that `function` gives for 0, 1, …, count − 1, from calls with about `most` indices at most.

    The last call may get indices beyond those, so that each has a `multiple` of them.
    """
    rounds = -(-count // max(most, 1))
    size = -(-count // (rounds * multiple)) * multiple if count > multiple else count
    indices = jnp.arange(-(-count // size) * size, dtype=jnp.int32).reshape(-1, size)
    return (function(indices[0]) if len(indices) == 1 else lax.map(function, indices).reshape(indices.size, -1))[:count]


class _Crosses:
    """Sparse symmetric matrices as sums of crosses evᵀ + veᵀ, where e is a unit vector.

    An entry joins the cross of whichever of its two indices has more entries, so a full row and column is one cross.

    Attributes:
        cone, centre, arm: for each entry, its cone, the index of its cross's e, and its own index in v.
        depth: which cross of its matrix each entry belongs to.
        counts: how many crosses each matrix has.
    """

    def __init__(self, block: Block, rows: np.ndarray, matrix: np.ndarray) -> None:
        order, (self.cone, within) = block.shape[-1], np.divmod(rows, block.dimension)
        i, j = (index[within] for index in np.tril_indices(order))
        _, ends, degrees = np.unique(np.tile(matrix, 2) * order + np.append(i, j), False, True, True)
        by_row = np.greater_equal(*degrees[ends].reshape(2, -1))
        self.centre, self.arm = np.where(by_row, i, j), np.where(by_row, j, i)
        crosses, cross = np.unique(matrix * order + self.centre, return_inverse=True)
        self.counts = np.bincount(crosses // order)
        self.depth = ranges(self.counts)[cross]


class SchurComplement:
    """The entries of AᵀHA among the unknowns that each cone of a block touches.

    A cone's columns are ranked from the densest, and the columns of one rank are handled together in all the cones.

    Args:
        block: the stack of cones.
        A: the pattern of its rows, in the cones' real coordinates.
        held: about how many entries an intermediate array holds, since columns are taken a few at a time.

    Attributes:
        width: the most unknowns that one cone touches.
        cost: the predicted cost of `entries` where H has Kronecker factors, in the units of `linalg/symbolic.py`.
    """

    def __init__(self, block: Block, A: Pattern, held: int = 2**18) -> None:
        self._block, self._held = block, held
        self._touched, column = Pattern.of((block.stack, A.shape[1]), A.rows // block.dimension, A.columns)
        self._local = Pattern((A.shape[0], len(self._touched)), A.rows, column)
        self._crosses = _Crosses(block, A.rows, column) if is_real_psd(block) and len(A) else None
        counts = np.zeros(len(self._touched), int) if self._crosses is None else self._crosses.counts
        self._by_rank = np.lexsort((-counts, self._touched.rows))
        self._rank = ranges(np.bincount(self._touched.rows))[np.argsort(self._by_rank)].astype(np.int32)
        self.width = int(self._rank.max(initial=-1)) + 1
        # Each rank has as many slots as its matrices have crosses at most.
        self._slots = np.zeros(self.width, int)
        np.maximum.at(self._slots, self._rank, counts)
        costs = self._costs()
        self._dense = self.width if self._crosses is None else int(costs.argmin())
        self.cost = float(costs[self._dense])

    def _costs(self) -> np.ndarray:
        """The cost for each number of ranks that go through H whole."""
        (_, shape, _, stack), ranks = self._block, self.width
        size, whole = self._local.shape[0], 2 * congruence_cost(self._block) + 6 * len(self._local)
        nonzeros = np.bincount(self._rank[self._local.columns], minlength=ranks)
        slots, entries = (np.append(np.cumsum(counts[::-1])[::-1], 0) for counts in (self._slots, nonzeros))
        products = 0.7 * np.minimum(entries, len(np.unique(self._local.rows))) + 0.4 * entries
        each = size / 4 + 6 * stack * shape[-1] + products + 3 * len(self._rank)
        return whole * np.arange(ranks + 1) + slots * each

    def _triangles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each entry, its column of the higher rank and that of the lower, and the lower rank."""
        sizes = self._rank[self._by_rank] + 1
        later, rank = np.repeat(np.arange(len(sizes)), sizes), ranges(sizes)
        return self._by_rank[later], self._by_rank[later - sizes[later] + 1 + rank], rank

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two unknowns of each entry, on or below the diagonal. A pair comes once for each cone that has it."""
        first, second = (self._touched.columns[columns] for columns in self._triangles()[:2])
        return np.maximum(first, second), np.minimum(first, second)

    def entries(self, values: Array, scales: Array, T: RowScaling) -> Array:
        """The entries at `pairs` for H = TᵀT, where A has these `values` and its rows have these `scales`."""
        if not len(self._rank):
            return values[:0]
        factors = T.kronecker() if self._dense < self.width else None
        dense = self.width if factors is None else self._dense
        tables = [self._whole(values, scales, T, dense)] if dense else []
        if factors is not None:
            tables.append(self._by_crosses(values * take(scales, self._local.rows), factors))
        column, _, rank = self._triangles()
        return take(jnp.concatenate(tables).ravel(), (rank * len(self._rank) + column).astype(np.int32))

    def _whole(self, values: Array, scales: Array, T: RowScaling, count: int) -> Array:
        """A row of products with all columns for each of the first `count` ranks."""
        local = ScaledSparse(self._local, values, scales, jnp.ones(len(self._rank), values.dtype))

        def products(ranks: Array) -> Array:
            columns = jax.vmap(local.apply)((ranks[:, None] == self._rank[None]).astype(values.dtype))
            return jax.vmap(local.adjoint)(T.transpose(T.apply(columns)))

        return _in_rounds(products, count, self._held // max(self._local.shape[0], len(self._local)))

    def _by_crosses(self, values: Array, factors: Kronecker) -> Array:
        """A row for each of the other ranks, of its products with the columns of those ranks."""
        assert self._crosses is not None
        (stack, order), slots = (self._block.stack, self._block.shape[-1]), self._slots[self._dense :]
        kept = np.flatnonzero(self._rank[self._local.columns] >= self._dense).astype(np.int32)
        cone, centre, arm, depth = (getattr(self._crosses, name)[kept] for name in ("cone", "centre", "arm", "depth"))
        column, count = self._local.columns[kept], int(slots.sum())
        slot = (np.cumsum(slots) - slots)[self._rank[column] - self._dense] + depth
        values = take(values, kept) * np.where(centre == arm, 0.5, 0.5**0.5).astype(values.dtype)
        centres = np.zeros((stack, count), np.int32)
        centres[cone, slot] = centre + order * cone
        arms = add_at(jnp.zeros(stack * count * order, values.dtype), (cone * count + slot) * order + arm, values)
        rows, first, position = np.unique(self._local.rows[kept], return_index=True, return_inverse=True)
        p, q = ((order * cone + index)[first].astype(np.int32) for index in (centre, arm))

        def products(chosen: Array) -> Array:
            """The image of a cross under X ↦ UXV is (Ue)(Vv)ᵀ + (Uv)(Ve)ᵀ."""
            e, v = jnp.asarray(centres)[:, chosen], arms.reshape(stack, count, order)[:, chosen].mT

            def images(U: Array) -> tuple[Array, Array]:
                Ue, Uv = take_rows(U.reshape(-1, order), e).mT, dot(U, v)
                return stored(Ue.reshape(-1, len(chosen))), Uv.reshape(-1, len(chosen))

            sides = [(images(U), images(V)) for U, V in factors]
            image: Any = sum(
                take_rows(Ue, p) * take_rows(Vv, q) + take_rows(Uv, p) * take_rows(Ve, q)
                for (Ue, Uv), (Ve, Vv) in sides
            )
            image = image if len(rows) == len(kept) else take_rows(stored(image), position.astype(np.int32))
            return summed_rows(2 * values[:, None] * image, column, len(self._rank)).T

        most = max(self._held // max(len(kept), stack * order), 4 * _VECTOR)
        table = _in_rounds(products, count, most, _VECTOR)
        return table if count == len(slots) else summed_rows(table, np.repeat(np.arange(len(slots)), slots), len(slots))
