"""The two ways in which XLA runs a batch: a loop for a CPU, and batched linear algebra for anything else."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcone.backend.lowering import Flat, Levels
from jaxcone.core.transforms.hoisting import hoisted
from jaxcone.core.transforms.reports import report_instance


def together(function: Flat, levels: Levels) -> Flat:
    """`function` on all instances at once."""
    for flags in reversed(levels):
        function = jax.vmap(function, tuple(0 if flag else None for flag in flags))
    return function


def in_turn(function: Flat, levels: Levels, *, count_aloud: bool = False) -> Flat:
    """`function` on one instance after another."""
    if not levels:
        return function
    flags, inner = levels[0], in_turn(function, levels[1:])

    def loop(*leaves: Any) -> list[Any]:
        single = hoisted(function, flags, leaves) if len(levels) == 1 and not all(flags) else inner

        def one(index: Any, own: list[Any]) -> tuple[Any, list[Any]]:
            out = single(*(leaf if entry is None else entry for leaf, entry in zip(leaves, own, strict=True)))
            if not count_aloud:
                return None, out
            report_instance(index, len(leaves[flags.index(True)]))
            return index + 1, out

        mapped = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        return lax.scan(one, jnp.int32(0) if count_aloud else None, mapped)[1]

    return loop
