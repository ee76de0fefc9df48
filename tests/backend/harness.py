"""Run a function of one instance as a native kernel, in guarded memory, and compare it with XLA."""

import ctypes

import jax
import numpy as np

from jaxcone.backend import jaxprs
from jaxcone.backend.native import ffi, kernel, machine
from jaxcone.backend.native.reading import read

GUARD, PATTERN = 4096, 0xA5
UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
"""The reference is no part of the product, and compiles several times sooner with these."""
PLAIN, AVX2 = machine.Processor("x86-64"), machine.Processor("haswell", "+avx2,+fma")


class Guarded:
    """Bytes between two bands that must stay as they are. Its own start out as NaN, or as −1 for an integer."""

    def __init__(self, size, content=None):
        self.room = np.full(size + 2 * GUARD + 64, PATTERN, np.uint8)
        self.start = GUARD + -self.room.ctypes.data % 64
        self.bytes = self.room[self.start : self.start + size]
        self.bytes[:] = 0xFF if content is None else np.frombuffer(content, np.uint8)
        self.address, self.content = self.room.ctypes.data + self.start, content

    def check(self):
        assert np.all(self.room[: self.start] == PATTERN), "written before a buffer"
        assert np.all(self.room[self.start + len(self.bytes) :] == PATTERN), "written beyond a buffer"
        assert self.content is None or self.bytes.tobytes() == self.content, "an argument was written"


def natively(function, arguments, flags, lanes, processor=None):
    """The leaves of the results, for NumPy arguments of which those with a flag have the batch's axis."""
    size = len(arguments[flags.index(True)])
    kinds = [jax.ShapeDtypeStruct(x.shape[flag:], x.dtype) for x, flag in zip(arguments, flags, strict=True)]
    body, shapes = jaxprs.trace(function, *kinds)
    parts, shapes = [], jax.tree.leaves(shapes)
    written = kernel.write(kernel.analysed(read(body), flags), lanes, parts.append)
    text, processor = written.text + ffi.handler(written, len(flags), len(shapes)), processor or machine.host()
    objects = [machine.compile_text(part, processor) for part in (*parts, text)]
    loaded = machine.Loaded(text, objects, written.tables, processor)
    given = [Guarded(x.nbytes, x.tobytes()) for x in arguments]
    results = [Guarded(size * shape.size * shape.dtype.itemsize) for shape in shapes]
    shared, space = Guarded(written.shared_bytes), Guarded(written.space_bytes)
    buffers = np.array([buffer.address for buffer in given + results], np.uint64)
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 2)
    for name, first in [("prepare", 0), *(("group", first) for first in range(0, size, lanes))]:
        space.bytes[:] = 0xFF
        pointers = buffers.ctypes.data, loaded.tables.ctypes.data, shared.address, space.address
        signature(loaded.address(name))(*pointers, first, size)
    for buffer in (*given, *results, shared, space):
        buffer.check()
    assert loaded.tables.tobytes() == written.tables
    return [r.bytes.view(shape.dtype).reshape(size, *shape.shape) for r, shape in zip(results, shapes, strict=True)]


def by_xla(function, arguments, flags):
    """One instance at a time, so that none of JAX's rules for `vmap` takes part."""
    one, size = jax.jit(function, compiler_options=UNOPTIMISED), len(arguments[flags.index(True)])
    rows = [one(*(x[i] if flag else x for x, flag in zip(arguments, flags, strict=True))) for i in range(size)]
    return [np.stack(leaves) for leaves in zip(*map(jax.tree.leaves, rows), strict=True)]


def check(function, *arguments, flags=None, lanes=(1, 8), ulps=4, atol=0, processor=None):
    """The results are XLA's, and are the same to the bit for every number of lanes."""
    arguments, flags = list(map(np.asarray, arguments)), list(flags or [True] * len(arguments))
    first, *others = (natively(function, arguments, flags, count, processor) for count in lanes)
    for place, (found, wanted) in enumerate(zip(first, by_xla(function, arguments, flags), strict=True)):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        if found.dtype.kind in "fc":
            rtol = ulps * np.finfo(found.dtype).eps
            np.testing.assert_allclose(found, wanted, rtol=rtol, atol=atol, err_msg=f"result {place}")
        else:
            np.testing.assert_array_equal(found, wanted, err_msg=f"result {place}")
        for other in others:
            np.testing.assert_array_equal(other[place], found, err_msg=f"result {place} depends on the lanes")
    return first
