"""Each kernel is compiled once and registered with XLA under a hash of its content.

So a program in JAX's persistent cache names exactly the code that it needs. Where that cache is on, it holds the object
code too.
"""

import contextlib
import ctypes
import hashlib
import os
import tempfile
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax

from jaxcone.backend.native import machine

_lock = threading.Lock()
_loaded: dict[str, machine.Loaded] = {}
"""XLA never forgets a target, so its code is never unloaded."""

loops: set[str] = set()
"""The functions of those kernels that later ones may call. A solve and its derivative have many in common."""


class Build:
    """Compiles the parts of one kernel. A second thread takes the early ones, while Python writes the later ones."""

    def __init__(self, processor: machine.Processor) -> None:
        self._processor, self._folder, self._thread = processor, _folder(), ThreadPoolExecutor(1, "jaxcone")
        self._parts: dict[str, Future[bytes]] = {}

    def start(self, text: str) -> None:
        """Begin to compile a part."""
        self._parts[text] = self._thread.submit(self._object, text)

    def target(self, text: str, tables: bytes) -> str:
        """The name under which XLA can call the `handler` of `text`, which is the last part."""
        name = self._name(text, tables)
        with _lock:
            if name not in _loaded:
                objects = [*(part.result() for part in self._parts.values()), self._object(text)]
                loaded = machine.Loaded(text, objects, tables, self._processor)
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.c_void_p(loaded.address("handler"))), "cpu")
                _loaded[name] = loaded
                loops.update(loaded.shared(self._parts))
        return name

    def close(self) -> None:
        """Drop the parts that have not begun, and end the thread."""
        self._thread.shutdown(cancel_futures=True)

    def _name(self, text: str, tables: bytes = b"") -> str:
        content = "\0".join([repr(self._processor), machine.version(), text, ""]).encode() + tables
        return "jaxcone_" + hashlib.sha256(content).hexdigest()[:40]

    def _object(self, text: str) -> bytes:
        path = self._folder and self._folder / f"{self._name(text)}-cache"
        code = _read(path) if path else None
        if code is None:
            code = machine.compile_text(text, self._processor)
            if path:
                _write(path, code)
        return code


def _folder() -> Path | None:
    """JAX's own eviction, where it is on, fails on a file that it did not write."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    is_on = folder and settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_max_size"] < 0
    return Path(folder) if is_on and "://" not in str(folder) else None


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    """The object code, unless the file is missing or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[:32] == _checksum(path, content[32:]):
            return content[32:]
    return None


def _write(path: Path, code: bytes) -> None:
    """A folder that cannot be written costs time, and nothing else."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(_checksum(path, code) + code)
        os.replace(file.name, path)
