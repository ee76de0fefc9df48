"""The two ways to run a batch: a loop for a CPU, and batched linear algebra for anything else."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcone.backend.jaxprs import trace
from jaxcone.backend.lowering import Flat, Levels
from jaxcone.core.transforms.hoisting import hoisted
from jaxcone.core.transforms.lanes import Value, in_lanes
from jaxcone.core.transforms.reports import report_instance

_LONG = 64
"""A shorter batch would not repay the longer compile of several lanes."""

_SHORT = 4
"""Fewer instances would not fill a vector register."""


class Lanes(NamedTuple):
    """How many instances a CPU takes at a time, and whether they lie in the `last` axis or are left to `vmap`."""

    width: int = 1
    last: bool = False


ONE_LANE = Lanes()

WIDE = Lanes(32, last=True)
"""LLVM writes out a loop over 16 or fewer and does not vectorise it, and more would only fill the cache."""


def together(function: Flat, levels: Levels) -> Flat:
    """`function` on all instances at once."""
    for flags in reversed(levels):
        function = jax.vmap(function, tuple(0 if flag else None for flag in flags))
    return function


def in_turn(function: Flat, levels: Levels, lanes: Lanes = ONE_LANE, *, count_aloud: bool = False) -> Flat:
    """`function` on one instance after another, or in a long batch on `lanes` of them at a time."""
    if not levels:
        return function
    flags, inner = levels[0], in_turn(function, levels[1:], lanes)

    def loop(*leaves: Any) -> list[Any]:
        # In an export the size may be symbolic.
        size = leaves[flags.index(True)].shape[0]
        single = hoisted(function, flags, leaves) if len(levels) == 1 and not all(flags) else inner
        if len(levels) == 1 and not count_aloud and isinstance(size, int):
            if lanes.last and lanes.width > 1 and size >= _SHORT:
                return _in_groups(_along_last(single, flags), flags, min(lanes.width, size), leaves)
            if lanes.width > 1 and size >= _LONG:
                return _in_groups(together(single, levels), flags, lanes.width, leaves)

        def one(index: Any, own: list[Any]) -> tuple[Any, list[Any]]:
            out = single(*(leaf if entry is None else entry for leaf, entry in zip(leaves, own, strict=True)))
            if not count_aloud:
                return None, out
            report_instance(index, size)
            return index + 1, out

        mapped = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        return lax.scan(one, jnp.int32(0) if count_aloud else None, mapped)[1]

    return loop


def _along_last(function: Flat, flags: tuple[bool, ...]) -> Flat:
    """`function` on a group, which it sees in the last axis."""

    def group(*leaves: Any) -> list[Any]:
        values = [
            Value(jnp.moveaxis(leaf, 0, -1) if own else leaf, own) for leaf, own in zip(leaves, flags, strict=True)
        ]
        kinds = [jax.ShapeDtypeStruct(leaf.shape[own:], leaf.dtype) for leaf, own in zip(leaves, flags, strict=True)]
        out = in_lanes(trace(function, *kinds)[0], values, len(leaves[flags.index(True)]))
        return [jnp.moveaxis(array, -1, 0) for array in out]

    return group


def _in_groups(function: Flat, flags: tuple[bool, ...], lanes: int, leaves: Sequence[Any]) -> list[Any]:
    """A batched `function` on one group after another. The last group overlaps its neighbour, so one compile serves."""
    size = len(leaves[flags.index(True)])

    def group(_: None, start: Any) -> tuple[None, list[Any]]:
        def own(leaf: Any) -> Any:
            return lax.dynamic_slice_in_dim(leaf, start, lanes, allow_negative_indices=False)

        return None, function(*(own(leaf) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)))

    def joined(groups: Any) -> Any:
        rows = groups.reshape(len(groups) * lanes, *groups.shape[2:])
        return rows if len(rows) == size else jnp.concatenate([rows[: size - size % lanes], rows[-(size % lanes) :]])

    starts = jnp.minimum(jnp.arange(0, size, lanes, dtype=jnp.int32), size - lanes)
    return [joined(groups) for groups in lax.scan(group, None, starts)[1]]
