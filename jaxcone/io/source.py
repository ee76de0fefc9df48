"""The one place where files are opened, unpacked and decoded, and where errors get their file and line."""

import bz2
import codecs
import gzip
import inspect
import io
import lzma
import math
import os
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

MAX_BYTES = 2**30
"""The default limit on a file's unpacked size, and on the dense arrays that it describes."""

COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}

_CHUNK = 2**20
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that are not UTF-8 are read as Windows-1252. Whichever code page they came from, they touch only names and
# comments, and different names stay different.
_CODE_PAGE = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_SPELLINGS = str.maketrans("dD−", "eE-")


class FileError(ValueError):
    """A file cannot be read. `line` counts from 1, and is 0 where no one line is at fault."""

    line = 0


class _MissingFileError(FileError, FileNotFoundError):
    pass


class Source:
    """A file's unpacked bytes, with the line that is being read."""

    def __init__(
        self, path: str | os.PathLike[str], max_bytes: float, encoding: str | None = None, sparse: bool = False
    ) -> None:
        if not isinstance(max_bytes, int | float | np.number) or not max_bytes > 0:
            raise ValueError(f"max_bytes: got {max_bytes!r}, expected a positive number")
        self.path: str = os.fsdecode(path)
        self.max_bytes: float = max_bytes
        self.encoding: str | None = encoding
        self.sparse: bool = sparse
        self.line: int = 0
        self.notes: dict[str, str] = {}
        try:
            with open(self.path, "rb") as file:
                self.data: bytes = self._unpack(file)
        except FileNotFoundError:
            raise _MissingFileError(f"{self.path}: there is no such file") from None
        except EOFError:
            raise self.error("the compressed file is cut off") from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or f"the compressed file is damaged ({error})"
            raise self.error(cause) from None

    @property
    def extension(self) -> str:
        """The extension in lower case, without that of a compressor."""
        path = Path(self.path.lower())
        return Path(path.stem).suffix if path.suffix in COMPRESSORS else path.suffix

    def error(self, cause: str, line: int | None = None) -> FileError:
        """The error to raise for the current line, or for the one given."""
        line = self.line if line is None else line
        error = FileError(self._locate(cause, line))
        error.line = line
        return error

    def note(self, kind: str, message: str, line: int | None = None) -> None:
        """Record, once for each `kind`, a convention that was applied where solvers differ."""
        self.notes.setdefault(kind, self._locate(message, line or self.line))

    def warn(self) -> None:
        """Issue the notes as warnings, once the whole file has been read, at the first caller outside the readers."""
        files = (Path(frame.f_code.co_filename) for frame, _ in traceback.walk_stack(inspect.currentframe()))
        level = next(level for level, file in enumerate(files, 1) if file.parent != Path(__file__).parent)
        for message in self.notes.values():
            warnings.warn(message, stacklevel=level)

    def reserve(self, size: int, what: str = "its dense arrays") -> None:
        """Raise if `size` bytes are more than the limit."""
        if size > self.max_bytes:
            cause = f"{what} would take {_amount(size)} or more, over the size limit of {_amount(self.max_bytes)}"
            raise self.error(f"{cause}; raise max_bytes to read it")

    def lines(self, keep: str = "") -> Iterator[str]:
        """The lines that are not blank, without their trailing space but for a delimiter to `keep`."""
        self.line = 0
        encoding = self.encoding or _guess_encoding(self.data)
        errors = "surrogateescape" if encoding == "utf-8" and not self.encoding else "strict"
        try:
            for text in io.TextIOWrapper(io.BytesIO(self.data), encoding, errors):
                self.line += 1
                if "\0" in text:
                    raise self.error("found binary data, expected text")
                if not text.isascii():
                    text = text.lstrip("\ufeff").translate(_CODE_PAGE)
                if bare := text.rstrip().rstrip("\x1a"):
                    yield bare + keep * text[len(bare) :].count(keep) if keep else bare
                elif keep and keep in text:
                    yield text.rstrip("\n")
        except UnicodeError:
            raise self.error(f"the text after this point is cut off, or is not {encoding}") from None
        except LookupError:
            raise ValueError(f"encoding: got {encoding!r}, expected the name of a text encoding") from None

    def number(self, text: str, *, infinite: bool = False) -> float:
        """`text` as a number, which has to be finite unless `infinite` is set."""
        value = parse_number(text)
        if value is None:
            hint = " (write a decimal point, and no separator of thousands)" if "," in text else ""
            raise self.error(f"got {quote(text)}, expected a number{hint}")
        if not math.isfinite(value) and (math.isnan(value) or not infinite):
            raise self.error(f"got {quote(text)}, expected a finite number")
        return value

    def integer(self, text: str, what: str, low: float = 0, high: float = math.inf) -> int:
        """`text` as a whole number from `low` to `high`."""
        value = parse_number(text)
        if value is None or not value.is_integer():
            raise self.error(f"got {quote(text)}, expected a whole number for {what}")
        if not low <= value <= high:
            if high < low:
                raise self.error(f"got {quote(text)} for {what}, but the file declares none")
            allowed = f"at least {low}" if high == math.inf else f"{low} to {high}"
            raise self.error(f"got {quote(text)} for {what}, expected {allowed}")
        return int(value)

    def _locate(self, message: str, line: int) -> str:
        return f"{self.path}, line {line}: {message}" if line else f"{self.path}: {message}"

    def _unpack(self, file: io.BufferedReader) -> bytes:
        self.reserve(os.fstat(file.fileno()).st_size, "the file")
        stream: IO[bytes] = file if file.seekable() else io.BytesIO(b"".join(self._chunks(file)))
        head = stream.read(8)
        stream.seek(0)
        if head.startswith(b"PK\x03\x04"):
            raise self.error("this is a zip archive or a workbook; unpack it, or save the sheet as CSV")
        for magic, unpacker in _UNPACKERS.items():
            if head.startswith(magic):
                stream = unpacker(stream)
                # Measure first and keep nothing, so that a small file that unpacks to a huge one takes no memory.
                for _ in self._chunks(stream):
                    pass
                stream.seek(0)
        return b"".join(self._chunks(stream))

    def _chunks(self, stream: IO[bytes]) -> Iterator[bytes]:
        size = 0
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            self.reserve(size, "the unpacked file")
            yield chunk


def parse_number(text: str) -> float | None:
    """`text` as a float, in C's or Fortran's spelling, or None."""
    if "_" in text:  # Python alone reads 1_0 as ten.
        return None
    try:
        return float(text)
    except ValueError:
        try:
            return float(text.translate(_SPELLINGS))
        except ValueError:
            return None


def quote(text: str) -> str:
    """`text` for a message, shortened if it is long."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _amount(size: float) -> str:
    size = min(size, 2**100)
    for unit, power in (("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if size >= 2**power:
            return f"{size / 2**power:.4g} {unit}"
    return f"{size:.0f} bytes"


def _guess_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > min(len(data), 400) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
