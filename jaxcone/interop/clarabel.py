"""Convert problems and solutions to and from the data of Clarabel. Only `to_clarabel` needs the `clarabel` package.

Clarabel takes its cones in any order, and lists the upper triangle of a matrix by columns, with √2 off the diagonal.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcone.conic.program import Program
from jaxcone.exchange.flat import PrimalDual, flatten, pack_point, row_map_of, unflatten, unpack_point
from jaxcone.exchange.rows import ConeRows, RowMap

__all__ = ["from_clarabel", "solution_from_clarabel", "solution_to_clarabel", "to_clarabel"]

_CLASSES = {
    "zero": "ZeroConeT",
    "nonnegative": "NonnegativeConeT",
    "second_order": "SecondOrderConeT",
    "psd": "PSDTriangleConeT",
    "exponential": "ExponentialConeT",
    "power": "PowerConeT",
    "generalized_power": "GenPowerConeT",
}
_KINDS = {name: kind for kind, name in _CLASSES.items()}


def from_clarabel(P: Any, q: Any, A: Any, b: Any, cones: Sequence[Any], *, sparse: bool = False) -> Program:
    """The program that `clarabel.DefaultSolver(P, q, A, b, cones, settings)` solves.

    Only the upper triangle of `P` is read, and it may be None. Matrices are dense or SciPy sparse. JAX arrays may be
    traced, so the conversion works under `jit`, `vmap` and `grad`. With `sparse` the program's matrices are `Sparse`,
    and so may these be, with traced values.
    """
    return unflatten(P, q, A, b, _row_map(cones), sparse)


def to_clarabel(program: Program) -> tuple[Any, np.ndarray, Any, np.ndarray, list[Any]]:
    """`P, q, A, b, cones`, for `clarabel.DefaultSolver(*to_clarabel(program), settings)`.

    Clarabel has no offset and only minimises. The program's value is its `obj_val`, negated for `maximize`, plus the
    offset.
    """
    try:
        import clarabel
    except ImportError:
        raise ImportError("to_clarabel needs the clarabel package: pip install clarabel") from None
    P, q, A, b, row_map = flatten(program, "upper")
    return P, q, A, b, [getattr(clarabel, _CLASSES[block.kind])(*_arguments(block)) for block in row_map.blocks]


def solution_from_clarabel(solution: Any, origin: Program | Sequence[Any]) -> PrimalDual:
    """Clarabel's `x`, `s` and `z` as the `x`, `s` and `y` of a result.

    `origin` is where the conversion began: the program given to `to_clarabel`, or the cones given to `from_clarabel`.
    """
    return unpack_point(solution.x, solution.s, solution.z, _row_map(origin))


def solution_to_clarabel(result: Any, origin: Program | Sequence[Any]) -> dict[str, np.ndarray]:
    """A result as Clarabel's flat vectors `x`, `s` and `z`. `origin` is as for `solution_from_clarabel`."""
    return dict(zip("xsz", pack_point(result, _row_map(origin)), strict=True))


def _arguments(block: ConeRows) -> tuple[Any, ...]:
    """What Clarabel's class for this cone is called with."""
    if block.kind == "generalized_power":
        return list(block.alpha), block.size - len(block.alpha)
    return {"exponential": (), "power": (block.alpha,)}.get(block.kind, (block.size,))


def _row_map(origin: Program | Sequence[Any]) -> RowMap:
    if isinstance(origin, Program):
        return row_map_of(origin, "upper")
    blocks = []
    for place, cone in enumerate(origin):
        if type(cone).__name__ not in _KINDS:
            raise ValueError(f"cones[{place}]: got {cone!r}, expected one of Clarabel's {', '.join(_KINDS)}")
        if (kind := _KINDS[type(cone).__name__]) == "generalized_power":
            blocks.append(ConeRows(kind, len(cone.α) + cone.dim2, tuple(cone.α)))
        else:
            blocks.append(ConeRows(kind, getattr(cone, "dim", 3), getattr(cone, "α", None)))
    return RowMap.of_blocks(blocks, "upper")
