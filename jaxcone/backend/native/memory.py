"""Buffers, strided arrays in them, and where each buffer lies in the work space."""

import bisect
import heapq
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcone.backend.native.code import BOOL, BYTE, POINTER, Code, Register, Scope, suffix, type_name
from jaxcone.backend.native.indices import (
    AffineIndex,
    Index,
    Scattered,
    consecutive,
    offset_of,
    register_of,
    strides_of,
)

ALIGNMENT = 64

_NEAR, _SHORT = 4, 3

_AHEAD = 8192
"""How many bytes a prefetch looks ahead."""

_READ_INTO_EVERY_CACHE = 0, 3, 1
"""The flags of a prefetch."""


class Buffer:
    """Memory for entries of one type, which may be `stored` as a narrower one.

    Every access notes the time. A buffer that is used inside a loop or a branch which began after it was made stays in
    use until that ends. So its lifetime is read off the code itself, and no rule has to free anything.
    """

    def __init__(self, code: Code, base: str, dtype: np.dtype, stored: np.dtype | None = None, size: int = 0) -> None:
        self.code, self.base, self.dtype, self.size = code, base, dtype, size
        self.stored = stored or (BYTE if dtype == BOOL else dtype)
        self.is_streamed = False  # Whether it is too large for the nearer caches, so that reads of it look ahead.
        self.depth, self.birth = code.depth, code.tick()
        self._used: int | Scope = self.birth

    @property
    def death(self) -> int:
        return self._used.end if isinstance(self._used, Scope) else self._used

    def address(self, index: Index) -> Register:
        """The address of an entry, or of the first of consecutive ones, or a vector of them if they are scattered."""
        code, element = self.code, type_name(self.stored)
        self._used = code.scopes[self.depth + 1] if code.depth > self.depth else code.tick()
        pointer = Register(code, self.base, POINTER) if self.base[0] == "%" else code.outermost(self.base)
        steps = [index]
        if isinstance(index, AffineIndex) and not index.is_scattered:
            steps = [AffineIndex(index.terms) if index.terms else 0, index.constant]
        elif isinstance(index, AffineIndex) and code.contiguous:
            raise Scattered
        for step in (register_of(code, step) for step in steps if step != 0):
            pointer = code.pure(f"getelementptr {element}, {pointer}, {step}", POINTER, step.width, pointer, step)
        return pointer

    def load(self, index: Index, *, unchanging: bool = False) -> Register:
        """The entries at `index`. The load may be shared and hoisted if they are `unchanging` during this operation."""
        if self.code.contiguous and isinstance(index, AffineIndex) and 1 < index.slope <= _NEAR:
            # Entries that lie close together are loaded with those between them, which a shuffle then drops.
            whole = AffineIndex(index.terms, index.constant, 1, (index.width - 1) * index.slope + 1)
            return self.load(whole, unchanging=unchanging).shuffled(range(0, whole.width, index.slope))
        code, pointer, width = self.code, self.address(index), getattr(index, "width", 1)
        vector, align = type_name(self.stored, width), self.stored.itemsize
        text = f"load {vector}, {pointer}, align {align}"
        if self.is_streamed and isinstance(index, AffineIndex) and not index.is_scattered:
            self._prefetch(index)
        if pointer.width > 1:
            name, blank = f"llvm.masked.gather.{suffix(self.stored, width)}.v{width}p0", code.constant(0, self.stored)
            text = code.declare(name, vector, pointer, *self._every_lane(width), blank.widened(width))
        found = code.pure(text, self.stored, width, pointer) if unchanging else code.here(text, self.stored, width)
        return found.astype(self.dtype)

    def _prefetch(self, index: AffineIndex) -> None:
        """If the innermost loop reads consecutive entries, ask the cache for those that come `_AHEAD` bytes later.

        A short loop asks for all of its own at once, before it begins. A prefetch of any address is harmless.
        """
        code, loop, size = self.code, self.code.scopes[-1], self.stored.itemsize
        if loop.counter is None or (loop.counter, 1) not in index.terms:
            return
        span = 1
        if loop.stop is not None and loop.stop * size <= 8 * ALIGNMENT:
            terms = tuple([term for term in index.terms if term[0] is not loop.counter])
            index, span = AffineIndex(terms, index.constant), loop.stop * size
        flags = [code.constant(flag, np.dtype(np.int32)) for flag in _READ_INTO_EVERY_CACHE]
        for offset in range(_AHEAD, _AHEAD + span, ALIGNMENT):
            pointer = self.address(index + offset // size)
            code.hoisted(code.declare("llvm.prefetch.p0", "void", pointer, *flags), pointer)

    def store(self, index: Index, entry: Register) -> None:
        """Write the entries at `index`."""
        assert entry.dtype == self.dtype, (entry.dtype, self.dtype)
        code, pointer, width = self.code, self.address(index), getattr(index, "width", 1)
        entry = entry.astype(self.stored).widened(width)
        if pointer.width == 1:
            code.line(f"store {entry}, {pointer}, align {self.stored.itemsize}")
        else:
            name = f"llvm.masked.scatter.{suffix(self.stored, width)}.v{width}p0"
            code.line(code.declare(name, "void", entry, pointer, *self._every_lane(width)))

    def _every_lane(self, width: int) -> tuple[Register, Register]:
        """The alignment and the mask of a gather or a scatter."""
        return self.code.constant(self.stored.itemsize, np.dtype(np.int32)), self.code.constant(1, BOOL).widened(width)


class Array(NamedTuple):
    """A strided view of a buffer. With several `lanes`, the instances' copies of an entry lie side by side."""

    buffer: Buffer
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    start: Index = 0
    lanes: int = 1

    @classmethod
    def over(cls, buffer: Buffer, shape: Sequence[int], start: Index = 0, lanes: int = 1) -> "Array":
        """In row-major order."""
        return cls(buffer, tuple(shape), tuple([stride * lanes for stride in strides_of(shape)]), start, lanes)

    def offset(self, place: Sequence[Index]) -> Index:
        return offset_of(place, self.strides, self.start) + consecutive(self.lanes)

    def get(self, *place: Index) -> Register:
        return self.buffer.load(self.offset(place))

    def set(self, place: Sequence[Index], entry: Register | float) -> None:
        entry = entry if isinstance(entry, Register) else self.buffer.code.constant(entry, self.buffer.dtype)
        self.buffer.store(self.offset(place), entry)

    def part(self, place: Sequence[Index]) -> "Array":
        """The array at these leading indices."""
        count = len(place)
        start = offset_of(place, self.strides[:count], self.start)
        return Array(self.buffer, self.shape[count:], self.strides[count:], start, self.lanes)

    def lane(self, lane: Index) -> "Array":
        """The array of one instance."""
        return self if self.lanes == 1 else self._replace(start=self.start + lane, lanes=1)

    @property
    def T(self) -> "Array":
        return self._replace(shape=self.shape[::-1], strides=self.strides[::-1])


class Space:
    """The work space of one function. Offsets are left open in its code until all lifetimes are known."""

    def __init__(self, code: Code, pointer: str) -> None:
        self._code, self._pointer = code, pointer
        self._buffers: list[Buffer] = []

    def new(self, shape: Sequence[int], dtype: np.dtype, lanes: int = 1) -> Array:
        """A new array. A `_SHORT` one lies on the stack, from where LLVM moves it to registers."""
        code, count = self._code, math.prod(shape)
        if 1 <= count <= _SHORT:
            buffer = Buffer(code, f"%v{code.tick()}", dtype)
            kind = f"[{count} x {type_name(buffer.stored, lanes)}]"
            code.allocations.append(f"{buffer.base} = alloca {kind}\nstore {kind} zeroinitializer, ptr {buffer.base}")
        else:
            base = f"getelementptr i8, ptr {self._pointer}, i64 #{len(self._buffers)}#"
            buffer = Buffer(code, base, dtype, size=-(-count * lanes * dtype.itemsize // ALIGNMENT) * ALIGNMENT)
            self._buffers.append(buffer)
        return Array.over(buffer, shape, lanes=lanes)

    def laid_out(self, text: str) -> tuple[str, int]:
        """The code with its offsets, and the bytes that it needs. A buffer takes the lowest gap that fits it."""
        taken: list[tuple[int, int]] = []
        ending: list[tuple[int, tuple[int, int]]] = []
        offsets, most = [], 0
        for buffer in self._buffers:
            while ending and ending[0][0] < buffer.birth:
                taken.remove(heapq.heappop(ending)[1])
            start = 0
            for first, last in taken:
                if first - start >= buffer.size:
                    break
                start = last
            span = start, start + buffer.size
            bisect.insort(taken, span)
            heapq.heappush(ending, (buffer.death, span))
            offsets.append(str(start))
            most = max(most, span[1])
        return re.sub(r"#(\d+)#", lambda match: offsets[int(match[1])], text), most


class ConstantPool:
    """The constant arrays of a kernel, end to end. Integers take the narrowest type that holds them."""

    def __init__(self) -> None:
        self._offsets: dict[bytes, int] = {}
        self.size = 0

    def add(self, code: Code, table: np.ndarray) -> Array:
        """The array of a constant."""
        stored = BYTE if table.dtype == BOOL else table.dtype
        if table.dtype.kind in "iu":
            narrow = np.result_type(*map(np.min_scalar_type, (table.min(), table.max())))
            stored = narrow if narrow.itemsize < stored.itemsize else stored
        content = table.astype(stored).tobytes()
        content += bytes(-len(content) % ALIGNMENT)
        if content not in self._offsets:
            self._offsets[content], self.size = self.size, self.size + len(content)
        base = f"getelementptr i8, ptr %tables, i64 {self._offsets[content]}"
        return Array.over(Buffer(code, base, table.dtype, stored), table.shape)

    def content(self) -> bytes:
        return b"".join(self._offsets)
