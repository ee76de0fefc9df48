"""Convert problems and solutions to and from the data of SCS. The `scs` package is not needed.

SCS orders its rows by kind of cone, and lists the lower triangle of a matrix by columns, with √2 off the diagonal.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcone.conic.program import Program
from jaxcone.exchange.flat import PrimalDual, flatten, pack_point, row_map_of, unflatten, unpack_point
from jaxcone.exchange.rows import ConeRows, RowMap

__all__ = ["from_scs", "solution_from_scs", "solution_to_scs", "to_scs"]

_KINDS = {"f": "zero", "z": "zero", "l": "nonnegative", "q": "second_order", "s": "psd", "cs": "hermitian"}
_COUNTED = {"ep": "exponential", "ed": "dual_exponential"}
_OTHER_CONES = {"bl": "box", "bu": "box", "bsize": "box"}


def from_scs(data: Mapping[str, Any], cone: Mapping[str, Any], *, sparse: bool = False) -> Program:
    """The program that `scs.SCS(data, cone)` solves.

    Args:
        data: `A`, `b`, `c` and optionally `P`, of which only the upper triangle is read. Matrices are dense or SciPy
            sparse. JAX arrays may be traced, so the conversion works under `jit`, `vmap` and `grad`.
        cone: the sizes under `z`, `l`, `q`, `s` and `cs`, the counts `ep` and `ed`, and the exponents `p`, of which a
            negative one stands for the dual cone.
        sparse: give `Sparse` matrices. The data may then be `Sparse` too, with traced values.
    """
    if missing := [key for key in "Abc" if key not in data]:
        raise ValueError(f"data: got no {' or '.join(missing)}, expected the keys A, b, c and optionally P")
    return unflatten(data.get("P"), data["c"], data["A"], data["b"], _row_map(cone), sparse)


def to_scs(program: Program) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `data` and `cone` for `scs.SCS(data, cone)`.

    SCS has no offset and only minimises. The program's value is its `pobj`, negated for `maximize`, plus the offset.
    """
    flat = flatten(program, "lower")
    sizes = {key: [size for kind, size, _ in flat.row_map.blocks if kind == _KINDS[key]] for key in "zlqs"}
    count = sum(block.kind == "exponential" for block in flat.row_map.blocks)
    alphas = [block.alpha for block in flat.row_map.blocks if block.kind == "power"]
    others = {key: value for key, value in {"ep": count, "p": alphas}.items() if value}
    data = {"A": flat.A, "b": flat.b, "c": flat.c} | ({"P": flat.P} if flat.P.nnz else {})
    return data, sizes | {"z": sum(sizes["z"]), "l": sum(sizes["l"])} | others


def solution_from_scs(solution: Mapping[str, Any], origin: Program | Mapping[str, Any]) -> PrimalDual:
    """SCS's `x`, `s` and `y` in the shapes of a result.

    `origin` is where the conversion began: the program given to `to_scs`, or the cone given to `from_scs`.
    """
    return unpack_point(solution["x"], solution["s"], solution["y"], _row_map(origin))


def solution_to_scs(result: Any, origin: Program | Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The `x`, `s` and `y` of a result as SCS's flat vectors. `origin` is as for `solution_from_scs`."""
    return dict(zip("xsy", pack_point(result, _row_map(origin)), strict=True))


def _row_map(origin: Program | Mapping[str, Any]) -> RowMap:
    if isinstance(origin, Program):
        return row_map_of(origin, "lower")
    if not isinstance(origin, Mapping):
        raise TypeError(f"cone: got {type(origin).__name__}, expected a dict such as {{'z': 1, 'l': 2, 'q': [3]}}")
    cone = {key: np.ravel(value) for key, value in origin.items() if value is not None}
    for key, sizes in cone.items():
        if key == "p":
            if sizes.dtype.kind not in "iuf" or not np.all((sizes != 0) & (np.abs(sizes) < 1)):
                raise ValueError(f"cone['p']: got {origin[key]!r}, expected exponents between -1 and 1, other than 0")
        elif key in _KINDS or key in _COUNTED:
            if sizes.dtype.kind not in "iuf" or not np.all((sizes >= 0) & (sizes % 1 == 0)):
                raise ValueError(f"cone[{key!r}]: got {origin[key]!r}, expected whole numbers that are not negative")
        elif sizes.size if key in ("bl", "bu") else sizes.any():
            got = f"a {_OTHER_CONES[key]} cone" if key in _OTHER_CONES else "an unknown key"
            raise ValueError(f"cone[{key!r}]: got {got}, expected only z, l, q, s, cs, ep, ed and p")
    blocks = [ConeRows(kind, int(k)) for key, kind in _KINDS.items() for k in cone.get(key, ())]
    blocks += [ConeRows(kind, 3) for key, kind in _COUNTED.items() for _ in range(int(np.sum(cone.get(key, 0))))]
    blocks += [ConeRows("power" if p > 0 else "dual_power", 3, abs(float(p))) for p in cone.get("p", ())]
    return RowMap.of_blocks(blocks, "lower")
