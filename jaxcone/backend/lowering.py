"""Run a batch natively if the back end takes it, and by XLA if it declines."""

import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh

from jaxcone.backend.jaxprs import trace
from jaxcone.backend.native.call import compiled
from jaxcone.backend.native.graph import Declined

Flat = Callable[..., list[Any]]
Levels = tuple[tuple[bool, ...], ...]
"""For each `vmap`, outermost first, which leaves it maps. A leaf's mapped axes come first, in the same order."""

_log = logging.getLogger("jaxcone.backend")

_ENOUGH = 16
"""An inner batch of this size is worth a call of its own, in which what only the outer `vmap` maps is shared."""


def obstacle(context: Any, platform: str, mesh: AbstractMesh) -> str | None:
    """Why the module that is being lowered cannot call native code, if it cannot. `mesh` is as the solve sees it."""
    module = context.module_context
    if getattr(module.lowering_parameters, "for_export", True):
        return "an export must hold nothing of jaxcone"
    if platform != "cpu":
        return "it runs on a CPU only"
    axes = module.axis_context
    devices = axes.num_devices if hasattr(axes, "num_devices") else axes.mesh.size
    apart = math.prod(mesh.shape[axis] for axis in mesh.manual_axes)
    return "XLA divides this call's arrays among devices" if devices > apart else None


def native_or(fallback: Flat, function: Flat, levels: Levels, choice: str, reason: str | None) -> Flat:
    """`function` on a batch as native code. If there is a `reason` against it, or one turns up, `fallback` runs."""

    def run(*leaves: Any) -> list[Any]:
        try:
            if reason is not None:
                raise Declined(reason)
            return _natively(function, levels, leaves, choice == "native")
        except Declined as declined:
            if choice == "native":
                raise NotImplementedError(f"the native back end declines this call: {declined}") from None
            _log.info("XLA runs this call, which the native back end declines: %s", declined)
        except Exception:
            if choice == "native":
                raise
            _log.warning("XLA runs this call, since the native back end failed to compile it", exc_info=True)
        return fallback(*leaves)

    return fallback if choice == "xla" else run


def _natively(function: Flat, levels: Levels, leaves: tuple[Any, ...], insist: bool) -> list[Any]:
    """The inner levels become one batch, and a loop runs over any outer ones."""
    depths = [sum(flags[place] for flags in levels) for place in range(len(leaves))]
    kinds = [jax.ShapeDtypeStruct(leaf.shape[depth:], leaf.dtype) for leaf, depth in zip(leaves, depths, strict=True)]
    sizes = []
    for depth, flags in enumerate(levels):
        place = flags.index(True)
        sizes.append(leaves[place].shape[sum(outer[place] for outer in levels[:depth])])
    body, results = trace(function, *kinds)
    if not all(sizes) or not results:
        return [jnp.zeros((*sizes, *kind.shape), kind.dtype) for kind in results]
    outer = max(len(levels) - 1, 0)
    while outer and (levels[outer - 1] == levels[outer] or math.prod(sizes[outer:]) < _ENOUGH):
        outer -= 1
    inner, shape = levels[outer:], sizes[outer:]
    differs = [any(flags[place] for flags in inner) or not levels for place in range(len(leaves))]
    call = compiled(body, differs, math.prod(shape), insist=insist)

    def as_batch(place: int, leaf: Any) -> Any:
        lengths = [size if flags[place] else 1 for size, flags in zip(shape, inner, strict=True)]
        whole = jnp.broadcast_to(leaf.reshape((*lengths, *kinds[place].shape)), (*shape, *kinds[place].shape))
        return whole.reshape(math.prod(shape), *kinds[place].shape)

    def solve(depth: int, *operands: Any) -> list[Any]:
        if depth == outer:
            found = call(*(as_batch(place, leaf) if differs[place] else leaf for place, leaf in enumerate(operands)))
            return [array.reshape((*shape, *array.shape[1:])) for array in found]
        mapped = {place: leaf for place, leaf in enumerate(operands) if levels[depth][place]}
        return lax.map(lambda row: solve(depth + 1, *(row.get(*pair) for pair in enumerate(operands))), mapped)

    return solve(0, *leaves)
