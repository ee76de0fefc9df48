"""Read programs from files."""

from jaxcone.io.assemble import NamedProgram
from jaxcone.io.programs import read, read_named
from jaxcone.io.source import MAX_BYTES

__all__ = ["MAX_BYTES", "NamedProgram", "read", "read_named"]
