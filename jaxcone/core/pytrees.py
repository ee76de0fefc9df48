"""Frozen dataclasses as pytrees, and arithmetic on pytrees of arrays.

`jax.tree_util.register_dataclass` is avoided on purpose: two classes with equal fields get equal treedefs from it,
and `jit` then runs one class's code for the other.
"""

import dataclasses
import functools
import operator
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `record` as part of its structure. The value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make `cls` a frozen, hashable dataclass with no leaves: a new value compiles anew."""
    return jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[type-var]


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, but for the `static` ones, are pytree children."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    children = tuple(field.name for field in fields if field.name not in fixed)

    defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        # A field is read as it is stored, since a result shows some in another form. An old pickle may lack one.
        fields = defaults | vars(self)
        return [fields[name] for name in children], tuple(fields[name] for name in fixed)

    def flatten_with_keys(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        values, structure = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, children), values, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], values: Any) -> T:
        # JAX rebuilds pytrees with placeholders for leaves, so no constructor may look at them.
        self = object.__new__(cls)
        self.__dict__.update(zip(fixed + children, (*structure, *values), strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def flattened(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, with a structure whose methods a type checker allows."""
    return jax.tree.flatten(tree)


def where(condition: Any, if_true: T, if_false: T) -> T:
    """One of two pytrees of equal structure, by a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def zeros_like(tree: T) -> T:
    """Zeros in the shapes and dtypes of `tree`."""
    return jax.tree.map(jnp.zeros_like, tree)


def zero_unless(keep: Any, tree: T) -> T:
    """`tree` if the scalar `keep` holds, else zeros, whose derivatives are zero too."""
    return where(keep, tree, zeros_like(tree))


def times(factor: Any, leaf: Array) -> Array:
    """A real factor times a real or complex array, also under strict dtype promotion."""
    return jnp.asarray(factor).astype(leaf.dtype) * leaf


def scale(factor: Any, tree: T) -> T:
    """`factor * tree`, for a real scalar."""
    return jax.tree.map(lambda leaf: times(factor, leaf), tree)


def add_scaled(tree: T, factor: Any, other: T) -> T:
    """`tree + factor * other`, for a real scalar."""
    return jax.tree.map(lambda a, b: a + times(factor, b), tree, other)


def all_finite(tree: PyTree) -> Array:
    """Whether no entry of any leaf is NaN or infinite."""
    flags = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, flags, jnp.asarray(True))
