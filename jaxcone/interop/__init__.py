"""Bridges to other libraries. Each loads on first use, so only the libraries that you use need to be installed."""

import importlib as _importlib
import types as _types


def __getattr__(name: str) -> _types.ModuleType:
    if name in ("clarabel", "cvxpy", "optax", "scs", "sklearn"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
