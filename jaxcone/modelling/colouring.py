"""The entries of a Jacobian of known pattern, from a few derivative passes.

Columns that share no row take one forward pass together. A few long rows would keep all columns apart, so those rows
take reverse passes instead, likewise shared.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxcone.backend.varying import vary_like
from jaxcone.linalg.sparse import CACHED_PATTERNS, Pattern
from jaxcone.linalg.terms import take
from jaxcone.modelling.dependence import relation


class Colouring(NamedTuple):
    """The pass of each column and of each row, or −1 for none, and where each entry stands among all their results."""

    columns: np.ndarray
    rows: np.ndarray
    places: np.ndarray


def _greedy(members: csr_array) -> np.ndarray:
    """A colour for each row that has entries, so that rows of one colour share no column."""
    taken, colours = [0] * members.shape[1], np.full(members.shape[0], -1, np.int64)
    starts, columns = members.indptr.tolist(), members.indices.tolist()
    for row in np.flatnonzero(np.diff(members.indptr)).tolist():
        entries, used = columns[starts[row] : starts[row + 1]], 0
        for column in entries:
            used |= taken[column]
        free = ~used & (used + 1)
        for column in entries:
            taken[column] |= free
        colours[row] = free.bit_length() - 1
    return colours


@functools.lru_cache(CACHED_PATTERNS)
def colouring(pattern: Pattern, reverse: bool) -> Colouring:
    """Colour a pattern. If `reverse` passes are allowed, they take the rows above the length that saves most."""
    (m, n), rows, columns = pattern.shape, pattern.rows, pattern.columns
    lengths = np.diff(pattern.starts)[rows]

    def passes(limit: int) -> int:
        return lengths[lengths <= limit].max(initial=0) + np.bincount(columns[lengths > limit]).max(initial=0)

    limits = [n, *(2**k for k in range(n.bit_length())[::-1]), 0]
    long = lengths > (min(limits, key=passes) if reverse else n)
    forward = _greedy(relation(columns[~long], rows[~long], (n, m)))
    backward = _greedy(relation(rows[long], columns[long], (m, n)))
    after = (int(forward.max(initial=-1)) + 1) * m
    places = np.where(long, after + backward[rows] * n + columns, forward[columns] * m + rows)
    if places.max(initial=0) >= 2**31:
        cause = f"the coefficients of {pattern} need too many derivative passes"
        raise ValueError(f"{cause}; split its long rows and columns")
    return Colouring(forward, backward, places.astype(np.int32))


def jacobian_entries(function: Callable[[Array], Array], at: Array, pattern: Pattern, dtype: np.dtype) -> Array:
    """The Jacobian's entries in the pattern's order, for a function of a vector whose values have this `dtype`."""
    columns, rows, places = colouring(pattern, not jnp.issubdtype(dtype, jnp.complexfloating))

    def seeds(colours: np.ndarray, dtype: np.dtype) -> Array:
        return vary_like(jax.nn.one_hot(colours.astype(np.int32), colours.max() + 1, dtype=dtype, axis=0), at)

    results = [jnp.zeros(0, dtype)]
    if columns.max(initial=-1) >= 0:
        results.append(jax.vmap(lambda seed: jax.jvp(function, (at,), (seed,))[1])(seeds(columns, at.dtype)))
    if rows.max(initial=-1) >= 0:
        results.append(jax.vmap(jax.vjp(function, at)[1])(seeds(rows, dtype))[0].astype(dtype))
    return take(jnp.concatenate([result.ravel() for result in results]), places)
