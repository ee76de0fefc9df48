"""The unknown of a model: a pytree of real, complex, symmetric and Hermitian arrays, held as one real vector."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.cones import PSD
from jaxcone.core.inputs import as_array, expect_count, working_dtype
from jaxcone.core.pytrees import PyTree, settings


@settings
class Symmetric:
    """In `like`, a real symmetric matrix of order `n`. Its unknowns are its lower triangle, row by row."""

    n: int

    def __post_init__(self) -> None:
        expect_count("n", self.n)


@settings
class Hermitian:
    """In `like`, a complex Hermitian matrix of order `n`. Its unknowns are each entry's real plus imaginary part."""

    n: int

    def __post_init__(self) -> None:
        expect_count("n", self.n)


class _Leaf(NamedTuple):
    """One array of the unknown. A complex one that is not `mirrored` has its real parts first."""

    shape: tuple[int, ...]
    is_complex: bool
    is_mirrored: bool = False

    @classmethod
    def of(cls, name: str, like: Any) -> "_Leaf":
        if isinstance(like, Symmetric | Hermitian):
            return cls((int(like.n),) * 2, isinstance(like, Hermitian), True)
        array = like if isinstance(like, jax.ShapeDtypeStruct) else as_array(name, like, allow_complex=True)
        return cls(array.shape, jnp.issubdtype(array.dtype, jnp.complexfloating))

    @property
    def size(self) -> int:
        if self.is_mirrored:
            return PSD().dimension(self.shape, self.is_complex)
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def shaped(self, x: Array) -> Array:
        if not self.is_mirrored:
            return lax.complex(*x.reshape(2, *self.shape)) if self.is_complex else x.reshape(self.shape)
        if self.is_complex:
            return PSD().unpack(x, self.shape, True)
        low, high = np.sort(np.indices(self.shape), 0)
        return x[high * (high + 1) // 2 + low]

    def flat(self, array: Array) -> Array:
        if not self.is_mirrored:
            return jnp.ravel(jnp.stack([array.real, array.imag]) if self.is_complex else array)
        if self.is_complex:
            return PSD().pack(array.astype(jnp.result_type(array, 1j)))
        return PSD().symmetrize(array)[np.tril_indices(len(array))]


class Unknown(NamedTuple):
    """The layout of a pytree shaped as `like` in a vector: its leaves in turn, each in row-major order."""

    structure: Any
    leaves: tuple[_Leaf, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, like: PyTree) -> "Unknown":
        """Check `like`."""
        found, structure = jax.tree.flatten_with_path(like, lambda node: isinstance(node, Symmetric | Hermitian))
        leaves = tuple(_Leaf.of(f"like{jax.tree_util.keystr(path)}", leaf) for path, leaf in found)
        if not any(leaf.size for leaf in leaves):
            raise ValueError("like: got no entries, expected arrays in the shapes of the unknown")
        return cls(structure, leaves, working_dtype([like]))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(leaf.size for leaf in self.leaves)

    def shaped(self, x: Array) -> PyTree:
        """The pytree with these entries."""
        ends = np.cumsum([0, *(leaf.size for leaf in self.leaves)]).tolist()
        spans = zip(self.leaves, ends, ends[1:], strict=False)
        return jax.tree.unflatten(self.structure, [leaf.shaped(x[first:last]) for leaf, first, last in spans])

    def flat(self, name: str, tree: PyTree) -> Array:
        """The vector of a pytree that is shaped as `like`."""
        try:
            parts = self.structure.flatten_up_to(tree)
        except (ValueError, TypeError):
            parts = []
        arrays = [
            as_array(name, part, allow_complex=leaf.is_complex) for part, leaf in zip(parts, self.leaves, strict=False)
        ]
        if [array.shape for array in arrays] != [leaf.shape for leaf in self.leaves]:
            got, expected = jax.tree.map(np.shape, tree), self.structure.unflatten(leaf.shape for leaf in self.leaves)
            raise ValueError(f"{name}: got the shapes {got}, expected those of like, {expected}")
        return jnp.concatenate(
            [leaf.flat(array).astype(self.dtype) for leaf, array in zip(self.leaves, arrays, strict=True)]
        )
