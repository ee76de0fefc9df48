"""What every result can do: say whether it is solved, print itself and explain a failure."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxcone.core.pytrees import record
from jaxcone.core.status import Status, has_status

_LISTED_INSTANCES = 8


class SolveError(RuntimeError):
    """Raised by `raise_if_failed` for a result that is not `SOLVED`."""


@record
class Result:
    """The fields that every result has. Under `vmap` each gains the batch's axes.

    Attributes:
        status: a `Status`, as an int32 array.
        steps: how many the method took.
        history: a dict of columns if the call had `history=`, else None.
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
        return has_status(self.status, Status.SOLVED)

    def raise_if_failed(self) -> None:
        """Raise a `SolveError` that says what happened, in which instances, and what to try."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("raise_if_failed needs a concrete status: return the result from jit, vmap or grad first")
        status = np.asarray(self.status)
        lines = [
            f"{kind.name}{_instances(status == kind)}: {self.advice[kind]}."
            for kind in Status
            if kind != Status.SOLVED and (status == kind).any()
        ]
        if lines:
            raise SolveError("\n".join(lines))

    def __repr__(self) -> str:
        shown = [f"status={_describe_status(self.status)}"]
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.repr and field.name != "status" and value is not None:
                text = f"<{', '.join(value)}>" if field.name == "history" else _describe(value)
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}(\n" + "".join(f"  {line},\n" for line in shown) + ")"


def _instances(failed: np.ndarray) -> str:
    if failed.ndim == 0:
        return ""
    places = [str(place[0]) if len(place) == 1 else str(tuple(place)) for place in np.argwhere(failed).tolist()]
    more = ", ..." if len(places) > _LISTED_INSTANCES else ""
    return f" in {len(places)} of {failed.size} instances ({', '.join(places[:_LISTED_INSTANCES])}{more})"


def _is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, jax.core.Tracer)


def _describe_status(status: Any) -> str:
    if not _is_concrete(status) or status.dtype.kind != "i" or not np.isin(status, list(Status)).all():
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
    if not _is_concrete(value):
        return repr(value)
    if value.size > 12:
        return f"{value.dtype}{list(value.shape)}"
    return " ".join(np.array2string(np.asarray(value), precision=6, separator=", ").split())
