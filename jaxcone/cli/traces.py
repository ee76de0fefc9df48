"""Keep what a short run traces beside its compiled code. JAX's cache is asked only after tracing and lowering."""

import contextlib
import hashlib
import pickle
import zlib
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
from jax import export

from jaxcone.cli.cache import entry


def traced_once(function: Callable[..., Any], identity: Any) -> Callable[..., Any]:
    """`function`, for use under `jit`. The pickle of `identity` must tell it from any other."""

    def call(*arguments: Any) -> Any:
        path = entry(_digest(identity, jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype.name), arguments)))
        if path is None or not find_spec("flatbuffers"):  # JAX needs that package to store an export.
            return function(*arguments)
        exported, like = _read(path) or _written(path, function, arguments)
        return jax.tree.unflatten(jax.tree.structure(like), exported.call(*jax.tree.leaves(arguments)))

    return call


def _digest(*particulars: Any) -> str:
    """It covers all else that a trace depends on: our source, JAX and its settings."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = b"".join(map(Path.read_bytes, files))
    setting = repr((jax.__version__, jax.default_backend(), sorted(jax.config.values.items())))
    return hashlib.sha256(source + setting.encode() + pickle.dumps(particulars)).hexdigest()


def _read(path: Path) -> tuple[export.Exported, Any] | None:
    """The export and a pytree like its result. zlib's checksum finds any damage."""
    try:
        serialized, like = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        return None
    return export.deserialize(serialized), like


def _written(path: Path, function: Callable[..., Any], arguments: Any) -> tuple[export.Exported, Any]:
    """An export of flat arrays, since our classes are not registered for one."""
    (given, structure), like = jax.tree.flatten(arguments), None

    def flat(*leaves: Any) -> list[Any]:
        nonlocal like
        result = function(*jax.tree.unflatten(structure, leaves))
        like = jax.tree.map(lambda _: 0, result)
        return jax.tree.leaves(result)

    exported = export.export(jax.jit(flat))(*(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in given))
    with contextlib.suppress(OSError):
        path.write_bytes(zlib.compress(pickle.dumps((exported.serialize(), like))))
    return exported, like
