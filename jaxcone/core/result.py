"""What every result can do: say whether it is solved, print itself and explain a failure."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxcone.core.printing import NamedStatus, Shown, Table, is_readable
from jaxcone.core.pytrees import PyTree, record
from jaxcone.core.status import Status, has_status

_LISTED_INSTANCES, _EXPLAINED_INSTANCES = 8, 3
_LISTED_LEAVES, _LISTED_ENTRIES = 8, 3


class SolveError(RuntimeError):
    """Raised by `raise_if_failed` for a result that is not `SOLVED`."""


@record
class Result:
    """The fields that every result has. Under `vmap` each gains the batch's axes.

    Attributes:
        status: a `Status`, as an int32 array. That of one instance prints its name.
        steps: how many the method took.
        history: a dict of columns if the call had `history=`, else None. It prints as a table.
    """

    status: Array
    steps: Array
    history: dict[str, Array] | None

    advice: ClassVar[dict[Status, str]] = {
        Status.INFEASIBLE: "no point meets the constraints. The certificate shows which of them conflict",
        Status.UNBOUNDED: "the objective improves without limit along the ray in x. Look for a missing constraint",
        Status.INACCURATE: "progress stopped short of tol. Try float64, a larger tol, or data of more even scale",
        Status.MAX_STEPS: "the step limit came first. Try a larger max_steps or a larger tol",
        Status.INVALID_INPUT: "the data hold a NaN or a value that is not allowed. Check what computes them",
    }

    @property
    def ok(self) -> Array:
        """Whether the status is `SOLVED`."""
        return has_status(vars(self)["status"], Status.SOLVED)

    def raise_if_failed(self) -> None:
        """Raise a `SolveError` that says what happened, in which instances, and what to try."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("raise_if_failed needs a concrete status: return the result from jit, vmap or grad first")
        status = np.asarray(self.status)
        lines = [self._report(kind, status == kind) for kind in Status if kind != Status.SOLVED and kind in status]
        if lines:
            raise SolveError("\n".join(lines))

    def _report(self, kind: Status, failed: np.ndarray) -> str:
        """The message for the instances of one status: the causes of the first few, or else the general advice."""
        places = [tuple(place) for place in np.argwhere(failed)[:_EXPLAINED_INSTANCES].tolist()]
        heading, causes = kind.name + _instances(failed), [self._cause(kind, place) for place in places]
        if not all(causes):
            return f"{heading}: {self.advice[kind]}."
        if not failed.ndim:
            return f"{heading}: {causes[0]}"
        parts = [f"Instance {_index(place)}: {cause}" for place, cause in zip(places, causes, strict=True)]
        return "\n".join([f"{heading}:", *parts]).replace("\n", "\n  ")

    def _cause(self, kind: Status, place: tuple[int, ...]) -> str:
        """What the fields tell of the failure of the instance at `place`, or nothing."""
        return ""

    def _leaves_at(self, field: PyTree, place: tuple[int, ...]) -> dict[str, np.ndarray]:
        """One instance's leaves of a field by their paths, or none if the host cannot read them."""
        found = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(field)}
        for leaf in found.values():
            if not is_readable(leaf) or leaf.shape[: len(place)] != np.shape(self.status):
                return {}
        return {path: np.asarray(leaf)[place] for path, leaf in found.items()}

    def __repr__(self) -> str:
        shown = [f"status={describe_status(self.status)}"]
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.repr and field.name != "status" and value is not None:
                text = f"<{', '.join(value)}>" if field.name == "history" else _describe(value)
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}(\n" + "".join(f"  {line},\n" for line in shown) + ")"


Result.status, Result.history = Shown("status", NamedStatus.of), Shown("history", Table.of)  # type: ignore[assignment, misc]


def largest_entries(name: str, leaves: dict[str, np.ndarray]) -> str:
    """An indented line for each leaf, the largest first, with its largest entries. What is negligible is left out."""
    sizes = {path: np.max(np.abs(leaf)) for path, leaf in leaves.items() if leaf.size}
    largest = max(sizes.values(), default=np.float64(0))
    floor, lines = largest * np.finfo(largest.dtype).eps ** 0.5, []
    paths = sorted((path for path in sizes if sizes[path] > floor), key=lambda path: -sizes[path])
    for path in paths[:_LISTED_LEAVES]:
        leaf = leaves[path]
        count, entries = int(np.sum(np.abs(leaf) > floor)), []
        for flat in np.argsort(-np.abs(leaf), axis=None, kind="stable")[: min(count, _LISTED_ENTRIES)]:
            index = [int(axis) for axis in np.unravel_index(flat, leaf.shape)]
            entries.append(f"{name}{path}{index or ''} = {leaf.flat[flat]:.3g}")
        lines.append(", ".join(entries) + (f" and {count - len(entries)} more" if count > len(entries) else ""))
    if len(paths) > len(lines):
        lines.append(f"and {len(paths) - len(lines)} more with smaller entries")
    return "".join(f"\n  {line}" for line in lines)


def _index(place: Sequence[int]) -> str:
    return str(place[0]) if len(place) == 1 else str(tuple(place))


def _instances(failed: np.ndarray) -> str:
    if failed.ndim == 0:
        return ""
    places = [_index(place) for place in np.argwhere(failed).tolist()]
    more = ", ..." if len(places) > _LISTED_INSTANCES else ""
    return f" in {len(places)} of {failed.size} instances ({', '.join(places[:_LISTED_INSTANCES])}{more})"


def describe_status(status: Any) -> str:
    """The name of a status, or the count of each in a batch."""
    if not is_readable(status) or status.dtype.kind != "i" or not np.isin(status, list(Status)).all():
        return repr(status)
    if status.ndim == 0:
        return Status(int(status)).name
    kinds, counts = np.unique(np.asarray(status), return_counts=True)
    return "[" + ", ".join(f"{count} {Status(kind).name}" for kind, count in zip(kinds, counts, strict=True)) + "]"


def _describe(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_describe(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(_describe, value)) + ")"
    if not is_readable(value):
        return repr(value)
    if value.size > 12:
        return f"{value.dtype}{list(value.shape)}"
    return " ".join(np.array2string(np.asarray(value), precision=6, separator=", ").split())
