"""Which unknowns a semidefinite constraint holds, and the sparse matrices that are left once they are eliminated.

A row of the cone holds an unknown if that is its only entry, no earlier row holds it, and P does not touch it. The
value z of such a row takes the unknown's place. Any other row of the cone, such as a constant corner, gets a z of its
own too, with the equation (Au)ᵢ − zᵢ = 0. Those rows are `linked`.
"""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.cones.blocks import Block, Blocks
from jaxcone.cones.psd import PSD
from jaxcone.linalg.sparse import Pattern, Sparse
from jaxcone.linalg.terms import Lookup, Terms, runs, take

_LEAST_ORDER = 12
"""A smaller cone keeps its unknowns. They cost little, and the dense solver then keeps more digits."""


def _partners(block: Block) -> np.ndarray:
    """The row that each row of a block is solved for together with: its mirror image if Hermitian, and else itself."""
    rows = np.arange(block.stack * block.dimension)
    return rows.reshape(block.stack, *block.shape).swapaxes(1, 2).ravel() if block.is_complex else rows


def _held_columns(A: Pattern, rows: np.ndarray, partners: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The column that each of these consecutive rows holds, or −1. Two partners may share their two columns."""
    first, end = A.starts[rows], A.starts[rows + 1]
    low, high = (np.append(A.columns, np.int32(-1))[np.where(end > first, place, -1)] for place in (first, end - 1))
    own = np.where(np.arange(len(rows)) > partners, high, low)
    holds = (own >= 0) & (end - first <= 2) & ~taken[own]
    for column in low, high:
        holds &= (column == own) | (column == own[partners])
    is_first = np.zeros_like(holds)
    is_first[np.flatnonzero(holds)[np.unique(own[holds], return_index=True)[1]]] = True
    return np.where(is_first & is_first[partners], own, -1)


class Held:
    """The split of a program's unknowns and rows.

    Attributes:
        spans: the slice of the rows of each block.
        holders: the blocks that hold unknowns. The vector z is their rows.
        columns: the column that each row holds, or −1.
        free: the unknowns that are not held.
        kept: the rows of the other blocks, and then the `linked` rows.
        coupled: the places in `kept` of the linked rows, and of the cones that touch a held unknown.
        saving: the arithmetic of factoring the dense blocks that the held unknowns would make.
    """

    def __init__(self, blocks: Blocks, P: Pattern | None, A: Pattern) -> None:
        (m, n), sizes = A.shape, [block.stack * block.dimension for block in blocks.blocks]
        self.blocks, self.A, self.spans = blocks, A, [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        self.columns, self.partners, self.holders, self.saving = np.full(m, -1), np.arange(m), [], 0.0
        taken = np.isin(np.arange(n), [] if P is None else P.columns)
        for index, (block, span) in enumerate(zip(blocks.blocks, self.spans, strict=True)):
            if type(block.cone) is PSD and block.shape[0] >= _LEAST_ORDER:
                own = _held_columns(A, np.arange(m)[span], _partners(block), taken)
                if 2 * np.sum(own >= 0) > len(own):
                    self.columns[span], self.partners[span] = own, span.start + _partners(block)
                    self.saving += np.sum(np.sum(own.reshape(block.stack, -1) >= 0, 1, float) ** 3) / 3
                    taken[own[own >= 0]] = True
                    self.holders.append(index)
        is_inside = np.repeat(np.isin(np.arange(len(sizes)), self.holders), sizes)
        is_held = np.isin(np.arange(n), self.columns)
        self.free, self.linked = np.flatnonzero(~is_held), np.flatnonzero(is_inside & (self.columns < 0))
        self.kept = np.append(np.flatnonzero(~is_inside), self.linked)
        widths = np.repeat([block.dimension for block in blocks.blocks], [block.stack for block in blocks.blocks])
        cones = np.repeat(np.arange(len(widths)), widths)
        self.coupled = np.flatnonzero(
            np.isin(cones[self.kept], cones[A.rows[is_held[A.columns]]]) | is_inside[self.kept]
        )

    @property
    def pays(self) -> bool:
        """Whether the dense system that is left takes less than half of the arithmetic that is saved."""
        coupled, kept, free = (float(len(index)) for index in (self.coupled, self.kept, self.free))
        cost = coupled**3 / 3 + coupled**2 * free + kept * free**2 + free**3 / 3 + 40 * kept * (coupled + free)
        return 2 * cost < self.saving


class Substitution:
    """The matrices of the program in z and the free unknowns, as functions of the entries of A.

    Attributes:
        coupling: the pattern of Eᵀ, where Ez is what the held unknowns add to the coupled rows.
    """

    def __init__(self, held: Held) -> None:
        A, (m, n), columns, partners = held.A, held.A.shape, held.columns, held.partners
        rows = np.flatnonzero(columns >= 0)
        own, shared = (np.flatnonzero(A.columns == wanted[A.rows]) for wanted in (columns, columns[partners]))
        shared = np.setdiff1d(shared, own)
        self._own, self._shared = (Lookup.of(places(A.rows[entries], m, entries)) for entries in (own, shared))
        self._partners = partners.astype(np.int32)
        # The values of the inverse come from a vector of each row's own coefficient, and then of its partner's.
        pairs = A.rows[shared]
        self._inverse, order = Pattern.of((n, m), columns[np.append(rows, pairs)], np.append(rows, partners[pairs]))
        self._inverse_sources = np.append(rows, m + pairs)[np.argsort(order)].astype(np.int32)

        coupled = places(held.kept[held.coupled], m)
        entries = np.flatnonzero(coupled[A.rows] >= 0)
        owner, terms = runs(self._inverse.starts, A.columns[entries])
        links, entries = held.linked, entries[owner]
        i, j = np.append(self._inverse.columns[terms], links), coupled[np.append(A.rows[entries], links)]
        self.coupling, targets = Pattern.of((m, len(held.coupled)), i, j)
        # Both operands get one more entry, for the −1 of a linked row.
        sources = np.append(entries, 0 * links + len(A)), np.append(terms, 0 * links + len(self._inverse))
        self._coupling = Terms(len(self.coupling), targets, *sources)

        kept, free = places(held.kept, m)[A.rows], places(held.free, n)[A.columns]
        entries = np.flatnonzero((kept >= 0) & (free >= 0))
        self._free, order = Pattern.of((len(held.free), len(held.kept)), free[entries], kept[entries])
        self._free_sources = entries[np.argsort(order)].astype(np.int32)

    def inverse(self, entries: Array) -> Sparse:
        """The N with u = Nz on the held unknowns. A coefficient that happens to be 0 is taken to be small."""
        own, shared = self._own(entries), self._shared(entries)
        own = jnp.where((own == 0) & (shared == 0), float(jnp.finfo(own.dtype).eps) ** 0.25, own)
        mirrored = take(own, self._partners)
        determinant = own * mirrored - shared * take(shared, self._partners)
        values = jnp.append(mirrored / determinant, -shared / determinant)
        return Sparse(self._inverse, take(values, self._inverse_sources))

    def coupled(self, entries: Array, inverse: Sparse) -> Sparse:
        """Eᵀ."""
        one = jnp.ones(1, entries.dtype)
        return Sparse(self.coupling, self._coupling.sum(jnp.append(entries, -one), jnp.append(inverse.values, one)))

    def free(self, entries: Array) -> Array:
        """The transpose of A on the kept rows and the free unknowns."""
        return Sparse(self._free, take(entries, self._free_sources)).todense()


def places(chosen: np.ndarray, size: int, values: np.ndarray | None = None) -> np.ndarray:
    """For each index below `size`, its place among the `chosen` or else the value at that place. It is −1 if absent."""
    table = np.full(size, -1)
    table[chosen] = np.arange(len(chosen)) if values is None else values
    return table
