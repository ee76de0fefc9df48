"""The numeric arrays and structures of a MATLAB file of level 5 (`save -v6` or `-v7`).

`scipy.io.loadmat` does not serve: it takes the memory that a file declares before any limit can be applied, and one
damaged type code can crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from jaxcone.io.source import Source

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _SPARSE, _NUMERIC_CLASSES = 2, 5, range(6, 16)
_COMPLEX_FLAG = 0x800
_Elements = Iterator[tuple[int, memoryview]]


def read_matlab(source: Source, names: Collection[str]) -> dict[str, Any]:
    """The variables among `names`, each as a float64 `coo_array`, or a dict of them for a structure."""
    data = source.data
    if data.startswith(b"MATLAB 7.3"):
        raise source.error("this is an HDF5 file of MATLAB 7.3; save it again with -v7")
    if data[126:128] not in (b"IM", b"MI"):
        raise source.error("this is not a MATLAB file of level 5, or it is cut off; save it with -v7")
    reader = _Reader(source, "<" if data[126:128] == b"IM" else ">")
    variables = {}
    for element in reader.elements(memoryview(data)[128:]):
        kind, body = reader.take(reader.elements(reader.inflate(element[1]))) if element[0] == _COMPRESSED else element
        if kind != _MATRIX:
            raise reader.damaged("a variable is not an array")
        parts = reader.elements(body)
        flags, shape, name = reader.header(parts)
        if name in names:
            variables[name] = reader.value(name, flags, shape, parts)
    return variables


class _Reader:
    def __init__(self, source: Source, order: str) -> None:
        self.source, self.order = source, order
        self.inflated = 0

    def damaged(self, cause: str) -> ValueError:
        return self.source.error(f"the MATLAB file is damaged or cut off: {cause}")

    def elements(self, data: memoryview) -> _Elements:
        """The type and the bytes of each tagged element."""
        at = 0
        while at < len(data):
            if at + 8 > len(data):
                raise self.damaged("it ends inside a tag")
            kind, size = struct.unpack_from(self.order + "II", data, at)
            if kind >> 16:  # Up to four bytes share their tag's eight.
                kind, size, start, at = kind & 0xFFFF, min(kind >> 16, 4), at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > len(data):
                raise self.damaged("it ends inside an array")
            yield kind, data[start : start + size]

    def take(self, parts: _Elements) -> tuple[int, memoryview]:
        element = next(parts, None)
        if element is None:
            raise self.damaged("an array lacks a part")
        return element

    def inflate(self, data: memoryview) -> memoryview:
        try:
            tag = zlib.decompressobj().decompress(data, 8)
            size = 8 + int.from_bytes(tag[4:], "little" if self.order == "<" else "big")
            self.inflated += size
            self.source.reserve(self.inflated, "the unpacked file")
            stream = zlib.decompressobj()
            inflated = stream.decompress(data, size + 8)
        except zlib.error as error:
            raise self.damaged(str(error)) from None
        if not stream.eof:
            raise self.damaged("a compressed array does not have the size that it declares")
        return memoryview(inflated)

    def numbers(self, parts: _Elements, kinds: str = "iuf") -> np.ndarray:
        kind, data = self.take(parts)
        dtype = np.dtype(self.order + _NUMBERS.get(kind, "V1"))
        if dtype.kind not in kinds or len(data) % dtype.itemsize:
            raise self.damaged("an array has the wrong type")
        return np.frombuffer(data, dtype)

    def header(self, parts: _Elements) -> tuple[int, list[int], str]:
        flags, shape = self.numbers(parts, "iu"), self.numbers(parts, "iu")[:32].tolist()
        if not len(flags) or min(shape, default=-1) < 0:
            raise self.damaged("an array has no class or no shape")
        return int(flags[0]), shape, bytes(self.take(parts)[1]).decode("latin-1")

    def value(self, name: str, flags: int, shape: list[int], parts: _Elements) -> Any:
        kind = flags & 0xFF
        if kind == _STRUCT and math.prod(shape) == 1 and "." not in name:
            return self.fields(name, parts)
        if kind != _SPARSE and kind not in _NUMERIC_CLASSES:
            raise self.source.error(f"{name} is not an array of numbers")
        if flags & _COMPLEX_FLAG:
            raise self.source.error(f"{name} is complex, and only real data are read")
        if len(shape) != 2:
            raise self.source.error(f"{name} has {len(shape)} axes, expected a matrix")
        entries = 0 if self.source.sparse and kind == _SPARSE else math.prod(shape)
        self.source.reserve(8 * max(*shape, entries), f"{name}, as a dense array,")
        if kind == _SPARSE:
            return self.sparse(name, shape, parts)
        values = self.numbers(parts)
        if len(values) != math.prod(shape):
            raise self.damaged(f"{name} does not fill its shape")
        return scipy.sparse.coo_array(values.astype(np.float64).reshape(shape, order="F"))

    def sparse(self, name: str, shape: list[int], parts: _Elements) -> scipy.sparse.coo_array:
        rows, starts = (self.numbers(parts, "iu").astype(np.int64) for _ in range(2))
        values, counts = self.numbers(parts).astype(np.float64), np.diff(starts)
        if len(counts) != shape[1] or not len(starts) or starts[0] or (starts[1:] < starts[:-1]).any():
            raise self.damaged(f"the columns of {name} are out of order")
        rows, values = rows[: starts[-1]], values[: starts[-1]]
        if not len(rows) == len(values) == starts[-1] or ((rows < 0) | (rows >= shape[0])).any():
            raise self.damaged(f"the entries of {name} do not fit its shape")
        return scipy.sparse.coo_array((values, (rows, np.repeat(np.arange(shape[1]), counts))), shape=tuple(shape))

    def fields(self, name: str, parts: _Elements) -> dict[str, Any]:
        widths, text = self.numbers(parts, "iu").tolist(), bytes(self.take(parts)[1]).decode("latin-1")
        if len(widths) != 1 or widths[0] < 1:
            raise self.damaged(f"the fields of {name} have no names")
        fields = {}
        for start in range(0, len(text), widths[0]):
            field = text[start : start + widths[0]].partition("\0")[0]
            if body := self.take(parts)[1]:
                inner = self.elements(body)
                flags, shape, _ = self.header(inner)
                if math.prod(shape):
                    fields[field] = self.value(f"{name}.{field}", flags, shape, inner)
        return fields
