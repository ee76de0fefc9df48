"""A product of cones in real coordinates: one flat vector, whose dot product is the cone's inner product."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.cones.interface import Cone
from jaxcone.cones.symmetric import Scaling, SymmetricCone, expect_symmetric
from jaxcone.core.pytrees import record, settings, static


class Block(NamedTuple):
    """A stack of equal cones."""

    cone: Cone
    shape: tuple[int, ...]
    is_complex: bool
    stack: int

    @property
    def dimension(self) -> int:
        """The real coordinates of one cone."""
        return self.cone.dimension(self.shape, self.is_complex)


@settings
class Blocks:
    """The layout of a flat vector. Equal cones share a block, so that the work does not grow with the leaves.

    The vector is the last axis of an array. Any axes before it are carried along.
    """

    blocks: tuple[Block, ...]

    @property
    def cones(self) -> tuple[Cone, ...]:
        """The product cone of what `split` returns."""
        return tuple(block.cone for block in self.blocks)

    @property
    def symmetric_cones(self) -> tuple[SymmetricCone, ...]:
        """The same, for code that needs their Jordan algebra."""
        return tuple(expect_symmetric("cone", cone) for cone in self.cones)

    @property
    def degree(self) -> int:
        """The degree of the barrier: on symmetric cones, the number of eigenvalues."""
        return sum(block.stack * block.cone.degree(block.shape) for block in self.blocks)

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(block.stack * block.dimension for block in self.blocks)

    def mask(self, test: Callable[[Cone], bool]) -> Array:
        """Which coordinates belong to a cone that passes `test`."""
        flags = [test(block.cone) for block in self.blocks]
        return jnp.asarray(np.repeat(flags, [block.stack * block.dimension for block in self.blocks]))

    @property
    def equalities(self) -> Array:
        """Which coordinates are equalities."""
        return self.mask(lambda cone: not cone.has_interior)

    @property
    def inequalities(self) -> Array:
        """Which coordinates are inequalities on their own."""
        return self.mask(lambda cone: cone.has_interior and cone.axes == 0)

    @property
    def has_equalities(self) -> bool:
        """Whether some cone has no interior."""
        return not all(cone.has_interior for cone in self.cones)

    @property
    def is_polyhedral(self) -> bool:
        """Whether there are only equalities and inequalities."""
        return all(cone.axes == 0 for cone in self.cones)

    def coordinates(self, v: Array) -> list[Array]:
        """Each block's part of `v`, with shape `(..., stack, dimension)`."""
        parts, start = [], 0
        for block in self.blocks:
            stop = start + block.stack * block.dimension
            parts.append(lax.slice_in_dim(v, start, stop, axis=-1).reshape(*v.shape[:-1], block.stack, block.dimension))
            start = stop
        return parts

    def only(self, index: int) -> "Blocks":
        """The layout of one block's coordinates."""
        return Blocks(self.blocks[index : index + 1])

    def split(self, v: Array) -> tuple[Array, ...]:
        """Each block's part of `v`, as a stack of the cone's own arrays."""
        parts = zip(self.blocks, self.coordinates(v), strict=True)
        return tuple(block.cone.unpack(part, block.shape, block.is_complex) for block, part in parts)

    def join(self, arrays: Sequence[Array]) -> Array:
        """The inverse of `split`. Only the symmetric part of a matrix counts."""
        return flatten([cone.pack(array) for cone, array in zip(self.cones, arrays, strict=True)])

    def each(self, operation: Callable[..., Array], *vectors: Array) -> Array:
        """The vector of `operation(cone, *arrays)`."""
        return self.join([operation(*row) for row in zip(self.cones, *map(self.split, vectors), strict=True)])

    def project(self, v: Array) -> Array:
        """The nearest point of the cone."""
        return self.each(lambda cone, a: cone.project(a), v)

    def complementarity(self, s: Array, y: Array, smoothing: Array | None) -> Array:
        """Zero where `s` and `y` are complementary, or on the central path for a `smoothing`."""
        return self.each(lambda cone, a, b: cone.complementarity(a, b, smoothing), s, y)

    def largest(self, v: Array) -> Array:
        """For each coordinate, the largest entry of `v` within its own cone."""
        parts = self.coordinates(v)
        return flatten([jnp.broadcast_to(jnp.max(part, -1, keepdims=True), part.shape) for part in parts])

    def violation(self, v: Array) -> Array:
        """For each coordinate, how far its cone's part of `v` is outside. It is at most 0 inside."""
        return self._spread([cone.violation(a) for cone, a in zip(self.cones, self.split(v), strict=True)])

    def violations(self, s: Array, y: Array) -> Array:
        """The same for `s` and the cone, stacked on that for `y` and the dual cone."""
        rows = zip(self.cones, self.split(s), self.split(y), strict=True)
        return self._spread([cone.violations(a, b) for cone, a, b in rows])

    def _spread(self, by_cone: Sequence[Array]) -> Array:
        pairs = zip(by_cone, self.blocks, strict=True)
        return flatten([jnp.broadcast_to(part[..., None], (*part.shape, block.dimension)) for part, block in pairs])

    def identity(self, like: Array) -> Array:
        """The identity of the Jordan algebra."""
        return self.join([cone.identity(a) for cone, a in zip(self.symmetric_cones, self.split(like), strict=True)])

    def product(self, u: Array, v: Array) -> Array:
        """The Jordan product."""
        rows = zip(self.symmetric_cones, self.split(u), self.split(v), strict=True)
        return self.join([cone.product(a, b) for cone, a, b in rows])

    def scaling(self, s: Array, y: Array) -> "ProductScaling":
        """The Nesterov-Todd scaling of a pair inside a symmetric cone."""
        rows = zip(self.symmetric_cones, self.split(s), self.split(y), strict=True)
        return ProductScaling(self, tuple(cone.scaling(a, b) for cone, a, b in rows))


def flatten(parts: Sequence[Array]) -> Array:
    """The inverse of `Blocks.coordinates`."""
    return jnp.concatenate([part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) for part in parts], -1)


@record
class ProductScaling:
    """The `Scaling` of every block, acting on flat vectors."""

    blocks: Blocks = static()
    parts: tuple[Scaling, ...]

    def of_block(self, index: int) -> "ProductScaling":
        """The scaling of one block, on its coordinates alone."""
        return ProductScaling(self.blocks.only(index), self.parts[index : index + 1])

    def _pairs(self, v: Array) -> Any:
        return zip(self.parts, self.blocks.split(v), strict=True)

    @property
    def point(self) -> Array:
        """λ = Ws = W⁻ᵀy."""
        return self.blocks.join([part.point for part in self.parts])

    def apply(self, v: Array) -> Array:
        """Wv, which takes a slack to the scaled space."""
        return self.blocks.join([part.apply(array) for part, array in self._pairs(v)])

    def transpose(self, v: Array) -> Array:
        """Wᵀv, which takes a scaled vector to a dual."""
        return self.blocks.join([part.transpose(array) for part, array in self._pairs(v)])

    def divide(self, v: Array) -> Array:
        """The u with λ∘u = v."""
        return self.blocks.join([part.divide(array) for part, array in self._pairs(v)])

    def rates(self, v: Array) -> Array:
        """The eigenvalues r of `v` relative to λ, all in one vector: λ + αv is in the cone while 1 + αr ≥ 0."""
        return jnp.concatenate([part.rates(array).ravel() for part, array in self._pairs(v)])
