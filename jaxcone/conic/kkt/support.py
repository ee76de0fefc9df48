"""Products with B = TA on semidefinite cones whose constraint matrices together have few entries.

T is the congruence X ↦ GXGᵀ. Au is sparse, and Aᵀ reads few entries, so one of its two matrix products is a sparse one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.hints import stored
from jaxcone.cones.blocks import Block
from jaxcone.conic.kkt.interface import RowScaling
from jaxcone.conic.kkt.schur import is_real_psd
from jaxcone.core.numerics import dot
from jaxcone.linalg.sparse import Pattern
from jaxcone.linalg.terms import add_at, summed_rows, take, take_rows

_LEAST_ORDER, _LARGEST_SHARE = 48, 0.15
"""The sparse product pays from that order, if the constraint matrices use up to that share of the entries."""


class OccupiedRows:
    """The rows of a block in which A has entries. Where they are many, or T is no congruence, T is applied whole."""

    def __init__(self, block: Block, A: Pattern) -> None:
        self._block, self._rows = block, np.unique(A.rows)
        is_sparse = 0 < len(self._rows) <= _LARGEST_SHARE * A.shape[0]
        self._pays = is_sparse and is_real_psd(block) and block.shape[-1] >= _LEAST_ORDER

    def _entries(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two rows of the stacked matrices for each entry, and the weight that packing gives it."""
        order, (cone, within) = self._block.shape[-1], np.divmod(self._rows, self._block.dimension)
        i, j = ((order * cone + index[within]).astype(np.int32) for index in np.tril_indices(order))
        return i, j, np.where(i == j, 1, 2**0.5).astype(dtype)

    def apply(self, T: RowScaling, v: Array) -> Array:
        """Tv, for a `v` that is 0 outside these rows."""
        if not self._pays or (G := T.congruence()) is None:
            return T.apply(v)
        (i, j, weights), Gt = self._entries(v.dtype), stored(G.mT.reshape(-1, G.shape[-1]))
        values = jnp.tile(take(v, self._rows) * weights / 2, 2)
        half = summed_rows(values[:, None] * take_rows(Gt, np.append(i, j)), np.append(j, i), len(Gt))
        return self._block.cone.pack(dot(G, half.reshape(G.shape))).ravel()

    def transpose(self, T: RowScaling, v: Array) -> Array:
        """A vector that equals Tᵀv in these rows."""
        if not self._pays or (G := T.congruence()) is None:
            return T.transpose(v)
        (i, j, weights), Gt = self._entries(v.dtype), stored(G.mT.reshape(-1, G.shape[-1]))
        half = dot(Gt.reshape(G.shape), self._block.unpack(v)).reshape(Gt.shape)
        return add_at(jnp.zeros_like(v), self._rows, weights * jnp.sum(take_rows(Gt, i) * take_rows(half, j), -1))
