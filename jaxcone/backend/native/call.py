"""A traced function of one instance as a JAX function of a whole batch, which runs as native code."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcone.backend.jaxprs import Body
from jaxcone.backend.native import cache, ffi, kernel, machine
from jaxcone.backend.native.expansions import is_key
from jaxcone.backend.native.graph import Declined, Region
from jaxcone.backend.native.memory import ALIGNMENT
from jaxcone.backend.native.reading import read

_FEWEST = 3
"""Fewer instances are solved one at a time."""

_CACHE = 2**21
"""No array of a group may be larger than this many bytes, or else the instances are solved one at a time."""

_HUGE = 2**18
"""XLA, which shares one instance's work among threads, is faster on an instance with a larger array."""


def _lanes(program: Region, size: int, processor: machine.Processor) -> int:
    nodes = [node for op in program.walk() for node in op.results if node.differs]
    lanes = max(processor.vector_bytes // 8, 4)
    largest = max((node.size * node.dtype.itemsize for node in nodes), default=0)
    return lanes if size >= _FEWEST and lanes * largest <= _CACHE else 1


def _threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiled(
    body: Body,
    flags: Sequence[bool],
    size: int,
    *,
    insist: bool = True,
    lanes: int | None = None,
    processor: machine.Processor | None = None,
) -> Callable[..., list[Any]]:
    """`body` on `size` instances. The arguments with a flag, and all results, have their axis first.

    Raises:
        Declined: with the reason, if the back end cannot run it, or if XLA is faster and the caller does not `insist`.
    """
    processor, program = processor or machine.host(), kernel.analysed(read(body), flags)
    if not insist and any(node.size > _HUGE for node in program.arguments):
        raise Declined("XLA is faster on an instance this large")
    written = kernel.write(program, lanes or int(os.environ.get("LANES", 0)) or _lanes(program, size, processor))
    text = written.text + ffi.handler(written, len(program.arguments), len(program.results))
    name, threads = cache.target(text, written.tables, processor), min(_threads(), -(-size // written.lanes))
    kinds: list[Any] = [variable.aval for variable in body.jaxpr.outvars]
    shapes = [((size, *k.shape, 2), np.uint32) if is_key(k) else ((size, *k.shape), k.dtype) for k in kinds]
    shapes += [((written.shared_bytes + ALIGNMENT,), np.uint8), ((threads, ffi.space_stride(written)), np.uint8)]
    types = [jax.ShapeDtypeStruct(*pair) for pair in shapes]

    def call(*arguments: Any) -> list[Any]:
        operands = [jax.random.key_data(x) if is_key(x) else x for x in map(jnp.asarray, arguments)]
        expected = [
            ((size,) * flag + node.shape, node.dtype.itemsize)
            for node, flag in zip(program.arguments, flags, strict=True)
        ]
        got = [(jnp.shape(x), 8 if is_key(x) else x.dtype.itemsize) for x in map(jnp.asarray, arguments)]
        if got != expected:
            raise Declined(f"its kernel is for the shapes and sizes {expected}, and got {got}")
        results = jax.ffi.ffi_call(name, types)(*operands)
        pairs = zip(results, kinds, strict=False)
        return [jax.random.wrap_key_data(x, impl="threefry2x32") if is_key(kind) else x for x, kind in pairs]

    return call
