"""Run a caller's traced function on a mesh whose axes have changed type since it was traced."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr

from jaxcone.backend.jaxprs import bind, called, read, run
from jaxcone.backend.varying import vary, varying_axes


def evaluate(jaxpr: Any, constants: list[Any], *arguments: Any) -> list[Any]:
    """Run a traced function, on values that vary over the mesh as they did when it was traced."""
    pairs = zip((*constants, *arguments), jaxpr.invars, strict=True)
    values = [vary(value, varying_axes(variable.aval)) for value, variable in pairs]
    return replay(jaxpr, values[: len(constants)], *values[len(constants) :])


def replay(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Evaluate an open jaxpr without bringing back the `Explicit` axes that a solve has left behind."""
    made = [var for equation in jaxpr.eqns for var in equation.outvars]
    kinds: list[Any] = [var.aval for var in (*jaxpr.invars, *made)]
    meshes = {kind.sharding.mesh for kind in kinds if isinstance(kind, jax.core.ShapedArray)}
    current = jax.sharding.get_abstract_mesh()
    same = current.empty or current in meshes
    if same and not any(mesh.explicit_axes and mesh != current for mesh in meshes):
        return run(jaxpr, *constants, *arguments)
    values = dict(zip(jaxpr.invars, (*constants, *arguments), strict=True))

    for equation in jaxpr.eqns:
        name, operands, inner = equation.primitive.name, read(equation.invars, values), called(equation)
        # A custom derivative can be dropped only inside a solve, where the axes are manual and nothing has one.
        if inner and (name == "jit" or (name == "custom_jvp_call" and current.manual_axes)):
            out = replay(*inner, *operands)
        else:
            out = bind(
                equation, *operands, **{k: None for k, p in equation.params.items() if isinstance(p, jax.NamedSharding)}
            )
        values.update(zip(equation.outvars, out, strict=True))
    return read(jaxpr.outvars, values)
