"""Convert problems and solutions to and from the data of SCS. The `scs` package is not needed.

SCS orders its rows by kind of cone, and lists the lower triangle of a matrix by columns, with √2 off the diagonal.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxcone.conic.program import Program
from jaxcone.exchange.flat import PrimalDual, flatten, pack_point, row_map_of, unflatten, unpack_point
from jaxcone.exchange.rows import ROOT_HALF, ConeRows, RowMap

__all__ = ["from_scs", "solution_from_scs", "solution_to_scs", "to_scs"]

_KINDS = {
    "f": "zero",
    "z": "zero",
    "l": "nonnegative",
    "bsize": "box",
    "q": "second_order",
    "s": "psd",
    "cs": "hermitian",
}
_COUNTED = {"ep": "exponential", "ed": "dual_exponential"}

_NO_BOUND = 1e15
"""SCS takes a box's bound of this size for an infinite one."""

_LINEAR_POWER = np.array([[ROOT_HALF, 0, ROOT_HALF], [ROOT_HALF, 0, -ROOT_HALF], [0, 1, 0]])
"""An orthogonal map to the orthant from the power cone of exponent 1, which is x ≥ |z| and y ≥ 0, and its own dual."""


def from_scs(data: Mapping[str, Any], cone: Mapping[str, Any], *, sparse: bool = False) -> Program:
    """The program that `scs.SCS(data, cone)` solves.

    Its cone has the keys of `jaxcone.io.read`, and `"hermitian_<k>"` for `cs`. `"dual_exponential"` and `"dual_power"`
    hold the dual cones, after a linear change of rows that makes them primal.

    Two of SCS's cones become `Nonnegative` leaves. `"box"` holds t, each s − t·bl and each t·bu − s for the rows (t,
    s), without the bounds of size 1e15 or more. `solution_to_scs` gives 0 for an s with neither bound. `"linear_power"`
    holds (x + z)/√2, (x − z)/√2 and y for an exponent of ±1, and the same with x and y exchanged for an exponent of 0.

    Args:
        data: `A`, `b`, `c` and optionally `P`, of which only the upper triangle is read. Matrices are dense or SciPy
            sparse. JAX arrays may be traced, so the conversion works under `jit`, `vmap` and `grad`.
        cone: the sizes under `z`, `l`, `q`, `s` and `cs`, the bounds `bl` and `bu` of a box, the counts `ep` and
            `ed`, and the exponents `p`, of which a negative one stands for the dual cone.
        sparse: give `Sparse` matrices. The data may then be `Sparse` too, with traced values.
    """
    if missing := [key for key in "Abc" if key not in data]:
        raise ValueError(f"data: got no {' or '.join(missing)}, expected the keys A, b, c and optionally P")
    return unflatten(data.get("P"), data["c"], data["A"], data["b"], _row_map(cone), sparse)


def to_scs(program: Program) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `data` and `cone` for `scs.SCS(data, cone)`.

    SCS has no offset and only minimises. The program's value is its `pobj`, negated for `maximize`, plus the offset.
    SCS needs a row, so a program with none that is switched on gets 0 ≤ 0.

    Raises:
        TypeError: for a `GeneralizedPower` cone, which SCS does not have.
    """
    flat = flatten(program, "lower")
    if any(block.kind == "generalized_power" for block in flat.row_map.blocks):
        raise TypeError("cone: got a GeneralizedPower cone, which SCS does not have; use to_clarabel or write_cbf")
    if not flat.row_map.rows:
        flat = flat._replace(A=scipy.sparse.csc_matrix((1, len(flat.c))), b=np.zeros(1), row_map=_row_map(program))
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
    row_map = _row_map(origin)
    point = unpack_point(solution["x"], solution["s"], solution["y"], row_map)
    for bounds in (block.alpha for block in row_map.blocks if block.kind == "box"):
        # SCS has one dual for both bounds of an entry, and its sign says which of them it belongs to.
        change = _box(*bounds)[0]
        y = change.T @ np.asarray(point.y["box"])
        of_bounds = np.maximum(change[1:, 1:] @ y[1:], 0)
        point.y["box"] = np.append(y[0] - (change[1:].T @ of_bounds)[0], of_bounds)
    return point


def solution_to_scs(result: Any, origin: Program | Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The `x`, `s` and `y` of a result as SCS's flat vectors. `origin` is as for `solution_from_scs`."""
    return dict(zip("xsy", pack_point(result, _row_map(origin)), strict=True))


