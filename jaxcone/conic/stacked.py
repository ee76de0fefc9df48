"""`P` and `A` for a method that needs only their products. Each leaf keeps its own form, and its sharding."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones.packing import Packing
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import record, static
from jaxcone.linalg.krylov import probe, ritz_values

_CONVEXITY_STEPS = 60


@record
class Stacked:
    """The `Matrix` diag(rows)·M·diag(columns), where M is these leaves in the flat coordinates of `packing`.

    A scale of None is 1. Within a matrix cone the sizes of entries are right only for the cone as a whole.
    """

    leaves: tuple[Any, ...]
    packing: Packing = static()
    unknowns: int = static()
    rows: Array | None = None
    columns: Array | None = None
    is_absolute: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.packing.blocks.size, self.unknowns

    def _packed(self, by_leaf: Callable[[Any], Array], dtype: Any) -> Array:
        blanks = self.packing.unpack(jnp.zeros(self.shape[0], dtype))
        parts = [
            by_leaf(leaf).astype(blank.dtype) if blank.size else blank
            for leaf, blank in zip(self.leaves, blanks, strict=True)
        ]
        return _times(self.rows, self.packing.pack(parts))

    def _unpacked(self, y: Array) -> list[tuple[Any, Array]]:
        pairs = zip(self.leaves, self.packing.unpack(_times(self.rows, y)), strict=True)
        return [(leaf, part) for leaf, part in pairs if part.size]

    def apply(self, x: Array) -> Array:
        x = _times(self.columns, x)
        return self._packed(lambda leaf: leaf.apply(x), x.dtype)

    def adjoint(self, y: Array) -> Array:
        parts = [leaf.adjoint(jnp.abs(part) if self.is_absolute else part) for leaf, part in self._unpacked(y)]
        return _times(self.columns, functools.reduce(jnp.add, parts))

    def entrywise(self, function: Callable[[Array], Array]) -> "Stacked":
        rows, columns = jax.tree.map(function, (self.rows, self.columns))
        leaves = tuple(leaf.entrywise(function) for leaf in self.leaves)
        return Stacked(leaves, self.packing, self.unknowns, rows, columns, True)

    def scaled(self, rows: Array, columns: Array) -> "Stacked":
        return dataclasses.replace(self, rows=_times(self.rows, rows), columns=_times(self.columns, columns))

    def row_maxima(self, weights: Array) -> Array:
        return self._packed(lambda leaf: leaf.row_maxima(_times(self.columns, weights)), weights.dtype)

    def column_maxima(self, weights: Array) -> Array:
        parts = [leaf.column_maxima(jnp.abs(part)) for leaf, part in self._unpacked(weights)]
        return _times(self.columns, functools.reduce(jnp.maximum, parts))

    def take_rows(self, index: Array) -> Any:
        raise TypeError("A: its rows are known only by their products")


def _times(scale: Array | None, vector: Array) -> Array:
    return vector if scale is None else scale * vector


@record
class Curvature:
    """The `SymmetricMatrix` diag(rows)·M·diag(columns), for the symmetric part M of a square map."""

    leaf: Any
    rows: Array
    columns: Array
    is_symmetric: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), len(self.columns)

    def apply(self, x: Array) -> Array:
        x = self.columns * x
        return self.rows * (
            self.leaf.apply(x) if self.is_symmetric else (self.leaf.apply(x) + self.leaf.adjoint(x)) / 2
        )

    adjoint = apply

    def entrywise(self, function: Callable[[Array], Array]) -> "Curvature":
        return Curvature(self.leaf.entrywise(function), function(self.rows), function(self.columns), self.is_symmetric)

    def scaled(self, rows: Array, columns: Array) -> "Curvature":
        return Curvature(self.leaf, self.rows * rows, self.columns * columns, self.is_symmetric)

    def row_maxima(self, weights: Array) -> Array:
        return jnp.abs(self.rows) * self.leaf.row_maxima(self.columns * weights)

    column_maxima = row_maxima

    def take_rows(self, index: Array) -> Any:
        raise TypeError("P: its rows are known only by their products")

    def diagonal(self) -> Array:
        """Its absolute values, since it serves only as a scale."""
        return jnp.abs(self.rows * self.leaf.diagonal() * self.columns)

    def is_definite(self, shift: Array) -> Array:
        """A test, not a proof: it can miss a negative eigenvalue that is a thousandth of the largest."""
        scale = jax.lax.rsqrt(or_one(self.diagonal()))
        start, steps = probe(len(scale), 0, scale.dtype), min(_CONVEXITY_STEPS, len(scale))
        values = ritz_values(lambda v: scale * (self.apply(scale * v) + shift * scale * v), start, steps)
        noise = 8 * steps * jnp.finfo(scale.dtype).eps
        return (values[0] >= -noise * values[-1]) & jnp.isfinite(self.apply(start)).all()
