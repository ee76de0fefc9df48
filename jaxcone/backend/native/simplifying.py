"""Operations that need no code: those that change nothing, those on constant indices, and slices of a concatenation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcone.backend.native.graph import Node

_ON_INDICES: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "lt": np.less,
    "eq": np.equal,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    "convert_element_type": lambda array: array,
}
"""JAX wraps and converts indices by these. Once they are folded, a table of indices can be proved to be in range."""


def simplified(name: str, operands: list[Node], result: Node, params: dict[str, Any]) -> Node | np.ndarray | None:
    """A node or a constant that equals the result of an operation, if there is one."""
    if not operands:
        return None
    first = operands[0]
    only_reshapes = first.size == result.size and (
        name == "squeeze"
        or (name == "reshape" and params.get("dimensions") is None)
        or (name == "broadcast_in_dim" and sorted(params["broadcast_dimensions"]) == [*params["broadcast_dimensions"]])
    )
    if only_reshapes and first.constant is not None:
        return first.constant.reshape(result.shape)
    if (only_reshapes or name in ("slice", "convert_element_type")) and _alike(first, result):
        return first
    if name == "concatenate":
        return next((operand for operand in operands if operand.shape == result.shape), None)
    if name == "slice" and first.source and first.source[0].name == "concatenate":
        return _part(first, result, params)
    if name == "select_n" and all(case is operands[1] for case in operands[2:]):
        return operands[1]
    if name in _ON_INDICES and all(node.constant is not None and node.dtype.kind in "biu" for node in operands):
        with np.errstate(over="ignore"):
            return np.asarray(_ON_INDICES[name](*(node.constant for node in operands))).astype(result.dtype)
    return None


def _alike(first: Node, second: Node) -> bool:
    return first.shape == second.shape and first.dtype == second.dtype


def _part(whole: Node, result: Node, params: dict[str, Any]) -> Node | None:
    """The operand of a concatenation that a slice picks out exactly."""
    assert whole.source is not None
    joined, start = whole.source[0], 0
    axis = joined.params["dimension"]
    for part in joined.operands if set(params["strides"] or ()) <= {1} else ():
        if start == params["start_indices"][axis] and part.shape == result.shape:
            return part
        start += part.shape[axis]
    return None
