"""Read a caller's system "Ax inside the cone", and raise for a mistake of structure, shape or type."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones.nonnegative import Nonnegative
from jaxcone.cones.structure import Layout, symmetrize_map
from jaxcone.core.inputs import as_array, expect_shape, working_dtype
from jaxcone.core.pytrees import PyTree, record, static
from jaxcone.linalg.dense import Dense
from jaxcone.linalg.function import LinearMap
from jaxcone.linalg.maps import Map, as_map


@record
class HomogeneousSystem:
    """The checked arguments: for each leaf of the cone its map, and which cones of its stack are switched on."""

    maps: tuple[Map, ...]
    active: tuple[Array, ...]
    layout: Layout = static()

    @property
    def dtype(self) -> Any:
        return jnp.finfo(self.maps[0].dtype).dtype

    @property
    def size(self) -> int:
        return self.maps[0].shape[-1]

    @property
    def is_dense(self) -> bool:
        return all(isinstance(leaf, Dense) for leaf in self.maps)

    def places(self, *, interior: bool) -> list[int]:
        """The leaves that are not empty, either of the cones with an interior or of the equalities."""
        pairs = enumerate(zip(self.layout.cones, self.maps, strict=True))
        return [place for place, (cone, leaf) in pairs if cone.has_interior == interior and 0 not in leaf.shape]

    def with_a_cone(self) -> "HomogeneousSystem":
        """The system with one more row, switched off, if it has no cone with an interior for a method to work on."""
        if self.places(interior=True):
            return self
        layout = self.layout._replace(cones=(*self.layout.cones, Nonnegative()))
        row = Dense(jnp.zeros((1, self.size), self.dtype))
        return HomogeneousSystem((*self.maps, row), (*self.active, jnp.zeros(1, bool)), layout)

    def zeros(self) -> list[Array]:
        """The leaves of the element 0."""
        return [jnp.zeros(leaf.shape[:-1], leaf.dtype) for leaf in self.maps]


def with_interior(cone: PyTree) -> Layout:
    """The layout of a product of symmetric cones, none of which may be an equality."""
    layout = Layout.symmetric(cone)
    for kind, path in zip(layout.cones, layout.paths, strict=True):
        if not kind.has_interior:
            raise TypeError(f"cone{path}: got {kind}, expected a cone with an interior")
    return layout


def read_system(A: PyTree, cone: PyTree, mask: PyTree) -> HomogeneousSystem:
    """Check the structure, shapes and types of the arguments."""
    layout = Layout.symmetric(cone)
    if not layout.cones:
        raise ValueError(f"cone: got {cone!r}, expected at least one cone")
    leaves = layout.split("A", A)
    dtype = working_dtype(
        jax.ShapeDtypeStruct((), leaf.dtype) if isinstance(leaf, LinearMap) else leaf for leaf in leaves
    )
    masks = [None] * len(leaves) if mask is None else layout.split("mask", mask)
    maps: list[Map] = []
    active = []
    for kind, path, value, flags in zip(layout.cones, layout.paths, leaves, masks, strict=True):
        leaf = as_map("A" + path, value, dtype, allow_complex=kind.allows_complex)
        expected = kind.shape_fault(leaf.shape[:-1])
        if expected is not None:
            raise ValueError(f"A{path}: got shape {leaf.shape}, expected {expected[:-1]}, n) for {kind}")
        if leaf.shape[-1] != (maps[0] if maps else leaf).shape[-1]:
            raise ValueError(
                f"A{path}: got shape {leaf.shape}, expected a last axis of {maps[0].shape[-1]}, "
                f"the number of unknowns of A{layout.paths[0]}"
            )
        if leaf.shape[-1] == 0:
            raise ValueError(f"A{path}: got shape {leaf.shape}, expected at least one unknown")
        maps.append(Dense(symmetrize_map(kind, leaf.array)) if isinstance(leaf, Dense) else leaf)
        active.append(_as_flags("mask" + path, flags, leaf.shape[: len(leaf.shape) - 1 - kind.axes]))
    return HomogeneousSystem(tuple(maps), tuple(active), layout)


def _as_flags(name: str, mask: Any, shape: tuple[int, ...]) -> Array:
    if mask is None:
        return jnp.ones(shape, bool)
    flags = as_array(name, mask)
    if jnp.issubdtype(flags.dtype, jnp.inexact) and flags.size:
        raise TypeError(f"{name}: got dtype {flags.dtype}, expected booleans")
    expect_shape(name, flags, shape, "one flag for each row, or for each cone of a stack")
    return flags.astype(bool)