def _row_map(origin: Program | Mapping[str, Any]) -> RowMap:
    if isinstance(origin, Program):
        row_map = row_map_of(origin, "lower")
        if row_map.rows:
            return row_map
        unread = [csr_array((matrix.shape[0], 1)) for matrix in row_map.matrices]
        return row_map._replace(blocks=[ConeRows("nonnegative", 1)], matrices=unread, dual_matrices=unread)
    if not isinstance(origin, Mapping):
        raise TypeError(f"cone: got {type(origin).__name__}, expected a dict such as {{'z': 1, 'l': 2, 'q': [3]}}")
    cone = _checked(origin)
    bounds = cone.get("bl", ()), cone.get("bu", ())
    blocks = [
        ConeRows(kind, int(k), bounds if kind == "box" else None)
        for key, kind in _KINDS.items()
        for k in cone.get(key, ())
        if k
    ]
    blocks += [ConeRows(kind, 3) for key, kind in _COUNTED.items() for _ in range(int(np.sum(cone.get(key, 0))))]
    for p in cone.get("p", ()):
        blocks.append(ConeRows("linear_power" if p % 1 == 0 else "power" if p > 0 else "dual_power", 3, abs(float(p))))
    row_map = RowMap.of_blocks(blocks, "lower")
    if alphas := [block.alpha for block in blocks if block.kind == "linear_power"]:
        maps = [csr_array(_LINEAR_POWER[:, [0, 1, 2] if alpha else [1, 0, 2]]) for alpha in alphas]
        change = scipy.sparse.block_diag(maps)
        row_map = row_map.through("linear_power", change, change)
    return row_map.through("box", *_box(*bounds)) if "box" in row_map.cone else row_map


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """SCS's description of a cone with a vector under each key, and with the `bsize` that its bounds imply."""
    cone = {key: np.ravel(value) for key, value in given.items() if value is not None}
    for key, values in cone.items():
        is_real = values.dtype.kind in "iuf"
        if key == "p":
            allowed, expected = is_real and np.all(np.abs(values) <= 1), "exponents from -1 to 1"
        elif key in ("bl", "bu"):
            allowed = is_real and np.all(values < np.inf if key == "bl" else values > -np.inf)
            expected = f"the bounds of a box, which are numbers or {'-inf' if key == 'bl' else 'inf'}"
        elif key in _KINDS or key in _COUNTED:
            allowed = is_real and np.all((values >= 0) & (values % 1 == 0))
            expected = "whole numbers that are not negative"
        elif values.any():
            raise ValueError(f"cone[{key!r}]: got an unknown key, expected only z, l, bl, bu, q, s, cs, ep, ed and p")
        else:
            continue
        if not allowed:
            raise ValueError(f"cone[{key!r}]: got {given[key]!r}, expected {expected}")
    lower, upper = (cone.get(key, np.zeros(0)).astype(float) for key in ("bl", "bu"))
    if len(lower) != len(upper) or np.any(lower > upper):
        raise ValueError(f"cone: got the box from bl={lower} to bu={upper}, expected one length and bl <= bu")
    size = int(np.sum(cone.get("bsize", 0)))
    if size not in (0, len(lower) + 1):
        raise ValueError(
            f"cone['bsize']: got {size}, expected {len(lower) + 1}, one more than the box has bounds in bl"
        )
    return cone | {"bl": lower, "bu": upper, "bsize": [len(lower) + 1 if len(lower) else size]}


def _box(lower: np.ndarray, upper: np.ndarray) -> tuple[csr_array, csr_array]:
    """The map from a box's rows (t, s) to t, s − t·lower and t·upper − s, and the transpose of the way back.

    An infinite bound gets no inequality. The way back reads each s from its smaller bound, and gives 0 if it has none.
    """
    count, bounds = len(lower), np.concatenate([lower, upper])
    signs = np.repeat([1.0, -1.0], count)
    kept = np.flatnonzero(signs * bounds > -_NO_BOUND)
    entries, signs, bounds = kept % max(count, 1), signs[kept], bounds[kept]
    order = np.argsort(np.abs(bounds), kind="stable")
    read = order[np.unique(entries[order], return_index=True)[1]]

    def picking(rows: np.ndarray) -> csr_array:
        return csr_array((signs[rows], (rows, entries[rows])), (len(kept), count))

    one, back = csr_array([[1.0]]), picking(read)
    there = [[one, None], [csr_array(-(signs * bounds)[:, None]), picking(np.arange(len(kept)))]]
    dual = [[one, csr_array((back.T @ (signs * bounds))[None])], [None, back]]
    return scipy.sparse.block_array(there, format="csr"), scipy.sparse.block_array(dual, format="csr")
