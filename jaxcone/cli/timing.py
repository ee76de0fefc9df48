"""Compile a call and run it, with the two times apart."""

import gc
import os
import time
from typing import Any

import jax

from jaxcone.cli.cache import mending
from jaxcone.cli.terminal import StatusLine


class Stopwatch:
    """Runs jitted functions, says so on `line`, and adds up the seconds of compiling and of running."""

    def __init__(self, line: StatusLine) -> None:
        self.line, self.seconds, self.compile_seconds = line, 0.0, 0.0

    def run(self, function: Any, *arguments: Any, repeats: int = 1, **keywords: Any) -> Any:
        """The result of `function` as NumPy arrays. Of several `repeats`, the fastest counts."""
        self.line.show("compiling")
        started, was_collecting = time.perf_counter(), gc.isenabled()
        gc.disable()  # Tracing makes millions of small objects, which the collector would keep walking over.
        try:
            with mending():
                compiled = function.lower(*arguments, **keywords).compile()
        finally:
            if was_collecting:
                gc.enable()
        self.compile_seconds += time.perf_counter() - started
        _expect_room(compiled)
        self.line.show("solving")
        (arguments, keywords), times = jax.device_put((arguments, keywords)), []
        for _ in range(repeats):
            started = time.perf_counter()
            result = jax.block_until_ready(compiled(*arguments, **keywords))
            times.append(time.perf_counter() - started)
        self.seconds += min(times)
        return jax.device_get(result)


def _expect_room(compiled: Any) -> None:
    """Raise if a call would outgrow the memory. The system would end the process, with no message and files left."""
    usage = compiled.memory_analysis()
    if usage is None or jax.default_backend() != "cpu" or "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return
    needed = usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
    present = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > present > 0:
        raise MemoryError(f"solving it takes {needed / 2**30:.1f} GiB, and this machine has {present / 2**30:.1f} GiB")
