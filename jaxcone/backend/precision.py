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

_WIDER: dict[np.dtype, np.dtype] = {
    np.dtype("float32"): np.dtype("float64"),
    np.dtype("complex64"): np.dtype("complex128"),
}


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

    def cast(tree: Any, dtypes: dict[np.dtype, np.dtype]) -> Any:
        return jax.tree.map(lambda leaf: leaf.astype(dtypes[leaf.dtype]) if leaf.dtype in dtypes else leaf, tree)

    @functools.wraps(function)
    def run(*arguments: Any) -> T:
        if not (serial.value and _is_narrow(arguments)):
            return function(*arguments)
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            return cast(function(*cast(arguments, _WIDER)), {wide: narrow for narrow, wide in _WIDER.items()})

    return run


def _is_narrow(arguments: Any) -> bool:
    return any(jax.typeof(leaf).dtype == np.float32 for leaf in jax.tree.leaves(arguments))


def per_instance_widened(function: Callable[..., T], *arguments: Any, two_shapes: bool = False) -> T:
    """`per_instance` of `function`, which is `widened` if its arguments are in float32."""
    is_narrow = _is_narrow(arguments)
    return per_instance(widened(function) if is_narrow else function, *arguments, two_shapes=two_shapes or is_narrow)
