"""Centre and scale a point set without copying it, and take its rows and their weights."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.hints import opaque
from jaxcone.core.selection import first_true, row_of

_SAMPLE = 1024
_UNROLLED_COLUMNS = 8


class Frame(NamedTuple):
    """Coordinates in which the points are of size about 1. `unit` is a power of two, so scaling rounds nothing."""

    origin: Array
    unit: Array

    @classmethod
    def of(cls, points: Array, mask: Array, at_least: Array | float = 0.0) -> "Frame":
        """A frame about the mean of a sample of the points in use. It takes one pass."""
        points = opaque(points)
        stride = -(-len(points) // _SAMPLE)
        first, used = row_of(points, first_true(mask)), mask[::stride]
        size = jnp.maximum(jnp.sum(used), 1).astype(points.dtype)
        origin = first + jnp.sum(jnp.where(used[:, None], points[::stride] - first[None], 0) / size, 0)
        # The extent is not measured from the origin: XLA would share that difference with the next pass, and store it.
        extent = jnp.max(jnp.where(mask, _by_row(lambda x, o: jnp.abs(x - o), points, first, largest=True), 0))
        limits = jnp.finfo(points.dtype)
        exponent = jnp.clip(jnp.frexp(jnp.maximum(extent, at_least))[1], limits.minexp + 2, limits.maxexp - 3)
        return cls(origin, jnp.ldexp(jnp.ones_like(extent), exponent))

    def place(self, points: Array, mask: Array) -> Array:
        """The points in this frame, and zeros where they are masked."""
        return jnp.where(mask[:, None], (points - self.origin[None]) / self.unit, 0)

    def squares(self, points: Array) -> Array:
        """The squared norms of the points in this frame, in one pass."""
        inverse = 1 / self.unit
        return _by_row(lambda x, origin: ((x - origin) * inverse) ** 2, points, self.origin)

    def heights(self, points: Array, direction: Array) -> Array:
        """The products of the points in this frame with `direction`, in one pass."""
        return _by_row(lambda x, origin, u: (x - origin) * u, points, self.origin, direction) / self.unit


def lift(points: Array) -> Array:
    """The points with a last coordinate of 1, which makes affine functions of them linear."""
    return jnp.pad(points, ((0, 0), (0, 1)), constant_values=1)


def _by_row(term: Callable[..., Array], points: Array, *vectors: Array, largest: bool = False) -> Array:
    """The sum, or the largest, of each row's terms."""
    # Subtracting first keeps the digits that a product with the raw points would cancel away.
    if points.shape[1] > _UNROLLED_COLUMNS:
        totals = (jnp.max if largest else jnp.sum)(term(points, *(vector[None] for vector in vectors)), 1)
        # The library that a CPU calls would take on any arithmetic that follows, and then store all of the terms.
        return jnp.where(jnp.isnan(totals), jnp.nan, totals)
    # XLA, which runs huge point sets, reduces a short axis six times as slowly as it adds the terms written out.
    terms = (term(points[:, j], *(vector[j] for vector in vectors)) for j in range(points.shape[1]))
    return functools.reduce(jnp.maximum if largest else jnp.add, terms)


def convex_weights(weights: Array, members: Array) -> Array:
    """`weights` scaled to sum to 1 over `members`, and 0 elsewhere. Weights that are of no use become even."""
    weights = jnp.where(members & jnp.isfinite(weights), jnp.maximum(weights, 0), 0)
    weights = jnp.where(jnp.sum(weights) > 0, weights, members.astype(weights.dtype))
    return weights / jnp.sum(weights)


def take(array: Array, rows: Array | None) -> Array:
    """These rows of `array`, or all for None."""
    return array if rows is None else array[rows]
