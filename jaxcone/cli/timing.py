"""Compile a call and run it, with the two times apart."""

import contextlib
import gc
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from jaxcone.cli.cache import mending
from jaxcone.cli.terminal import StatusLine


class Timed(NamedTuple):
    """A result, as NumPy arrays, with what it cost."""

    result: Any
    seconds: float
    compile_seconds: float


def timed(function: Callable[..., Any], *arguments: Any, line: StatusLine, repeats: int = 1) -> Timed:
    """The jitted `function(*arguments)`, with the best time of `repeats` runs."""
    line.show("compiling")
    started = time.perf_counter()
    with mending(), _without_collecting():
        compiled = function.lower(*arguments).compile()  # type: ignore[attr-defined]
    compile_seconds = time.perf_counter() - started
    _expect_room(compiled)
    line.show("solving")
    arguments, times = jax.device_put(arguments), []
    for _ in range(repeats):
        started = time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        times.append(time.perf_counter() - started)
    return Timed(jax.device_get(result), min(times), compile_seconds)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes millions of small objects, which Python's collector would keep walking over."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _expect_room(compiled: Any) -> None:
    """The system would end a process that outgrows the memory, with no message and with files left to do."""
    usage = compiled.memory_analysis()
    if usage is None or jax.default_backend() != "cpu" or "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return
    needed = usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
    present = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > present > 0:
        raise MemoryError(f"solving it takes {needed / 2**30:.1f} GiB, and this machine has {present / 2**30:.1f} GiB")
