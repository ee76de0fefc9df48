"""Rewrite a traced function so that, on a mesh, it can run while tracing and can be batched."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jax.sharding import AbstractMesh

from jaxcone.backend.jaxprs import as_call, bind, rewritten, run, trace
from jaxcone.backend.meshes import Placement, automatic, retyped

T = TypeVar("T")

_MIXING = ("stack", "unstack", "gather", "scatter", "dynamic_slice", "dynamic_update_slice")
"""Prefixes of the primitives that, like their derivatives, cannot mix shared arrays with an `Explicit` batch."""


@contextlib.contextmanager
def off_the_mesh(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """A context in which operations on known values run at once, and `jaxpr` as it can run there.

    Nothing can run at once on the `Manual` axes of a `shard_map`, so the context has no mesh in that case.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        with jax.core.eval_context():
            yield jaxpr
        return
    mesh = AbstractMesh((), ())
    with jax.sharding.use_abstract_mesh(mesh), jax.core.eval_context():
        context = trace(lax.neg, np.float32(0))[0].jaxpr.eqns[0].ctx

        def rule(equation: JaxprEqn) -> JaxprEqn:
            if equation.primitive.name in ("pvary", "reshard", "sharding_constraint"):
                equation = _as_copy(equation)
            unset = {key: None for key, value in equation.params.items() if isinstance(value, jax.NamedSharding)}
            return equation.replace(params=equation.params | unset, ctx=context)

        yield rewritten(jaxpr, rule, lambda k: retyped(k, mesh) if isinstance(k, jax.core.ShapedArray) else k)


def batchable(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, in a form that `vmap` can take over an `Explicit` axis."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> T:
        traced = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.core.Tracer)]
        if not (traced and Placement.of(traced).mesh.explicit_axes):
            return function(*arguments, **options)
        body, shapes = trace(lambda: function(*arguments, **options))
        return jax.tree.unflatten(jax.tree.structure(shapes), run(rewritten(body.jaxpr, _for_batch), *body.constants))

    return call


def _for_batch(equation: Any) -> JaxprEqn:
    """The equation, with its layout left to the compiler if JAX could not work out that of a batch."""
    name = equation.primitive.name
    if name == "reshard" and equation.params["dst_sharding"].mesh.empty:
        # A gradient is moved to the mesh of its argument. A constant has none, and a batch cannot be sharded there.
        return _as_copy(equation)
    if not (name.startswith(_MIXING) and equation.outvars[0].aval.sharding.mesh.explicit_axes):
        return equation

    def operation(*operands: Any) -> list[Any]:
        return bind(equation, *operands)

    return as_call(equation, lambda *operands: automatic(operation, jax.eval_shape(operation, *operands), *operands))


def _as_copy(equation: JaxprEqn) -> JaxprEqn:
    return equation.replace(primitive=lax.copy_p, params={})
