"""Take the work on data that a batch shares out of the loop over its instances."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from jaxcone.backend.jaxprs import bind, read, trace

Flat = Callable[..., list[Any]]


def hoisted(function: Flat, flags: Sequence[bool], leaves: Sequence[Any]) -> Flat:
    """`function` of one instance, with all that follows from its shared arrays alone computed here and now.

    `leaves` are the batch's, and those with a flag have its axis first. What follows from constants and scalars alone
    stays in the loop too, where the compiler fuses it away.
    """
    kinds = [jax.ShapeDtypeStruct(leaf.shape[own:], leaf.dtype) for leaf, own in zip(leaves, flags, strict=True)]
    body, _ = trace(function, *kinds)
    jaxpr, inputs = body.jaxpr, list(zip(body.arguments, leaves, flags, strict=True))
    known = dict(zip(jaxpr.invars, body.constants, strict=False)) | {var: leaf for var, leaf, own in inputs if not own}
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

    def rest(*own: Any) -> list[Any]:
        values = known | {var: leaf for var, leaf, flag in zip(body.arguments, own, flags, strict=True) if flag}
        for equation in left:
            run(equation, values)
        return read(jaxpr.outvars, values)

    return rest
