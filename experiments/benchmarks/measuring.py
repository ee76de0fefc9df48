"""The benchmarks' clock, their gauge of memory, and the lines of their tables."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import jax


def best_time(run: Callable[[], Any], repeats: int, *, budget: float = math.inf) -> tuple[float, Any]:
    """The least wall time of `repeats` runs, in seconds, and the last result. None starts after `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_bytes() -> int:
    """The most memory that this process has held. It needs Linux or macOS."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def print_row(*cells: Any) -> None:
    """Print a line of a Markdown table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*columns: str) -> None:
    """Begin a Markdown table."""
    print_row(*columns)
    print_row(*["---"] * len(columns))


def times(ratio: float) -> str:
    """A ratio as a cell. NaN stands for answers that failed their check."""
    return "FAILED" if math.isnan(ratio) else f"{ratio:.{1 if ratio >= 1 else 2}f}×"
