"""A batch of any size, in chunks of bounded memory, on every local device and every core."""

import collections
import contextlib
import functools
import itertools
import numbers
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcone.backend.chunks import Batch
from jaxcone.backend.display import bar
from jaxcone.backend.progress import progress as showing_progress
from jaxcone.backend.progress import reporting, show_line

T = TypeVar("T")

_CHUNKS_PER_CORE = 4
"""The fewest chunks for each core of a CPU, so that none is left alone with a long last one."""


class _CompiledChunk(NamedTuple):
    """A compiled chunk, and the bytes of its outputs and work space."""

    call: Any
    bytes: int

    @classmethod
    def of(cls, compiled: Any) -> "_CompiledChunk":
        report = compiled.memory_analysis()
        return cls(compiled, report.output_size_in_bytes + report.temp_size_in_bytes if report else 0)


def spread(
    function: Callable[..., T],
    in_axes: Any = 0,
    *,
    devices: Sequence[Any] | None = None,
    memory: int = 2**27,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Callable[..., T]:
    """Like `jax.jit(jax.vmap(function, in_axes))`, but in chunks, on all local devices and all cores of a CPU.

    The inputs may stay on the host, or on disk as memory maps. The result has NumPy arrays for leaves. It runs from
    Python, so put any `grad` inside `function`, and keep what `spread` returns to compile only once.

    Args:
        function: a JAX function of one instance, such as `jaxcone.solve`.
        in_axes: as for `jax.vmap`.
        devices: by default `jax.local_devices()`.
        memory: the bytes that one chunk may take for its inputs, outputs and work space. Each core or accelerator
            has one chunk running and one waiting. A chunk has at least one instance, however large.
        chunk_size: the number of instances in a chunk, in place of `memory`.
        progress: show a bar, as is also done inside `with jaxcone.progress():`.

    Example:
        >>> spread(lambda x, y: x @ y, (0, None))(np.eye(3), np.arange(3.0)).tolist()
        [0.0, 1.0, 2.0]
    """
    if not callable(function):
        raise TypeError(f"function: got {type(function).__name__}, expected a function of one instance")
    for name, count in {"memory": memory, "chunk_size": 1 if chunk_size is None else chunk_size}.items():
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name}: got {count!r}, expected a Python integer, at least 1")
    if devices is not None and not (isinstance(devices, Sequence) and devices and all(map(_is_local, devices))):
        raise ValueError(f"devices: got {devices!r}, expected a list of some of jax.local_devices()")

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def on_chunk(structure: Any, axes: tuple[int | None, ...], *leaves: Any) -> T:
        return jax.vmap(lambda *one: function(*jax.tree.unflatten(structure, one)), axes)(*leaves)

    programs: dict[tuple[Any, Any], _CompiledChunk] = {}

    def run(*arguments: Any) -> T:
        batch = Batch.of(arguments, in_axes)
        workers = _workers(jax.local_devices() if devices is None else devices)

        def compile_for(size: int, device: Any) -> _CompiledChunk:
            with reporting(False):
                traced = on_chunk.trace(batch.structure, batch.axes, *batch.types(size, device))
                # JAX hands back the same jaxpr until a type or one of its settings changes.
                if (traced.jaxpr, device) not in programs:
                    programs[traced.jaxpr, device] = _CompiledChunk.of(traced.lower().compile())
            return programs[traced.jaxpr, device]

        with showing_progress() if progress else contextlib.nullcontext():
            size = min(int(chunk_size), batch.size) if chunk_size else _fit(batch, workers, int(memory), compile_for)
            return _run(batch, size, workers, compile_for)

    return run


def _is_local(device: Any) -> bool:
    return isinstance(device, jax.Device) and device.process_index == jax.process_index(device.platform)


def _workers(devices: Sequence[Any]) -> list[Any]:
    """The device of each thread. One program keeps one core busy, and a CPU device runs several at once."""
    if devices[0].platform != "cpu":
        return list(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return list(itertools.islice(itertools.cycle(devices), max(cores, len(devices))))


def _fit(batch: Batch, workers: list[Any], memory: int, compile_for: Callable[[int, Any], _CompiledChunk]) -> int:
    """The size of a chunk: a power of two, so that batches of many sizes share a few compilations."""
    if batch.size == 0:
        return 0
    share = -(-batch.size // len(workers))
    wanted = max(share // _CHUNKS_PER_CORE, 1) if workers[0].platform == "cpu" else 2 * share - 1
    size = _power_below(min(wanted, memory // max(batch.bytes_each, 1)))
    while size > 1:
        needed = size * batch.bytes_each + compile_for(size, workers[0]).bytes
        if needed <= memory:
            break
        size = _power_below(size * memory // needed)
    return size


def _power_below(number: int) -> int:
    return 1 << (max(number, 1).bit_length() - 1)


def _run(batch: Batch, size: int, workers: list[Any], compile_for: Callable[[int, Any], _CompiledChunk]) -> Any:
    starts = range(0, batch.size, max(size, 1))
    workers = workers[: max(len(starts), 1)]
    programs = {device: compile_for(size, device) for device in dict.fromkeys(workers)}
    shared = {device: batch.shared(device) for device in programs}
    shapes, structure = jax.tree.flatten(programs[workers[0]].call.out_info)
    if any(jax.dtypes.issubdtype(shape.dtype, jax.dtypes.extended) for shape in shapes):
        raise TypeError("function: it returns a random key, which NumPy cannot hold; return its jax.random.key_data")
    outputs = [np.empty((batch.size, *shape.shape[1:]), shape.dtype) for shape in shapes]

    def solve(device: Any, start: int, operands: list[Any]) -> int:
        count = min(size, batch.size - start)
        for output, part in zip(outputs, jax.tree.leaves(programs[device].call(*operands)), strict=True):
            output[start : start + count] = np.asarray(part)[:count]
        return count

    done = 0
    pending: collections.deque[Future[int]] = collections.deque()

    def wait_until(left: int) -> None:
        nonlocal done
        while len(pending) > left:
            done += pending.popleft().result()
            if reporting.value:
                show_line(bar(done, batch.size))

    pool = ThreadPoolExecutor(len(workers))
    try:
        # Chunks are placed from this thread, because JAX's settings in a `with` block reach no other.
        for start, device in zip(starts, itertools.cycle(workers)):
            wait_until(2 * len(workers) - 1)
            pending.append(pool.submit(solve, device, start, batch.chunk(start, size, device, shared[device])))
        wait_until(0)
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.unflatten(structure, outputs)
