"""Products of vectors and matrices."""

import math
from collections.abc import Sequence
from typing import Any

from jax import lax

from jaxcone.backend.native.code import BOOL
from jaxcone.backend.native.emitter import Emitter, rule
from jaxcone.backend.native.graph import Declined, Node, Operation
from jaxcone.backend.native.indices import VECTOR, Place
from jaxcone.backend.native.rules import lapack
from jaxcone.backend.native.rules.folding import Fold, State, folded
from jaxcone.backend.native.rules.shapes import reshaped, transposed
from jaxcone.backend.native.tensors import LOAD, Tensor, ValueType

_LARGE = 2**24
"""A product of matrices with more multiplications goes to BLAS."""

_HALVED = 16
"""From this many rows and columns, only half of a matrix's product with its own transpose is computed."""


def _arranged(e: Emitter, x: Tensor, *groups: Any) -> Tensor:
    order = [axis for group in groups for axis in group]
    return x if order == sorted(order) else transposed(e, x, order)


@rule("dot_general")
def _dot(
    e: Emitter,
    op: Operation,
    a: Tensor,
    b: Tensor,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
) -> list[Tensor]:
    result, (summed, stacked) = op.results[0], dimension_numbers
    if result.dtype == BOOL or not (precision is None or all(isinstance(p, lax.Precision) for p in _pair(precision))):
        raise Declined("it multiplies numbers only, and in their own precision")
    if result.dtype.kind != a.dtype.kind or result.dtype.itemsize < max(a.dtype.itemsize, b.dtype.itemsize):
        raise Declined(f"it does not multiply {a.dtype} into {result.dtype}")
    free = [[k for k in range(len(x.shape)) if k not in (*summed[i], *stacked[i])] for i, x in enumerate((a, b))]
    rows, columns = (math.prod(x.shape[axis] for axis in axes) for x, axes in zip((a, b), free, strict=True))
    span, count, split = tuple(a.shape[axis] for axis in summed[0]), len(stacked[0]), len(stacked[0]) + len(free[0])
    if not all(span):
        return [e.zeros(result)]
    a, b = (e.cheap(x, LOAD) if reads > 1 else x for x, reads in ((a, columns), (b, rows)))
    a, b = _arranged(e, a, stacked[0], free[0], summed[0]), _arranged(e, b, stacked[1], summed[1], free[1])
    of_matrices = rows > 1 and columns > 1
    stack, inner = result.shape[:count], math.prod(span)
    symmetric = min(rows, inner) >= _HALVED and not stack and _is_gram(op.operands, summed)
    if (
        of_matrices
        and rows * columns * inner > _LARGE
        and result.dtype.kind == "f"
        and a.dtype == b.dtype == result.dtype
    ):
        a, b = reshaped(e, a, (*stack, rows, inner)), reshaped(e, b, (*stack, inner, columns))
        return [reshaped(e, lapack.product(e, a, b, symmetric=symmetric), result.shape)]
    if of_matrices and a.lanes == b.lanes == 1 and rows >= 4 and columns >= VECTOR:
        b = e.stored(b)  # Its rows are then read as vectors.

    def step(place: Place, term: Place, state: State) -> State:
        left, right = a.at(place[:split] + term), b.at(place[:count] + term + place[split:])
        return [state[0].plus_product(left.astype(result.dtype), right.astype(result.dtype))]

    def merge(left: State, right: State) -> State:
        return [left[0] + right[0]]

    tile = (4, 4) if of_matrices else (8,) if inner * rows * columns > 1000 else (4,)
    fold = Fold(result.shape, span, [e.code.constant(0, result.dtype)], step, list, merge, True, tile, not of_matrices)
    return folded(e, fold._replace(symmetric=symmetric), [ValueType(result.shape, result.dtype)], [a, b])


def _is_gram(operands: Sequence[Node], summed: Any) -> bool:
    """Whether a product is that of a matrix with its own transpose."""

    def origin(node: Node, axes: Sequence[int]) -> tuple[Node, tuple[int, ...]]:
        source = node.source and node.source[0]
        if not source or source.name != "transpose":
            return node, tuple(axes)
        return origin(source.operands[0].resolved(), [source.params["permutation"][axis] for axis in axes])

    left, right = map(origin, operands, summed)
    return left == right and len(left[0].shape) == 2


def _pair(precision: Any) -> tuple[Any, ...]:
    return precision if type(precision) is tuple else (precision,)
