"""A call outside `jit` compiles for itself, so it may trade a little speed for a much shorter wait.

Inside the caller's `jit` the options are the caller's, and JAX refuses any others. Plain `vmap` counts as outside.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcone.backend.native.expansions import EXPANSIONS
from jaxcone.core.host.progress import reporting
from jaxcone.core.pytrees import PyTree

_SMALL = 2**19
"""With more entries in its arguments, a call may well run for longer than it compiles."""

_TINY = 2**12
"""With no more in a whole batch, a few dozen steps take milliseconds even in code that is not optimised."""

hurried = jax.make_user_context(False)
"""Whether an eager call is known to run for milliseconds, and is compiled with no optimisation at all."""


@functools.cache
def quick_options(level: int) -> dict[str, Any]:
    """Those options that this XLA knows, of its older code generator for a CPU and of a lower level of LLVM's."""
    if jax.default_backend() != "cpu":
        return {}
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": level}
    known = {}
    for name, value in wanted.items():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except (RuntimeError, ValueError):
            continue
        known[name] = value
    if jax.config.read("jax_disable_most_optimizations"):
        known.pop("xla_backend_optimization_level", None)
    return known


def is_eager(arguments: PyTree) -> bool:
    """Whether these are small arrays on one CPU device, under no transformation but `vmap`."""
    leaves = jax.tree.leaves(arguments)
    if reporting.value or jax.default_backend() != "cpu" or sum(map(np.size, leaves)) > _SMALL:
        return False
    if not jax.sharding.get_abstract_mesh().empty or any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in leaves):
        return False
    # On a constant it shows a `jit` and leaves no dependence in its trace.
    if isinstance(_every.bind(np.True_), jax.core.Tracer):
        return False
    found = _every.bind(np.True_, *(leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)))
    return not isinstance(found, jax.core.Tracer) and bool(found)


def is_tiny(arguments: PyTree) -> bool:
    """Whether those of an eager call, with any batch around it, have so few entries that it may be `hurried`."""
    return bool(_every.bind(np.True_, *jax.tree.leaves(arguments), most=_TINY))


def in_every_instance(flag: Any) -> bool:
    """Whether `flag` is true, or not 0, in all of any batch around an eager call."""
    return bool(_every.bind(flag))


def eager_jit(function: Callable[..., Any], static: Sequence[int] = ()) -> Callable[..., Any]:
    """`jax.jit` with `quick_options`, for calls that are known to be eager."""

    @functools.cache
    def at(level: int) -> Callable[..., Any]:
        return jax.jit(function, static_argnums=static, compiler_options=quick_options(level))

    return lambda *arguments: at(0 if hurried.value else 1)(*arguments)


def quick_jit(function: Callable[..., Any], static: Sequence[int] = ()) -> Callable[..., Any]:
    """`jax.jit`, which is `eager_jit` if the call `is_eager`."""
    nested, alone = jax.jit(function, static_argnums=static), eager_jit(function, static)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        eager = is_eager([argument for place, argument in enumerate(arguments) if place not in static])
        return (alone if eager else nested)(*arguments)

    return call


def _on_host(flag: Any, *witnesses: Any, most: float = math.inf) -> Any:
    """False too if a batch lies on several devices, or has more than `most` entries."""
    alone = all(len(leaf.devices()) == 1 for leaf in witnesses if isinstance(leaf, jax.Array))
    return np.bool_(alone and sum(map(np.size, witnesses)) <= most and np.asarray(flag).all())


_every = Primitive("jaxcone_every")
_every.def_impl(_on_host)
_every.def_abstract_eval(lambda *_: jax.core.ShapedArray((), bool))
batching.primitive_batchers[_every] = lambda operands, _, **params: (_every.bind(*operands, **params), None)
ad.primitive_jvps[_every] = lambda *_: (np.False_, ad.Zero(jax.core.ShapedArray((), jax.dtypes.float0)))
EXPANSIONS[_every.name] = lambda *_, **__: jnp.asarray(False)
mlir.register_lowering(_every, mlir.lower_fun(lambda *_: jnp.asarray(False), multiple_results=False))
