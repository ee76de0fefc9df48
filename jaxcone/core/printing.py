"""The forms in which a result shows its status and its history, so that they print well."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcone.core.status import Status

_ROWS = 60
"""A longer table is printed without its middle."""


def is_readable(value: Any) -> bool:
    """Whether a value is an array that the host can read."""
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, jax.core.Tracer)
    return is_array and getattr(value, "is_fully_addressable", True)


class NamedStatus(np.ndarray):
    """The status of one instance, as an integer array that prints its name. It also has the stored array's methods."""

    _stored: Any = None

    @classmethod
    def of(cls, status: Any) -> Any:
        """A scalar status in this form, and anything else as it is."""
        if not is_readable(status) or status.ndim or status.dtype.kind != "i" or int(status) not in list(Status):
            return status
        named = np.asarray(status).view(cls)
        named._stored = status
        return named

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._stored, name)

    def __getitem__(self, index: Any) -> Any:
        return (np.asarray(self) if self._stored is None else self._stored)[index]

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)

    def __reduce_ex__(self, _: Any) -> Any:
        return np.array, (np.asarray(self),)

    def __repr__(self) -> str:
        return repr(np.asarray(self)) if self._stored is None else Status(int(self)).name

    def __str__(self) -> str:
        return str(np.asarray(self)) if self._stored is None else repr(self)

    def __format__(self, spec: str) -> str:
        return format(np.asarray(self) if spec[-1:].isalpha() and spec[-1] != "s" else str(self), spec)


@jax.tree_util.register_pytree_with_keys_class
class Table(dict[str, Any]):
    """The columns of a history, as a dict that prints as a table. A batch prints its first instance."""

    @classmethod
    def of(cls, history: Any) -> Any:
        """A history that the host can read in this form, and anything else as it is."""
        return cls(history) if isinstance(history, dict) and all(map(is_readable, history.values())) else history

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), self[name]) for name in sorted(self)], tuple(sorted(self))

    @staticmethod
    def tree_unflatten(names: tuple[str, ...], columns: Any) -> dict[str, Any]:
        return Table.of(dict(zip(names, columns, strict=True)))

    def __reduce__(self) -> Any:
        return dict, (dict(self),)

    def __repr__(self) -> str:
        steps = np.asarray(self.get("step", 0))
        if not steps.ndim or not steps.size:
            return super().__repr__()
        first = (0,) * (steps.ndim - 1)
        order = ["step", "objective", "primal_residual", "dual_residual", "gap"]
        names = [name for name in dict.fromkeys([*order, *self]) if np.shape(self.get(name, 0)) == steps.shape]
        cells = [[name, *(_cell(name, v) for v in np.asarray(self[name])[first][steps[first] >= 0])] for name in names]
        lines = [
            "  ".join(row) for row in zip(*([c.rjust(max(map(len, one))) for c in one] for one in cells), strict=True)
        ]
        if len(lines) > _ROWS + 2:
            lines[_ROWS // 2 + 1 : -_ROWS // 2] = ["..."]
        return "\n".join([f"The first of {steps[..., 0].size} instances:"] * bool(first) + lines)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))


def _cell(name: str, value: Any) -> str:
    return format(value, ".6e" if name == "objective" else ".2e") if value.dtype.kind == "f" else str(value)


class Shown:
    """A field that is stored as it is, and read in the `form` that prints well."""

    def __init__(self, name: str, form: Callable[[Any], Any]) -> None:
        self._name, self._form = name, form

    def __get__(self, owner: Any, _: Any = None) -> Any:
        return self if owner is None else self._form(vars(owner)[self._name])

    def __set__(self, owner: Any, value: Any) -> None:
        value = value._stored if isinstance(value, NamedStatus) and value._stored is not None else value
        vars(owner)[self._name] = dict(value) if isinstance(value, Table) else value
