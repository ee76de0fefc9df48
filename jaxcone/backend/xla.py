"""The two ways in which XLA runs a batch: a loop for a CPU, and batched linear algebra for anything else."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxcone.backend.jaxprs import bind, read, trace
from jaxcone.backend.lowering import Flat, Levels
from jaxcone.backend.reports import report_instance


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
        single = _hoisted(function, flags, leaves) if len(levels) == 1 and not all(flags) else inner

        def one(index: Any, entries: list[Any]) -> tuple[Any, list[Any]]:
            out = single(*(leaf if entry is None else entry for leaf, entry in zip(leaves, entries, strict=True)))
            if not count_aloud:
                return None, out
            report_instance(index, len(leaves[flags.index(True)]))
            return index + 1, out

        mapped = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        return lax.scan(one, jnp.int32(0) if count_aloud else None, mapped)[1]

    return loop


def _hoisted(function: Flat, flags: Sequence[bool], leaves: Sequence[Any]) -> Flat:
    """`function` of one instance, with all that follows from its shared arrays alone computed here and now.

    `leaves` are the batch's, and those with a flag have its axis first. What follows from constants and scalars alone
    stays in the loop too, where the compiler fuses it away.
    """
    kinds = [jax.ShapeDtypeStruct(leaf.shape[flag:], leaf.dtype) for leaf, flag in zip(leaves, flags, strict=True)]
    body, _ = trace(function, *kinds)
    jaxpr, inputs = body.jaxpr, list(zip(body.arguments, leaves, flags, strict=True))
    known = dict(zip(jaxpr.invars, body.constants, strict=False)) | {
        var: leaf for var, leaf, flag in inputs if not flag
    }
    worth, left = {var for var, value in known.items() if value.size > 1}, []

    def run(equation: Any, values: dict[Any, Any]) -> None:
        values.update(zip(equation.outvars, bind(equation, *read(equation.invars, values)), strict=True))

    for equation in jaxpr.eqns:
        variables = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        if not equation.effects and all(variable in known for variable in variables):
            run(equation, known)
            if not worth.isdisjoint(variables):
                worth.update(equation.outvars)
                continue
        left.append(equation)

    def rest(*arguments: Any) -> list[Any]:
        values = known | {var: leaf for var, leaf, flag in zip(body.arguments, arguments, flags, strict=True) if flag}
        for equation in left:
            run(equation, values)
        return read(jaxpr.outvars, values)

    return rest
