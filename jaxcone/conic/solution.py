"""The result of a cone program."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxcone.conic.faults import describe_fault
from jaxcone.conic.program import Program
from jaxcone.core.pytrees import PyTree, record, static
from jaxcone.core.result import Result, largest_entries
from jaxcone.core.status import Status


@record
class Hidden:
    """The point of a model's program, whose first `unknowns` entries and first `leaves` cones are the user's own."""

    x: Array
    s: PyTree
    y: PyTree
    unknowns: int = static()
    leaves: int = static()


class Posed(NamedTuple):
    """The arguments with which `diagnose` judges the solution of a model."""

    program: Program
    result: "Solution"
    smoothing: Any
    method: Any


@record
class Solution(Result):
    """The result of `solve`.

    Attributes:
        value: the objective. It is +inf if infeasible and −inf if unbounded (the reverse when maximising), and NaN for
            invalid input.
        x: shape `(n,)`. When `UNBOUNDED` it is a ray with cᵀx = −1 (+1 when maximising).
        s: the slack b − Ax, an element of the cone.
        y: the dual, with Px + c + Aᵀy = 0 (Px + c − Aᵀy = 0 when maximising). When `INFEASIBLE` it is a certificate,
            with Aᵀy = 0 and bᵀy = −1.
        primal_residual, dual_residual, gap: the relative errors that `tol` bounds. Of a certificate, the error of its
            one equation, with inf for the others.
        polished: whether the point is exact to rounding, on the boundary of the cone. Otherwise `x` and its
            derivatives may be about √tol off.
    """

    value: Array
    x: Array
    s: PyTree
    y: PyTree
    primal_residual: Array
    dual_residual: Array
    gap: Array
    # Which of the data are invalid, for `raise_if_failed`. A result that an earlier release stored has None.
    fault: Array | None = dataclasses.field(default=None, repr=False)
    polished: Array | None = None
    # What a warm start and `diagnose` need of a model, beyond the fields above.
    hidden: Hidden | None = dataclasses.field(default=None, repr=False)

    _posed: ClassVar[Posed | None] = None

    def remembering(self, posed: Posed) -> "Solution":
        """This result, with a note of its program. The note is no leaf, so it is lost on leaving `jit` or `vmap`."""
        vars(self)["_posed"] = posed
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_posed"}

    def _cause(self, kind: Status, place: tuple[int, ...]) -> str:
        if kind == Status.INFEASIBLE and (entries := largest_entries("y", self._leaves_at(self.y, place))):
            return (
                f"no point meets the constraints. These conflict, by the largest entries of the certificate:{entries}"
            )
        if kind == Status.UNBOUNDED and (entries := largest_entries("x", self._leaves_at(self.x, place))):
            return f"the objective improves without limit. Look for a missing constraint on what runs away:{entries}"
        if kind == Status.INVALID_INPUT and (fault := self._leaves_at(self.fault, place)) and fault[""]:
            paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(self.y)]
            return describe_fault(int(fault[""]), paths) + "."
        return ""
