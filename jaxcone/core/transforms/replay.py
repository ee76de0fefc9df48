"""Run a caller's traced function on a mesh whose axes have changed type since it was traced."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal

from jaxcone.core.transforms.varying import vary, varying_axes


def evaluate(jaxpr: Any, constants: list[Any], *arguments: Any) -> list[Any]:
    """Run a traced function, on values that vary over the mesh as they did when it was traced."""
    pairs = zip((*constants, *arguments), (*jaxpr.constvars, *jaxpr.invars), strict=True)
    values = [vary(value, varying_axes(variable.aval)) for value, variable in pairs]
    return replay(jaxpr, values[: len(constants)], *values[len(constants) :])


def replay(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """`jax.core.eval_jaxpr`, which by itself would bring back the `Explicit` axes that a solve has left behind."""
    made = [var for equation in jaxpr.eqns for var in equation.outvars]
    kinds: list[Any] = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars, *made)]
    meshes = {kind.sharding.mesh for kind in kinds if isinstance(kind, jax.core.ShapedArray)}
    current = jax.sharding.get_abstract_mesh()
    same = current.empty or current in meshes
    if same and not any(mesh.explicit_axes and mesh != current for mesh in meshes):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        # A custom derivative can be dropped only inside a solve, where the axes are manual and nothing has one.
        if primitive.name == "jit" or (primitive.name == "custom_jvp_call" and current.manual_axes):
            inner = equation.params["jaxpr" if primitive.name == "jit" else "call_jaxpr"]
            out = replay(inner.jaxpr, inner.consts, *operands)
        else:
            params = {key: None if isinstance(p, jax.NamedSharding) else p for key, p in equation.params.items()}
            out = primitive.bind(*operands, **primitive.get_bind_params(params))
        values.update(zip(equation.outvars, out if primitive.multiple_results else [out], strict=True))
    return read(jaxpr.outvars)
