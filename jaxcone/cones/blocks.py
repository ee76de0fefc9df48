"""A product of cones in real coordinates: one flat vector, whose dot product is the cone's inner product."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.cones.interface import Cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.numerics import far_limit, unit
from jaxcone.core.pytrees import record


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

    def by_cone(self, part: Array) -> Array:
        """The block's part of a vector, with shape `(..., stack, dimension)`."""
        return part.reshape(*part.shape[:-1], self.stack, self.dimension)

    def unpack(self, part: Array) -> Array:
        """The block's part of a vector, as a stack of arrays in the cone's shape."""
        return self.cone.unpack(self.by_cone(part), self.shape, self.is_complex) if self.cone.axes else part


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Blocks:
    """The layout of a flat vector. Equal cones share a block, so that the work does not grow with the leaves.

    The vector is the last axis of an array. Any axes before it are carried along. As a pytree its leaves are the
    cones' parameters, each with an entry for every cone of its block.
    """

    blocks: tuple[Block, ...]

    def tree_flatten(self) -> tuple[tuple[Cone, ...], tuple[Any, ...]]:
        return self.cones, tuple(block[1:] for block in self.blocks)

    @classmethod
    def tree_unflatten(cls, sizes: tuple[Any, ...], cones: Sequence[Cone]) -> "Blocks":
        return cls(tuple(Block(cone, *rest) for cone, rest in zip(cones, sizes, strict=True)))

    @property
    def bare(self) -> "Blocks":
        """The layout without the cones' parameters, so that it can be static."""
        return jax.tree.map(lambda _: None, self)

    @property
    def inner(self) -> "Blocks":
        """The blocks that are not equalities."""
        return Blocks(tuple(block for block in self.blocks if block.cone.has_interior))

    def take(self, chosen: Sequence[Array]) -> "Blocks":
        """The cones with these indices in each block."""

        def part(block: Block, index: Array) -> Block:
            return block._replace(cone=jax.tree.map(lambda leaf: leaf[index], block.cone), stack=len(index))

        return Blocks(tuple(map(part, self.blocks, chosen)))

    @property
    def cones(self) -> tuple[Cone, ...]:
        """The product cone of what `split` returns."""
        return tuple(block.cone for block in self.blocks)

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
    def has_matrices(self) -> bool:
        """Whether the elements of some cone are matrices."""
        return any(cone.axes > 1 for cone in self.cones)

    @property
    def is_symmetric(self) -> bool:
        """Whether every cone has a Jordan algebra."""
        return all(isinstance(cone, SymmetricCone) for cone in self.cones)

    @property
    def is_polyhedral(self) -> bool:
        """Whether there are only equalities and inequalities."""
        return all(cone.axes == 0 for cone in self.cones)

    def slices(self, v: Array) -> list[Array]:
        """Each block's part of `v`."""
        ends = [0, *itertools.accumulate(block.stack * block.dimension for block in self.blocks)]
        return [lax.slice_in_dim(v, start, stop, axis=-1) for start, stop in itertools.pairwise(ends)]

    def coordinates(self, v: Array) -> list[Array]:
        """Each block's part of `v`, with shape `(..., stack, dimension)`."""
        return list(map(Block.by_cone, self.blocks, self.slices(v)))

    def only(self, index: int) -> "Blocks":
        """The layout of one block's coordinates."""
        return Blocks(self.blocks[index : index + 1])

    def split(self, v: Array) -> tuple[Array, ...]:
        """Each block's part of `v`, as a stack of arrays in the cone's shape."""
        return tuple(map(Block.unpack, self.blocks, self.slices(v)))

    def join(self, arrays: Sequence[Array]) -> Array:
        """The inverse of `split`. Only the symmetric part of a matrix counts."""
        pairs = zip(self.cones, arrays, strict=True)
        return jnp.concatenate([flatten([cone.pack(array)]) if cone.axes else array for cone, array in pairs], -1)

    def each(self, operation: Callable[..., Array], *vectors: Array) -> Array:
        """The vector of `operation(cone, *arrays)`."""
        return self.join([operation(*row) for row in zip(self.cones, *map(self.split, vectors), strict=True)])

    def project(self, v: Array) -> Array:
        """The nearest point of the cone."""
        return self.each(lambda cone, a: cone.project(a), v)

    def project_dual(self, v: Array) -> Array:
        """The nearest point of the dual cone."""
        return self.each(lambda cone, a: cone.project_dual(a), v)

    def complementarity(self, s: Array, y: Array, smoothing: Array | None) -> Array:
        """Zero where `s` and `y` are complementary, or on the central path for a `smoothing`."""
        return self.each(lambda cone, a, b: cone.complementarity(a, b, smoothing), s, y)

    def off_centre(self, s: Array, y: Array, smoothing: Array) -> Array:
        """How far `s` and `y` are from the central path, in the units of `smoothing`."""
        return self.each(lambda cone, a, b: cone.off_centre(a, b, smoothing), s, y)

    def without_limits(self, b: Array) -> tuple[Array, Array]:
        """Which coordinates belong to a cone whose limit is +inf or near it, and `b` with the centre in their place."""
        far, flags, parts = far_limit(b.dtype), [], []
        for (cone, _, _, stack), array, part in zip(self.blocks, self.split(b), self.coordinates(b), strict=True):
            off = cone.unlimited(array, far)
            flags.append(jnp.zeros(stack, bool) if off is None else off)
            parts.append(part if off is None else jnp.where(off[:, None], cone.pack(cone.centre(array)), part))
        return self._spread(flags), flatten(parts)

    def largest(self, v: Array) -> Array:
        """For each coordinate, the largest entry of `v` within its own cone."""
        return self._spread([jnp.max(part, -1) for part in self.coordinates(v)])

    def total(self, v: Array) -> Array:
        """For each coordinate, the sum of the entries of `v` within its own cone."""
        return self._spread([jnp.sum(part, -1) for part in self.coordinates(v)])

    def magnitude(self, v: Array) -> Array:
        """For each coordinate, the size that rounding in its cone's `violation` goes with.

        That is the largest entry, or an eighth of the norm of a matrix, whose eigenvalues may dwarf its entries.
        """
        sizes = []
        for block, part in zip(self.blocks, self.coordinates(v), strict=True):
            size = jnp.max(jnp.abs(part), -1)
            sizes.append(jnp.maximum(size, unit(part)[1] / 8) if block.cone.axes > 1 else size)
        return self._spread(sizes)

    def violation(self, v: Array) -> Array:
        """For each coordinate, how far its cone's part of `v` is outside. It is at most 0 inside."""
        return self._spread([cone.violation(a) for cone, a in zip(self.cones, self.split(v), strict=True)])

    def violations(self, s: Array, y: Array) -> Array:
        """The violations of the cone by `s`, stacked on those of the dual cone by `y`."""

        def both(cone: Cone, s: Array, y: Array) -> Array:
            if isinstance(cone, SymmetricCone) and cone.has_interior:  # It is self-dual, so one decomposition serves.
                return cone.violation(jnp.stack([s, y]))
            return jnp.stack([cone.violation(s), cone.dual_violation(y)])

        return self._spread(list(map(both, self.cones, self.split(s), self.split(y))))

    def _spread(self, by_cone: Sequence[Array]) -> Array:
        """The vector in which each cone's value stands at all its coordinates."""
        pairs = zip(by_cone, self.blocks, strict=True)
        return flatten([jnp.broadcast_to(part[..., None], (*part.shape, block.dimension)) for part, block in pairs])

    def centre(self, like: Array) -> Array:
        """Where an interior point starts: on symmetric cones, the identity."""
        return self.each(lambda cone, a: cone.centre(a), like)

    def scaling(self, s: Array, y: Array) -> "ProductScaling":
        """The scaling of a pair inside the cone."""
        rows = zip(self.cones, self.split(s), self.split(y), strict=True)
        return ProductScaling(self, tuple(cone.scaling(a, b) for cone, a, b in rows))


