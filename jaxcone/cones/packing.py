"""Between the leaves of a product of cones and the flat vector that methods work on."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcone.cones.blocks import Block, Blocks
from jaxcone.cones.interface import Cone
from jaxcone.core.pytrees import settings


@settings
class Packing:
    """Where each leaf of a product of cones lies in the flat vector."""

    blocks: Blocks
    leaves: tuple[tuple[tuple[int, ...], bool, int | None], ...]
    """The shape of each leaf, whether it is complex, and its block, which an empty leaf has not."""

    @classmethod
    def of(cls, cones: Sequence[Cone], element: Sequence[Array]) -> "Packing":
        """The packing of elements like this one, of `fitted` cones."""
        members: dict[tuple[Any, tuple[int, ...], bool], list[tuple[Cone, int]]] = {}
        leaves = []
        for cone, array in zip(cones, element, strict=True):
            split = array.ndim - cone.axes
            of_one = tuple(np.shape(parameter)[split:] for parameter in jax.tree.leaves(cone))
            kind = ((jax.tree.structure(cone), of_one), array.shape[split:], bool(np.iscomplexobj(array)))
            if array.size:
                stacked = jax.tree.map(lambda leaf, axes=split: leaf.reshape(-1, *leaf.shape[axes:]), cone)
                members.setdefault(kind, []).append((stacked, math.prod(array.shape[:split])))
            leaves.append((array.shape, kind[2], list(members).index(kind) if array.size else None))
        blocks = []
        for (_, shape, is_complex), group in members.items():
            alike, counts = zip(*group, strict=True)
            cone = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *alike)
            blocks.append(Block(cone, shape, is_complex, sum(counts)))
        return cls(Blocks(tuple(blocks)), tuple(leaves))

    def pack(self, arrays: Sequence[Array], leading: tuple[int, ...] = ()) -> Array:
        """The flat vector of these leaves, each of which starts with the axes `leading`."""
        members: list[list[Array]] = [[] for _ in self.blocks.blocks]
        for array, (shape, _, index) in zip(arrays, self.leaves, strict=True):
            if index is not None:
                one = self.blocks.blocks[index].shape
                members[index].append(array.reshape(*leading, math.prod(shape) // math.prod(one), *one))
        return self.blocks.join([jnp.concatenate(group, len(leading)) for group in members])

    def matrix(self) -> scipy.sparse.csc_array:
        """The M for which `pack` is the real part of M times all the leaves' entries in a row, on the host."""
        starts = np.cumsum([0, *(block.stack * block.dimension for block in self.blocks.blocks)])
        parts = []
        for shape, is_complex, index in self.leaves:
            if index is not None:
                cone, one, _, _ = self.blocks.blocks[index]
                stack = scipy.sparse.eye_array(math.prod(shape) // math.prod(one))
                leaf = scipy.sparse.kron(stack, cone.packing_matrix(one, is_complex), "coo")
                size = (self.blocks.size, leaf.shape[1])
                parts.append(scipy.sparse.csc_array((leaf.data, (starts[index] + leaf.row, leaf.col)), size))
                starts[index] += leaf.shape[0]
        return scipy.sparse.hstack(parts, "csc")

    def unpack(self, v: Array) -> list[Array]:
        """The leaves of a flat vector."""
        stacks, used = self.blocks.split(v), [0] * len(self.blocks.blocks)
        arrays = []
        for shape, is_complex, index in self.leaves:
            if index is None:
                arrays.append(jnp.zeros(shape, np.result_type(v.dtype, np.complex64) if is_complex else v.dtype))
                continue
            count = math.prod(shape) // math.prod(self.blocks.blocks[index].shape)
            arrays.append(stacks[index][used[index] : used[index] + count].reshape(shape))
            used[index] += count
        return arrays
