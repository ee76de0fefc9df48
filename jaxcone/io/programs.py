"""Choose the reader for a problem file."""

import os

from jaxcone.conic.program import Program
from jaxcone.core.inputs import expect_flag
from jaxcone.io.assemble import NamedProgram
from jaxcone.io.cbf import read_cbf
from jaxcone.io.mps import read_mps
from jaxcone.io.sdpa import read_sdpa
from jaxcone.io.sedumi import read_sedumi
from jaxcone.io.source import MAX_BYTES, Source, parse_number, quote

_READERS = {"mps": read_mps, "qps": read_mps, "sdpa": read_sdpa, "cbf": read_cbf, "sedumi": read_sedumi}
_EXTENSIONS = {".mps": "mps", ".qps": "mps", ".dat-s": "sdpa", ".sdpa": "sdpa", ".cbf": "cbf", ".mat": "sedumi"}


def read(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    max_bytes: float = MAX_BYTES,
    encoding: str | None = None,
    dual: bool = False,
    sparse: bool = False,
) -> Program:
    """The program in an MPS, QPS, sparse SDPA, CBF or SeDuMi file, in NumPy float64 arrays.

    The cone is a dict with those of the keys `"zero"`, `"nonnegative"`, `"second_order_<d>"`, `"psd_<k>"`,
    `"exponential"` and `"power"` that the problem needs. Cones of one kind and size are one stack, in the file's order.

    Args:
        path: the file, which may be compressed by gzip, bzip2 or xz.
        format: `"mps"`, `"qps"`, `"sdpa"`, `"cbf"` or `"sedumi"`. By default the extension or the content decides.
        max_bytes: the limit on the unpacked file, and on the arrays that it describes.
        encoding: that of the text. By default UTF-8, UTF-16 or UTF-32 as detected, or else Windows-1252.
        dual: for a SeDuMi file, return its dual, which often has far fewer unknowns.
        sparse: give `P` and the leaves of `A` as `Sparse` matrices, and not as dense arrays.

    Raises:
        ValueError: with the file, the line and the cause, if the file is malformed, cut off, over the limit, or has
            integer variables or an unknown cone.
    """
    return read_named(path, format=format, max_bytes=max_bytes, encoding=encoding, dual=dual, sparse=sparse).program


def read_named(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    max_bytes: float = MAX_BYTES,
    encoding: str | None = None,
    dual: bool = False,
    sparse: bool = False,
) -> NamedProgram:
    """Read a file as `read` does, and return `(program, names)`, with the file's name for each entry of `x`."""
    if format is not None and format not in _READERS:
        raise ValueError(f"format: got {format!r}, expected one of {', '.join(_READERS)}")
    expect_flag("sparse", sparse)
    source = Source(path, max_bytes, encoding, bool(sparse))
    format = format or _EXTENSIONS.get(source.extension) or _recognise(source)
    if dual and format != "sedumi":
        raise source.error("dual=True is for SeDuMi files only", 0)
    named = read_sedumi(source, dual=True) if dual else _READERS[format](source)
    source.warn()
    return named


def _recognise(source: Source) -> str:
    if source.data.startswith(b"MATLAB"):
        return "sedumi"
    for line in source.lines():
        word = line.replace("=", " =").split()[0].upper()
        if word.startswith(("*", "#", '"')):
            continue
        if word in ("NAME", "ROWS", "OBJSENSE", "OBJSENS", "OBJNAME"):
            return "mps"
        if word == "VER":
            return "cbf"
        if parse_number(word) is not None:
            return "sdpa"
        raise source.error(f"got {quote(line)}, expected the start of an MPS, QPS, sparse SDPA, CBF or SeDuMi file")
    raise source.error("the file is empty", 0)
