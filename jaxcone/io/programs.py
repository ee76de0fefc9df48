"""Choose the reader for a problem file."""

import os

from jaxcone.io.assemble import NamedProgram
from jaxcone.io.mps import read_mps
from jaxcone.io.sdpa import read_sdpa
from jaxcone.io.source import MAX_BYTES, Source
from jaxcone.problems.program import Program


def read(path: str | os.PathLike[str], *, max_bytes: float = MAX_BYTES) -> Program:
    """The program in an MPS, QPS or sparse SDPA file, as dense NumPy float64 arrays."""
    return read_named(path, max_bytes=max_bytes).program


def read_named(path: str | os.PathLike[str], *, max_bytes: float = MAX_BYTES) -> NamedProgram:
    """As `read`, with the file's name for each entry of `x`."""
    source = Source(path, max_bytes)
    named = (read_sdpa if source.extension == ".dat-s" else read_mps)(source)
    source.warn()
    return named
