"""A traced function of one instance as a JAX function of a whole batch, which runs as native code."""

import contextlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcone.backend.jaxprs import Body
from jaxcone.backend.native import cache, ffi, kernel, machine
from jaxcone.backend.native.expansions import is_key
from jaxcone.backend.native.graph import Declined, Region
from jaxcone.backend.native.memory import ALIGNMENT
from jaxcone.backend.native.reading import read

_FEWEST = 3
"""Fewer instances are solved one at a time."""

_LARGEST_ARRAY, _LARGEST_MATRIX = 2**17, 2**14
"""An instance is solved alone if an array of its own, or a matrix to multiply or factor, has more entries."""

_HUGE, _HUGE_ON_TWO = 2**19, 2**25
"""One instance with a larger matrix goes to XLA, which shares it among threads. The second limit is for two cores."""

_ON_MATRICES = ("cholesky", "dot_general", "eigh", "geqrf", "svd", "triangular_solve")


def _lanes(program: Region, size: int, processor: machine.Processor) -> int:
    """Large instances fill a vector by themselves, and a group of them would not fit in the cache."""
    for op in program.walk():
        most = _LARGEST_MATRIX if op.name in _ON_MATRICES else _LARGEST_ARRAY
        if any(node.differs and node.size > most for node in op.operands):
            return 1
    return max(processor.vector_bytes // 8, 4) if size >= _FEWEST else 1


def _threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiled(body: Body, flags: Sequence[bool], size: int, *, insist: bool) -> Callable[..., list[Any]]:
    """`body` on `size` instances. The arguments with a flag, and all results, have their axis first.

    Raises:
        Declined: with the reason, if the back end cannot run it, or if XLA is faster and the caller does not `insist`.
    """
    processor, program = machine.host(), kernel.analysed(read(body), flags)
    huge = _HUGE if _threads() > 2 else _HUGE_ON_TWO
    if not insist and size == 1 and any(len(node.shape) > 1 and node.size > huge for node in program.arguments):
        raise Declined("XLA is as fast or faster on one instance of this size")
    with contextlib.closing(cache.Build(processor)) as build:
        written = kernel.write(program, _lanes(program, size, processor), build.start, cache.loops)
        if max(written.space_bytes, written.shared_bytes) > 2**31 - 4 * ALIGNMENT:
            raise Declined("one instance needs more than 2 GiB of work space")
        handler = ffi.handler(written, len(program.arguments), len(program.results))
        name, threads = build.target(written.text + handler, written.tables), min(_threads(), -(-size // written.lanes))
    kinds: list[Any] = [variable.aval for variable in body.jaxpr.outvars]
    shapes = [((size, *k.shape, 2), np.uint32) if is_key(k) else ((size, *k.shape), k.dtype) for k in kinds]
    shapes += [((written.shared_bytes + ALIGNMENT,), np.uint8), ((threads, ffi.space_stride(written)), np.uint8)]
    types = [jax.ShapeDtypeStruct(*pair) for pair in shapes]

    def call(*arguments: Any) -> list[Any]:
        operands = [jax.random.key_data(x) if is_key(x) else x for x in arguments]
        for operand, node, flag in zip(operands, program.arguments, flags, strict=True):
            if operand.size * operand.dtype.itemsize != (size if flag else 1) * node.size * node.dtype.itemsize:
                raise TypeError(f"a kernel for {node.dtype}{node.shape} got {operand.dtype}{operand.shape}")
        results = jax.ffi.ffi_call(name, types)(*operands)
        pairs = zip(results, kinds, strict=False)
        return [jax.random.wrap_key_data(x, impl="threefry2x32") if is_key(kind) else x for x, kind in pairs]

    return call
