"""Keep compiled code between runs, in JAX's persistent cache. A folder that fails costs time and nothing else."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**28
_ENTRIES = "*-cache"


@contextlib.contextmanager
def persistent_cache(wanted: bool) -> Iterator[None]:
    """A context with the cache on or off. A folder that JAX has been given serves in place of the user's own."""
    settings: dict[str, Any] = {} if wanted else {"jax_enable_compilation_cache": False}
    if wanted and jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            settings = {"jax_compilation_cache_dir": str(_folder()), "jax_persistent_cache_min_compile_time_secs": 0.2}
            _trim(_MOST_BYTES)
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        yield
    finally:
        _configure(before)


@contextlib.contextmanager
def mending() -> Iterator[None]:
    """A context that hides JAX's warnings about its cache, and empties a damaged one, which JAX would never mend."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.filterwarnings("always", ".*persistent compilation cache")
        yield
    for note in notes:
        if "persistent compilation cache" not in str(note.message):
            warnings.warn_explicit(note.message, note.category, note.filename, note.lineno)
        elif str(note.message).startswith("Error reading"):
            with contextlib.suppress(OSError, RuntimeError):
                _trim(0)


def _folder() -> Path:
    return platformdirs.user_cache_path("jaxcone", appauthor=False)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _trim(room: int) -> None:
    """Delete the oldest entries, until the rest fit in `room` bytes."""
    for path in sorted(_folder().glob(_ENTRIES), key=lambda path: -path.stat().st_mtime):
        room -= max(path.stat().st_size, 1)
        if room < 0:
            path.unlink()
