"""A complementary slack and dual on a product of cones, with the frame in which their conditions are entrywise."""

from typing import Any

from jax import Array

from jaxcone.cones.blocks import Blocks, flatten
from jaxcone.cones.interface import matvec
from jaxcone.core.pytrees import record


@record
class Shear:
    """The map I + N on slacks, with the N of `Cone.centring` for each block. Its inverse is I − N."""

    blocks: Blocks
    parts: tuple[Array | None, ...]

    def primal(self, v: Array, sign: int = 1) -> Array:
        """The image of a slack, or with a `sign` of −1 its preimage."""
        return self._plus(v, [None if part is None else sign * part for part in self.parts])

    def dual(self, v: Array, sign: int = 1) -> Array:
        """The image of a dual, or with a `sign` of −1 its preimage. The products of slacks and duals stay."""
        return self._plus(v, [None if part is None else -sign * part.mT for part in self.parts])

    def _plus(self, v: Array, matrices: list[Array | None]) -> Array:
        if all(N is None for N in matrices):
            return v
        pairs = zip(matrices, self.blocks.coordinates(v), strict=True)
        return flatten([part if N is None else part + matvec(N, part) for N, part in pairs])


@record
class Pair:
    """The `Split` of every block, on flat vectors. It splits the images of s and y under `shear`."""

    blocks: Blocks
    frames: tuple[Any, ...]
    s: Array
    y: Array
    share: Array
    total: Array
    shear: Shear

    @classmethod
    def of(cls, blocks: Blocks, s: Array, y: Array, smoothing: Array | None, shear: Shear | None = None) -> "Pair":
        """The complementary pair whose difference is s − y, or with `smoothing` the pair on the central path."""
        shear = shear or Shear(blocks, (None,) * len(blocks.cones))
        rows = zip(blocks.cones, blocks.split(shear.primal(s)), blocks.split(shear.dual(y)), strict=True)
        slacks, duals, frames, share, total = zip(*(cone.split(a, b, smoothing) for cone, a, b in rows), strict=True)
        s, y = shear.primal(blocks.join(slacks), -1), shear.dual(blocks.join(duals), -1)
        return cls(blocks, frames, s, y, flatten(share), flatten(total), shear)

    def of_block(self, index: int) -> "Pair":
        """The pair of one block, on its coordinates alone."""
        s, y, share, total = (self.blocks.slices(v)[index] for v in (self.s, self.y, self.share, self.total))
        blocks, one = self.blocks.only(index), slice(index, index + 1)
        return Pair(blocks, self.frames[one], s, y, share, total, Shear(blocks, self.shear.parts[one]))

    def into_frame(self, v: Array) -> Array:
        """`v`, which has been sheared, in the coordinates of the frame."""
        rows = zip(self.blocks.cones, self.blocks.split(v), self.frames, strict=True)
        return self.blocks.join([cone.into_frame(array, frame) for cone, array, frame in rows])

    def out_of_frame(self, v: Array) -> Array:
        """The inverse of `into_frame`."""
        rows = zip(self.blocks.cones, self.blocks.split(v), self.frames, strict=True)
        return self.blocks.join([cone.out_of_frame(array, frame) for cone, array, frame in rows])

    def divide(self, v: Array) -> Array:
        """The change of both the sheared s and the sheared y that changes their complementarity by `v`."""
        return self.out_of_frame(self.into_frame(v) / self.total)
