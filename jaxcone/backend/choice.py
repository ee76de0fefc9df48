"""Which back end runs the solves that are traced now. The choice is part of `jit`'s cache key."""

import contextlib
import os
from typing import Any

import jax

_NAMES = ("auto", "native", "xla")


def _checked(source: str, name: Any) -> str:
    if not isinstance(name, str) or name not in _NAMES:
        raise ValueError(f"{source}: got {name!r}, expected 'auto', 'native' or 'xla'")
    return name


chosen = jax.make_user_context(_checked("JAXCONE_BACKEND", os.environ.get("JAXCONE_BACKEND") or "auto"))

serial = jax.make_user_context(False)
"""Whether what is traced now will run as native code, in which a loop over single entries is cheap."""


def is_likely_native() -> bool:
    """Whether a solve that is traced now will run as native code, as far as can be told before it is lowered."""
    return chosen.value != "xla" and jax.default_backend() == "cpu"


def dense_advantage() -> float:
    """How many times cheaper dense arithmetic is, beside gathers and the start of a kernel, than it is on a CPU.

    An accelerator's figure is an estimate from the ratio of its arithmetic to its memory's speed, and was not measured.
    """
    return 1.0 if jax.default_backend() == "cpu" else 8.0


def backend(name: str) -> contextlib.AbstractContextManager[None]:
    """Choose what runs the solves inside a `with` block, also those in functions that are already jitted.

    Args:
        name: `"auto"` runs them as native code on a CPU, and by XLA where that is not possible or is slower. `"xla"`
            always takes XLA. `"native"` raises a `NotImplementedError` with the reason where native code is not
            possible. The default is `"auto"`, or the value of the environment variable `JAXCONE_BACKEND`.

    Example:
        >>> with backend("xla"):
        ...     pass
    """
    return chosen(_checked("name", name))
