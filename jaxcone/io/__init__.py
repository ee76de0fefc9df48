"""Read programs and points from files, and write a program for another solver."""

from jaxcone.io.assemble import NamedProgram
from jaxcone.io.cbf_writer import write_cbf
from jaxcone.io.points import Points, read_points
from jaxcone.io.programs import read, read_named
from jaxcone.io.source import MAX_BYTES

__all__ = ["MAX_BYTES", "NamedProgram", "Points", "read", "read_named", "read_points", "write_cbf"]
