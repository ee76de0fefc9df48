"""The arguments of a batch, checked, and cut into chunks of one size."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np


class Batch(NamedTuple):
    """Flat arguments. A leaf whose axis is 0 has the instances along its first axis, and one with None is shared."""

    structure: Any
    leaves: list[Any]
    axes: tuple[int | None, ...]
    size: int

    @classmethod
    def of(cls, arguments: tuple[Any, ...], in_axes: Any) -> "Batch":
        """Check `arguments` against `in_axes`, as `jax.vmap` would. Nothing on the host is copied."""
        structure: Any
        named, structure = jax.tree.flatten_with_path(arguments)
        prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        try:
            axes = structure.flatten_up_to(jax.tree.broadcast(prefix, arguments, is_leaf=lambda axis: axis is None))
        except ValueError:
            raise ValueError(f"in_axes: got {in_axes!r}, expected a prefix of the arguments, {structure}") from None
        leaves = []
        sizes: dict[int, str] = {}
        for (path, leaf), axis in zip(named, axes, strict=True):
            name = f"arguments{jax.tree_util.keystr(path)}"
            if isinstance(leaf, jax.core.Tracer):
                raise TypeError(f"{name}: spread runs from Python; put jit or grad inside the function that it spreads")
            if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
                raise TypeError(f"{name}: got {type(leaf).__name__}, expected an array or a number")
            if axis is not None:
                if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
                    raise ValueError(f"{name}: got shape {np.shape(leaf)}, which has no axis {axis!r} to map")
                leaf = _axis_first(leaf, axis)
                sizes.setdefault(len(leaf), name)
            leaves.append(leaf)
        if len(sizes) != 1:
            found = ", ".join(f"{size} in {name}" for size, name in sizes.items()) or "no mapped argument"
            raise ValueError(f"spread: got {found}, expected one number of instances")
        return cls(structure, leaves, tuple(None if axis is None else 0 for axis in axes), next(iter(sizes)))

    @property
    def bytes_each(self) -> int:
        """The bytes of one instance's own inputs."""
        mapped = [leaf for leaf, axis in zip(self.leaves, self.axes, strict=True) if axis == 0]
        return sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in mapped)

    def types(self, size: int, device: Any) -> list[jax.ShapeDtypeStruct]:
        """The types of a chunk of `size` instances on `device`."""
        sharding = jax.sharding.make_single_device_sharding(device)
        return [
            jax.ShapeDtypeStruct(
                kind.shape if axis is None else (size, *kind.shape[1:]),
                kind.dtype,
                sharding=sharding,
                weak_type=kind.weak_type,
            )
            for kind, axis in zip(map(jax.typeof, self.leaves), self.axes, strict=True)
        ]

    def shared(self, device: Any) -> list[Any]:
        """The shared leaves on `device`, with None for the others."""
        pairs = zip(self.leaves, self.axes, strict=True)
        return jax.device_put([leaf if axis is None else None for leaf, axis in pairs], device)

    def chunk(self, start: int, size: int, device: Any, shared: list[Any]) -> list[Any]:
        """The leaves of `size` instances from `start`, on `device`. Past the end the last instance is repeated."""
        rows: Any = slice(start, start + size)
        if start + size > self.size:
            rows = np.minimum(np.arange(start, start + size), self.size - 1)
        pairs = zip(self.leaves, self.axes, strict=True)
        parts = jax.device_put([None if axis is None else leaf[rows] for leaf, axis in pairs], device)
        return [common if part is None else part for part, common in zip(parts, shared, strict=True)]


def _axis_first(leaf: Any, axis: int) -> Any:
    """`leaf` with `axis` first. NumPy can view an array on a CPU device, and slices it faster than JAX does."""
    if isinstance(leaf, jax.Array):
        on_host = all(device.platform == "cpu" for device in leaf.devices())
        if not on_host or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended):
            return jax.numpy.moveaxis(leaf, axis, 0)
    return np.moveaxis(np.asarray(leaf), axis, 0)
