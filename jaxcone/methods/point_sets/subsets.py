"""The ball of a few points in up to three dimensions, by Gärtner's pivots: the farthest point joins the support.

It then lies on the sphere, so the new centre is the nearest to it that is no farther from any point of the old support.
Every subset of those is tried at once. That takes no branch and no index, so it suits a chunk of instances.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.core.compiler import entry_at, stored
from jaxcone.core.transforms.loops import while_loop
from jaxcone.linalg.terms import take
from jaxcone.methods.point_sets.active_set import Support
from jaxcone.methods.selection import first_true

_PIVOTS = 24


class _Pivots(NamedTuple):
    """`excess` is how far the square of the `farthest` point's distance is beyond that of the radius, relatively."""

    center: Array
    corners: Array
    rows: Array
    weights: Array
    error: Array
    farthest: Array
    excess: Array
    pivots: Array


def tiny_ball(points: Array, used: Array) -> tuple[Array, Support, Array]:
    """The centre, the support in dimension + 1 slots, and whether they are right to rounding."""
    slots, small = jnp.arange(points.shape[1] + 1, dtype=jnp.int32), 64 * jnp.finfo(points.dtype).eps

    def measured(center: Array, square: Any, *support: Array) -> tuple[Array, ...]:
        squares = stored(jnp.where(used, jnp.sum((points - center[None]) ** 2, 1), -1))
        largest = jnp.max(squares)
        return center, *support, first_true(squares == largest), 1 - square / largest

    def pivot(old: _Pivots) -> _Pivots:
        point = entry_at(points, old.farthest)
        edges = stored(old.corners - point[None])
        shares, error = _best_subset(edges @ edges.T, points.shape[1])
        shift, free = shares @ edges, slots == first_true(shares == 0)
        corners, rows = jnp.where(free[:, None], point[None], old.corners), jnp.where(free, old.farthest, old.rows)
        weights = jnp.where(free, 1 - jnp.sum(shares), shares)
        return _Pivots(*measured(point + shift, shift @ shift, corners, rows, weights, error), old.pivots + 1)  # type: ignore[call-arg]

    # The origin is near the mean, so the point farthest from it is likely to stay.
    zero = jnp.zeros((), points.dtype)
    row = measured(jnp.zeros_like(points[0]), zero)[1]
    point, weights = entry_at(points, row), (slots == 0).astype(points.dtype)
    corners, rows = jnp.broadcast_to(point, (slots.size, point.size)), jnp.full_like(slots, row)
    first = _Pivots(*measured(point, zero, corners, rows, weights, zero), jnp.int32(0))  # type: ignore[call-arg]
    last = while_loop(lambda now: (now.excess > small) & (now.pivots < _PIVOTS), pivot, first)
    exact = (last.excess <= small) & (last.error <= small) & (jnp.min(last.weights) >= 0)
    return last.center, Support(last.rows, last.weights), exact


def _best_subset(gram: Array, most: int) -> tuple[Array, Array]:
    """The λ ≥ 0 with Gλ ≥ diag(G)/2, tight where λ is positive, and by how much it misses that."""
    size = len(gram)
    subsets = [own for count in range(1, most + 1) for own in itertools.combinations(range(size), count)]
    # A short subset is filled up from an identity, which borders G.
    table = np.array([(*own, *range(size + len(own), size + most)) for own in subsets], np.int32).T
    bordered = jnp.pad(gram, (0, most)) + jnp.diag((jnp.arange(size + most) >= size).astype(gram.dtype))
    flat, halves = stored(bordered.ravel()), jnp.pad(jnp.diagonal(gram) / 2, (0, most))
    rows = [[take(flat, i * (size + most) + j) for j in table] + [take(halves, i)] for i in table]

    # Gauss-Jordan elimination on all subsets at once. One that is nearly dependent is left to the general method.
    floors = [jnp.finfo(gram.dtype).eps ** (1 / 3) * row[k] for k, row in enumerate(rows)]
    for k in range(most):
        inverse = jnp.where(rows[k][k] > floors[k], 1 / rows[k][k], jnp.nan)
        lead = [inverse * entry for entry in rows[k]]
        rows = [
            lead if i == k else [a - row[k] * b for a, b in zip(row, lead, strict=True)] for i, row in enumerate(rows)
        ]
    found = stored(jnp.stack([row[-1] for row in rows]))
    shares = sum(jnp.where(table[k] == np.arange(size)[:, None], found[k][None], 0) for k in range(most))

    outside = (halves[:size, None] - gram @ shares) / jnp.max(halves)
    errors = jnp.max(jnp.maximum(outside, -shares), 0)
    errors = stored(jnp.where(jnp.isnan(errors), jnp.inf, errors))
    least = jnp.min(errors)
    return entry_at(jnp.transpose(shares), first_true(errors == least)), least
