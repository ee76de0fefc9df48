"""A complementary slack and dual on a product of cones, with the frame in which their conditions are entrywise."""

from typing import Any

from jax import Array

from jaxcone.cones.blocks import Blocks, flatten
from jaxcone.core.pytrees import record


@record
class Pair:
    """The `Split` of every block, on flat vectors."""

    blocks: Blocks
    frames: tuple[Any, ...]
    s: Array
    y: Array
    share: Array
    total: Array

    @classmethod
    def of(cls, blocks: Blocks, s: Array, y: Array, smoothing: Array | None) -> "Pair":
        """The complementary pair whose difference is s − y, or with `smoothing` the pair on the central path."""
        rows = zip(blocks.cones, blocks.split(s), blocks.split(y), strict=True)
        slacks, duals, frames, share, total = zip(*(cone.split(a, b, smoothing) for cone, a, b in rows), strict=True)
        return cls(blocks, frames, blocks.join(slacks), blocks.join(duals), flatten(share), flatten(total))

    def of_block(self, index: int) -> "Pair":
        """The pair of one block, on its coordinates alone."""
        vectors = (self.blocks.slices(v)[index] for v in (self.s, self.y, self.share, self.total))
        return Pair(self.blocks.only(index), self.frames[index : index + 1], *vectors)

    def into_frame(self, v: Array) -> Array:
        """`v` in the coordinates of the frame."""
        rows = zip(self.blocks.cones, self.blocks.split(v), self.frames, strict=True)
        return self.blocks.join([cone.into_frame(array, frame) for cone, array, frame in rows])

    def out_of_frame(self, v: Array) -> Array:
        """The inverse of `into_frame`."""
        rows = zip(self.blocks.cones, self.blocks.split(v), self.frames, strict=True)
        return self.blocks.join([cone.out_of_frame(array, frame) for cone, array, frame in rows])

    def divide(self, v: Array) -> Array:
        """The change of both s and y that changes their complementarity by `v`."""
        return self.out_of_frame(self.into_frame(v) / self.total)
