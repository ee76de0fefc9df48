"""Run a batch the way that the device likes, under the caller's plain `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxcone.core.pytrees import PyTree

T = TypeVar("T")


def per_instance(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, without derivatives and with products in full precision.

    Under `vmap` a CPU takes the instances in turn, so that each stays in cache and waits for no other, and an
    accelerator gets batched linear algebra. `function` must not close over traced values.
    """
    with jax.default_matmul_precision("highest"):
        return _batchable(jax.jit(function))(*lax.stop_gradient(arguments))


def _batchable(function: Callable[..., T]) -> Callable[..., T]:
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def rule(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)

        def run(*leaves: Any) -> PyTree:
            def one(own: list[Any]) -> PyTree:
                remaining = iter(own)
                merged = [next(remaining) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
                return function(*jax.tree.unflatten(structure, merged))

            own = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
            return lax.platform_dependent(own, cpu=lambda own: lax.map(one, own), default=jax.vmap(one))

        # The rule wraps itself, or an outer `vmap` would batch the loop over instances.
        out = _batchable(run)(*leaves)
        return out, jax.tree.map(lambda _: True, out)

    return call
