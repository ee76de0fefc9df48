"""Progress of a running solve. The switch is part of `jit`'s cache key, so a program traced without it has none."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TextIO

import jax
import numpy as np

from jaxcone.backend.display import Line

reporting = jax.make_user_context(False)
"""Whether what is traced now reports: `reporting.value`, set by `with reporting(...)`."""

_listeners: list[Callable[[str], None]] = []  # Not local to a thread, since callbacks arrive on the runtime's own.


@contextlib.contextmanager
def progress(enabled: bool = True, *, file: TextIO | None = None) -> Iterator[None]:
    """Show how the solves inside a `with` block are going, on one line of `file`, by default standard error.

    A single solve shows its step and the method's figures. A batch shows how many instances are done. It also
    reaches functions that are already jitted, which compile once more with a host callback. Leaving the block waits
    for the solves that it started.
    """
    if not isinstance(enabled, bool | np.bool_):
        raise TypeError(f"enabled: got {enabled!r}, expected True or False; a stream goes in file=")
    if enabled:
        with contextlib.closing(Line(file)) as line, reporting_to(line.show):
            yield
    else:
        with reporting(False):
            yield


@contextlib.contextmanager
def reporting_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Hand each report of the solves inside a `with` block to `listener`, and wait for them at its end."""
    _listeners.append(listener)
    try:
        with reporting(True):
            yield
        jax.effects_barrier()
    finally:
        _listeners.remove(listener)


def show_line(text: str) -> None:
    """Put `text` on the line of the innermost `progress` block, if one is open."""
    for listener in _listeners[-1:]:
        listener(text)
