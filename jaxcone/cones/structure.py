"""Match elements and linear maps to a product of cones, leaf by leaf."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import Cone
from jaxcone.cones.symmetric import SymmetricCone, expect_symmetric
from jaxcone.core.inputs import as_array, describe, with_precision
from jaxcone.core.pytrees import PyTree

C = TypeVar("C", bound=Cone)


def is_cone(node: Any) -> bool:
    """The `is_leaf` of a product of cones."""
    return isinstance(node, Cone)


class Layout(NamedTuple, Generic[C]):
    """A product of cones, flattened. It is hashable, so it can be a static argument."""

    cones: tuple[C, ...]
    paths: tuple[str, ...]
    treedef: Any

    @staticmethod
    def of(cone: PyTree) -> "Layout[Cone]":
        """Flatten `cone`, and raise if a leaf is not a cone."""
        found, treedef = jax.tree_util.tree_flatten_with_path(cone, is_leaf=is_cone)
        paths = tuple(jax.tree_util.keystr(path) for path, _ in found)
        for path, (_, leaf) in zip(paths, found, strict=True):
            if not is_cone(leaf):
                known = "Zero(), Nonnegative(), SecondOrder(), PSD(), Exponential(), Power(alpha) or "
                known += "GeneralizedPower(alpha)"
                raise TypeError(f"cone{path}: got {describe(leaf)}, expected {known}")
        return Layout(tuple(leaf for _, leaf in found), paths, treedef)

    @staticmethod
    def symmetric(cone: PyTree) -> "Layout[SymmetricCone]":
        """Flatten `cone`, and raise if a leaf has no Jordan algebra."""
        cones, paths, treedef = Layout.of(cone)
        pairs = zip(paths, cones, strict=True)
        return Layout(tuple(expect_symmetric("cone" + path, leaf) for path, leaf in pairs), paths, treedef)

    def split(self, name: str, tree: PyTree) -> list[Any]:
        """What `tree` holds at each cone, unconverted."""
        try:
            return self.treedef.flatten_up_to(tree)
        except (ValueError, TypeError):
            got, expected = jax.tree.structure(tree), self.treedef
            raise ValueError(f"{name}: got the structure {got}, expected that of the cone, {expected}") from None

    def arrays(self, name: str, tree: PyTree, dtype: Any, *, linear_map: bool = False) -> list[Array]:
        """The checked leaves of an element, or of a linear map with its one more last axis, in `dtype`'s precision."""
        rows = zip(self.cones, self.paths, self.split(name, tree), strict=True)
        return [as_leaf(name + path, cone, leaf, dtype, linear_map=linear_map) for cone, path, leaf in rows]

    def fitted(self, arrays: Sequence[Array], dtype: Any) -> list[Cone]:
        """The cones, with their parameters checked and fitted to the leaves of an element."""
        rows = zip(self.cones, self.paths, arrays, strict=True)
        return [cone.fitted("cone" + path, array.shape[: array.ndim - cone.axes], dtype) for cone, path, array in rows]

    def join(self, leaves: Any) -> PyTree:
        """The pytree with these leaves."""
        return jax.tree.unflatten(self.treedef, leaves)


def as_leaf(name: str, cone: Cone, leaf: Any, dtype: Any, *, linear_map: bool = False) -> Array:
    """One checked leaf of an element, or of a linear map, in the precision of `dtype`."""
    array = as_array(name, leaf, allow_complex=cone.allows_complex)
    if linear_map and array.ndim == 0:
        raise ValueError(f"{name}: got a scalar, expected a last axis with one entry for each unknown")
    expected = cone.shape_fault(array.shape[:-1] if linear_map else array.shape)
    if expected is not None:
        expected = expected[:-1] + ", n)" if linear_map else expected
        raise ValueError(f"{name}: got shape {array.shape}, expected {expected} for {cone}")
    return with_precision(array, dtype)


def symmetrize_map(cone: Cone, A: Array) -> Array:
    """A linear map's leaf, with `Cone.symmetrize` applied to each column."""
    return jnp.moveaxis(cone.symmetrize(jnp.moveaxis(A, -1, 0)), 0, -1) if cone.axes > 1 else A
