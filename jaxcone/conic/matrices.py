"""From the checked leaves of `P` and `A` to operators in flat coordinates: dense, sparse if any leaf is, or maps."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.hints import opaque
from jaxcone.cones.packing import Packing
from jaxcone.conic.stacked import Curvature, Stacked
from jaxcone.linalg.coo import COO
from jaxcone.linalg.dense import Columns, Dense
from jaxcone.linalg.ell import ELL
from jaxcone.linalg.operator import Matrix, SymmetricMatrix
from jaxcone.linalg.probed import Probed
from jaxcone.linalg.scaled import ScaledSparse
from jaxcone.linalg.sparse import CACHED_PATTERNS, Assembly, Pattern, Sparse
from jaxcone.linalg.terms import runs

_MAPS = Dense | COO | ELL | Probed
"""The leaves that `by_products` makes."""


def flat_matrices(P: Any, A: Sequence[Any], packing: Packing, sign: int) -> tuple[SymmetricMatrix | None, Matrix]:
    """`sign` times the symmetric part of P, and the leaves of A as the rows of `packing`."""
    n = A[0].shape[-1]
    if any(isinstance(leaf, _MAPS) for leaf in (P, *A)):
        leaves = tuple(leaf if isinstance(leaf, _MAPS) else Dense(leaf) for leaf in A)
        stacked, ones = (
            Stacked(leaves, Packing(packing.blocks.bare, packing.leaves), n),
            jnp.ones(n, jnp.finfo(A[0].dtype).dtype),
        )
        return P and Curvature(P, sign * ones, ones, getattr(P, "is_symmetric", isinstance(P, Dense))), stacked
    if n == 0:
        return None, Columns(Dense(jnp.zeros((1, packing.blocks.size), jnp.finfo(_values(A[0]).dtype).dtype)))
    if not any(isinstance(leaf, Sparse) for leaf in (P, *A)):
        At = packing.pack([jnp.moveaxis(leaf, -1, 0) for leaf in A], (n,))
        return None if P is None else Dense((sign / 2) * (P + P.T)), Columns(Dense(At))
    dtype = np.result_type(*(_values(leaf).dtype for leaf in A))
    # Values that are constants would be folded through every table, very slowly.
    values = opaque(jnp.concatenate([_values(leaf).astype(dtype) for leaf in A]))
    rows = ScaledSparse.of(_packed(Packing(packing.blocks.bare, packing.leaves), tuple(map(_pattern, A)))(values))
    if P is None or not _values(P).size:
        return None, rows
    return ScaledSparse.of(symmetric_part(Sparse(_pattern(P), sign * _values(P)))), rows


def symmetric_part(P: Sparse) -> Sparse:
    """(P + Pᵀ)/2."""
    return _symmetrized(P.pattern)(opaque(P.values))


def _values(leaf: Any) -> Array:
    return leaf.values if isinstance(leaf, Sparse) else leaf.ravel()


def _pattern(leaf: Any) -> Pattern:
    return leaf.pattern if isinstance(leaf, Sparse) else _full(math.prod(leaf.shape[:-1]), leaf.shape[-1])


@functools.lru_cache(CACHED_PATTERNS)
def _full(m: int, n: int) -> Pattern:
    return Pattern((m, n), *np.divmod(np.arange(m * n), n))


@functools.lru_cache(CACHED_PATTERNS)
def _packed(packing: Packing, patterns: tuple[Pattern, ...]) -> Assembly:
    starts = np.cumsum([0, *(pattern.shape[0] for pattern in patterns)])
    entries = np.concatenate([start + pattern.rows for start, pattern in zip(starts, patterns, strict=False)])
    columns, M = np.concatenate([pattern.columns for pattern in patterns]), packing.matrix()
    sources, terms = runs(M.indptr, entries)
    return Assembly((M.shape[0], patterns[0].shape[1]), M.indices[terms], columns[sources], sources, M.data[terms])


@functools.lru_cache(CACHED_PATTERNS)
def _symmetrized(P: Pattern) -> Assembly:
    mirrored = np.flatnonzero(P.rows != P.columns)
    sources = np.append(np.arange(len(P)), mirrored)
    rows, columns = np.append(P.rows, P.columns[mirrored]), np.append(P.columns, P.rows[mirrored])
    return Assembly(P.shape, rows, columns, sources, np.where(rows == columns, 1, 0.5))
