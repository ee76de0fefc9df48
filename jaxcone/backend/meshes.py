"""Run a solve where its data lie, so that no method has to know of meshes."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, ManualAxisType

from jaxcone.backend.lowering import Flat, Levels

T = TypeVar("T")

_lent = jax.make_user_context(())
"""The axes that `automatic` has turned from `Explicit` to `Auto`, and that split no instance."""


class Placement(NamedTuple):
    """What a solve does with each `Explicit` axis of a mesh.

    Attributes:
        splitting: the axes that split the data of one instance. The compiler divides the work along them, and the
            result is replicated.
        local: the others. Along them a device solves its own part of a batch, and talks to no other.
    """

    mesh: AbstractMesh
    splitting: tuple[Any, ...]
    local: tuple[Any, ...]

    @classmethod
    def of(cls, leaves: Sequence[Any]) -> "Placement":
        """The placement of one instance, on the mesh of the context or else of a leaf."""
        shardings = [jax.typeof(leaf).sharding for leaf in leaves]
        meshes = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings)]
        mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
        used = jax.tree.leaves([tuple(sharding.spec) for sharding in shardings])
        splitting = tuple(axis for axis in mesh.explicit_axes if axis in used)
        return cls(mesh, splitting, tuple(axis for axis in mesh.explicit_axes if axis not in used))

    @property
    def inner_mesh(self) -> AbstractMesh:
        """The mesh as the solve sees it."""
        kinds = dict.fromkeys(self.splitting, AxisType.Auto) | dict.fromkeys(self.local, AxisType.Manual)
        return self.mesh.update_axis_types(kinds) if kinds else self.mesh

    def entered(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which to trace the solve."""
        return jax.sharding.use_abstract_mesh(self.inner_mesh) if self.mesh.explicit_axes else contextlib.nullcontext()

    def inner_type(self, kind: Any) -> Any:
        """An operand's type as the solve sees it."""
        return retyped(kind, self.inner_mesh if self.mesh.explicit_axes else kind.sharding.mesh)

    def around(self, function: Flat, levels: Levels) -> Flat:
        """`function`, which was traced inside, for operands outside."""
        if not self.mesh.explicit_axes:
            return function

        def placed(*leaves: Any) -> list[Any]:
            _, batch = batch_axes([jax.typeof(leaf) for leaf in leaves], levels)
            axes, out, inner = list(zip(batch, levels, strict=True)), jax.P(*batch), function
            specs = tuple(jax.P(*(entry for entry, flags in axes if flags[i])) for i in range(len(leaves)))
            if self.local:
                inner = jax.shard_map(inner, in_specs=specs, out_specs=out, axis_names=set(self.local), check_vma=False)
            if self.splitting:
                inner = jax.sharding.auto_axes(inner, axes=self.splitting, out_sharding=out)
            with jax.sharding.use_abstract_mesh(self.mesh):
                return inner(*leaves)

        return placed


def may_be_sharded(arrays: Any) -> bool:
    """Whether the compiler is free to split these arrays of one instance over several devices."""
    mesh = Placement.of(jax.tree.leaves(arrays)).mesh
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def automatic(function: Callable[..., list[Any]], like: Sequence[Any], *arguments: Any) -> list[Any]:
    """`function(*arguments)`, sharded as `like` is, with the layout of all that lies between left to the compiler.

    JAX cannot work out the `Explicit` sharding of every operation, such as a shared array read at batched indices.
    """
    placement = Placement.of(jax.tree.leaves(arguments))
    axes = placement.mesh.explicit_axes
    if not axes:
        return function(*arguments)
    specs = [jax.typeof(leaf).sharding.spec for leaf in like]
    with jax.sharding.use_abstract_mesh(placement.mesh), _lent(placement.local):
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=specs)(*arguments)


def explicit_again(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. Inside `automatic` it gets back the axes along which a batch may be sharded."""
    axes = _lent.value
    if not axes:
        return function(*arguments)
    with _lent(()):
        return jax.sharding.explicit_axes(function, axes=axes, in_sharding=jax.P())(*arguments)


def batch_axes(kinds: Sequence[Any], levels: Levels) -> tuple[list[Any], list[Any]]:
    """The size of each axis of a batch and the mesh axes that shard it, from the types of the operands."""
    sizes, entries = [], []
    for depth, flags in enumerate(levels):
        leaf = flags.index(True)
        axis = sum(outer[leaf] for outer in levels[:depth])
        sizes.append(kinds[leaf].shape[axis])
        entries.append(kinds[leaf].sharding.spec[axis])
    return sizes, entries


def retyped(
    kind: Any, mesh: AbstractMesh, sizes: Sequence[Any] = (), entries: Sequence[Any] = (), varying: Iterable[Any] = ()
) -> Any:
    """The array type `kind` on `mesh`, behind new axes of `sizes` that are sharded as `entries` say."""
    return kind.update(
        shape=(*sizes, *kind.shape),
        sharding=jax.NamedSharding(mesh, jax.P(*entries, *(None,) * kind.ndim)),
        manual_axis_type=ManualAxisType(varying=frozenset(varying)),
    )


def uniform(kind: Any) -> Any:
    """The array type `kind`, not marked as varying over the axes of a `shard_map`."""
    return kind.update(manual_axis_type=ManualAxisType())
