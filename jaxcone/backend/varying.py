"""Inside `shard_map` an array's type says over which mesh axes it varies, and types that meet must agree."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.meshes import retyped

T = TypeVar("T")


def varying_axes(leaf: Any) -> frozenset[Any]:
    """The mesh axes that an array, or an array type, varies over."""
    kind = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
    return kind.manual_axis_type.varying


def all_varying_axes(data: Any) -> frozenset[Any]:
    """The mesh axes that any leaf of `data` varies over."""
    return frozenset().union(*map(varying_axes, jax.tree.leaves(data)))


def vary(leaf: Any, axes: Iterable[Any]) -> Any:
    """Cast `leaf` to vary over `axes` too."""
    missing = tuple(axis for axis in axes if axis not in varying_axes(leaf))
    return lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf


def array_type(shape: tuple[int, ...], dtype: Any, axes: Iterable[Any]) -> Any:
    """The type of an array on the current mesh that is not sharded, and that varies over `axes`."""
    return retyped(jax.core.ShapedArray(shape, dtype), jax.sharding.get_abstract_mesh(), varying=axes)


def vary_everywhere(array: Array) -> Array:
    """`array` as one that differs on every device, which a function traced once must expect."""
    return vary(array, jax.sharding.get_abstract_mesh().manual_axes)


def vary_like(tree: T, data: Any) -> T:
    """Cast `tree` to vary over every mesh axis that a leaf of `data` varies over. No effect outside `shard_map`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = all_varying_axes(data)
    return jax.tree.map(lambda leaf: vary(leaf, axes), tree)
