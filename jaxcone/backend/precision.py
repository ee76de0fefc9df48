"""Computing in float64 for callers that need it, and for data that come in float32."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcone.backend.batching import per_instance
from jaxcone.backend.choice import serial

T = TypeVar("T")


@contextlib.contextmanager
def in_float64(caller: str) -> Iterator[None]:
    """Turn float64 on for a block, for a `caller` that cannot do without. It raises if the device has none."""
    with jax.enable_x64(True):
        if (platform := jax.default_backend()) not in ("cpu", "gpu"):
            try:
                jax.jit(jax.numpy.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), "float64")).compile()
            except (NotImplementedError, RuntimeError, TypeError, ValueError) as error:
                raise RuntimeError(
                    f"{caller} works in float64, in which this {platform} device cannot factor a matrix. "
                    "Set JAX_PLATFORMS=cpu, or call jaxcone.solve and its kin with float32 arrays"
                ) from error
        yield


@functools.cache
def widened(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which in native code takes its float32 arguments as float64, and rounds its results once.

    It is for `per_instance`, with `two_shapes`. XLA cannot see inside native code, so this needs no global setting.
    """

    def cast(tree: Any, old: Any, new: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.astype(new) if leaf.dtype == old else leaf, tree)

    @functools.wraps(function)
    def run(*arguments: Any) -> T:
        dtypes = {leaf.dtype for leaf in jax.tree.leaves(arguments)}
        if not serial.value or np.dtype("float32") not in dtypes or any(dtype.kind == "c" for dtype in dtypes):
            return function(*arguments)
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            return cast(function(*cast(arguments, np.float32, np.float64)), np.float64, np.float32)

    return run


def per_instance_widened(function: Callable[..., T], *arguments: Any, two_shapes: bool = False) -> T:
    """`per_instance` of `function`, which is `widened` if its arguments are in float32."""
    is_narrow = any(jax.typeof(leaf).dtype == np.float32 for leaf in jax.tree.leaves(arguments))
    return per_instance(widened(function) if is_narrow else function, *arguments, two_shapes=two_shapes or is_narrow)
