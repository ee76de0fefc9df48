"""What a device can compute in."""

import contextlib
from collections.abc import Iterator

import jax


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