def flatten(parts: Sequence[Array]) -> Array:
    """The inverse of `Blocks.coordinates`."""
    return jnp.concatenate([part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) for part in parts], -1)


@record
class ProductScaling:
    """The scaling of every block, acting on flat vectors. `Cone` describes the operations."""

    blocks: Blocks
    parts: tuple[Any, ...]

    def of_block(self, index: int) -> "ProductScaling":
        """The scaling of one block, on its coordinates alone."""
        return ProductScaling(self.blocks.only(index), self.parts[index : index + 1])

    def _rows(self, *vectors: Array) -> Any:
        return zip(self.blocks.cones, self.parts, *map(self.blocks.split, vectors), strict=True)

    @property
    def point(self) -> Array:
        """The scaled point λ = Ws = W⁻ᵀy."""
        return self.blocks.join([part.point for part in self.parts])

    def apply(self, v: Array) -> Array:
        """Wv, which takes a slack to the scaled space."""
        return self.blocks.join([part.apply(array) for _, part, array in self._rows(v)])

    def transpose(self, v: Array) -> Array:
        """Wᵀv, which takes a scaled vector to a dual."""
        return self.blocks.join([part.transpose(array) for _, part, array in self._rows(v)])

    def unscale(self, s: Array, y: Array, v: Array) -> Array:
        """W⁻¹v, but `v` itself on a cone of matrices."""
        rows = self._rows(s, y, v)
        return self.blocks.join([cone.unscale(a, b, part, w) if cone.axes <= 1 else w for cone, part, a, b, w in rows])

    def aim(self, mu: Array, ds: Array, dy: Array) -> Array:
        """The corrector's right-hand side, as in `Cone.aim`."""
        return self.blocks.join([cone.aim(part, mu, a, b) for cone, part, a, b in self._rows(ds, dy)])

    def reach(self, ds: Array | None, dy: Array) -> Array:
        """The inverses of the longest steps in all cones, as in `Cone.reach`, in one vector."""
        steps = [None] * len(self.parts) if ds is None else self.blocks.split(ds)
        pairs = zip(self._rows(dy), steps, strict=True)
        return jnp.concatenate([cone.reach(part, a, b).ravel() for (cone, part, b), a in pairs])
