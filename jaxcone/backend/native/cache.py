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
from pathlib import Path

import jax

from jaxcone.backend.native import machine

_lock = threading.Lock()
_loaded: dict[str, machine.Loaded] = {}
"""XLA never forgets a target, so its code is never unloaded."""


def target(text: str, tables: bytes, processor: machine.Processor) -> str:
    """The name under which XLA can call the `handler` of this text."""
    name = "jaxcone_" + hashlib.sha256(repr((processor, machine.version(), text)).encode() + tables).hexdigest()[:40]
    with _lock:
        if name not in _loaded:
            path = _path(name)
            code = _read(path) if path else None
            if code is None:
                code = machine.compile_text(text, processor)
                if path:
                    _write(path, code)
            loaded = machine.Loaded(text, code, tables, processor)
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.c_void_p(loaded.address("handler"))), "cpu")
            _loaded[name] = loaded
    return name


def _path(name: str) -> Path | None:
    """JAX's own eviction, where it is on, fails on a file that it did not write."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    is_on = folder and settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_max_size"] < 0
    return Path(folder, f"{name}-cache") if is_on and "://" not in str(folder) else None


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
