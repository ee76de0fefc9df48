"""Reductions along axes, and their running forms."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcone.backend.native.code import BOOL, Register
from jaxcone.backend.native.emitter import Emitter, combine, rule
from jaxcone.backend.native.graph import Operation, Region
from jaxcone.backend.native.indices import Place, loop, nest, register_of
from jaxcone.backend.native.rules.entrywise import ordered
from jaxcone.backend.native.rules.folding import Fold, State, folded
from jaxcone.backend.native.tensors import Kind, Tensor


def _extreme(dtype: np.dtype, highest: bool) -> Any:
    if dtype.kind == "f":
        return math.inf if highest else -math.inf
    return highest if dtype == BOOL else np.iinfo(dtype).max if highest else np.iinfo(dtype).min


def _operation(name: str, dtype: np.dtype) -> tuple[Callable[[Register, Register], Register], Any]:
    """The function and the neutral element of a reduction, by the end of its name."""
    return {
        "sum": (operator.add, 0),
        "prod": (operator.mul, 1),
        "max": (Register.maximum, _extreme(dtype, False)),
        "min": (Register.minimum, _extreme(dtype, True)),
        "and": (operator.and_, -1),
        "or": (operator.or_, 0),
        "xor": (operator.xor, 0),
    }[name]


def _along(x: Tensor, axes: Sequence[int]) -> tuple[tuple[int, ...], Callable[[Place, Place], Place]]:
    """The span of a reduction, and the function from the places of a result and a term to the place in `x`."""
    axes = sorted(axes)
    order = np.argsort([*(axis for axis in range(len(x.shape)) if axis not in axes), *axes]).tolist()

    def source(place: Place, term: Place) -> Place:
        both = place + term
        return tuple([both[own] for own in order])

    return tuple(x.shape[axis] for axis in axes), source


@rule(*(f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or", "xor")))
def _reduce(e: Emitter, op: Operation, x: Tensor, *, axes: Any) -> list[Tensor]:
    name, result, (span, source) = op.name.removeprefix("reduce_"), op.results[0], _along(x, axes)
    function, neutral = _operation(name, x.dtype)
    first, is_float = e.code.constant(neutral, x.dtype), x.dtype.kind == "f"
    by_bits = is_float and name in ("max", "min") and math.prod(span) > 4

    def key(entry: Register) -> Register:
        """Integers compare sooner than floats do with their NaN and signed zeros. A NaN beats everything."""
        if not by_bits:
            return entry
        bits = ordered(entry)
        return entry.is_nan().select(_extreme(bits.dtype, name == "max"), bits)

    fold = Fold(
        result.shape,
        span,
        [key(first)],
        lambda place, term, state: [function(state[0], key(x.at(source(place, term))))],
        lambda state: [ordered(state[0]).reinterpreted(x.dtype)] if by_bits else state,
        lambda left, right: [function(left[0], right[0])],
        rounds=is_float and name in ("sum", "prod"),
    )
    return folded(e, fold, [Kind(result.shape, result.dtype)], [x])


@rule("reduce")
def _reduce_by(e: Emitter, op: Operation, *operands: Tensor, combiner: Region, dimensions: Any) -> list[Tensor]:
    arrays, firsts = operands[: len(op.results)], operands[len(op.results) :]
    span, source = _along(arrays[0], dimensions)

    def step(place: Place, term: Place, state: State) -> State:
        return combine(combiner, *state, *[array.at(source(place, term)) for array in arrays])

    fold = Fold(op.results[0].shape, span, [first.scalar() for first in firsts], step, tile=())
    return folded(e, fold, [Kind(node.shape, node.dtype) for node in op.results], operands)


@rule("argmax", "argmin")
def _arg_extreme(e: Emitter, op: Operation, x: Tensor, *, axes: Any, index_dtype: Any) -> list[Tensor]:
    """The first of the best entries wins, and a NaN is better than any number."""
    result, (span, source), up = op.results[0], _along(x, axes), op.name == "argmax"

    def step(place: Place, term: Place, state: State) -> State:
        (where, best), entry = state, x.at(source(place, term))
        better = entry > best if up else entry < best
        if x.dtype.kind == "f":
            better = better | (entry.is_nan() & ~best.is_nan())
        return [better.select(register_of(e.code, term[0]).astype(result.dtype), where), better.select(entry, best)]

    first = [e.code.constant(0, result.dtype), e.code.constant(_extreme(x.dtype, not up), x.dtype)]
    fold = Fold(result.shape, span, first, step, lambda state: state[:1], tile=())
    return folded(e, fold, [Kind(result.shape, result.dtype)], [x])


@rule("cumsum", "cumprod", "cummax", "cummin")
def _running(e: Emitter, op: Operation, x: Tensor, *, axis: int, reverse: bool) -> Tensor:
    (function, neutral), length = _operation(op.name.removeprefix("cum"), x.dtype), x.shape[axis]
    array = e.space.new(x.shape, x.dtype, x.lanes)
    for outer in nest(e.code, (*x.shape[:axis], *x.shape[axis + 1 :])):
        state = [e.code.constant(neutral, x.dtype).widened(x.lanes)]
        for count in loop(e.code, 0, length, state, hoists=True):
            place = (*outer[:axis], length - 1 - count if reverse else count, *outer[axis:])
            state[0] = function(state[0], x.at(place))
            array.set(place, state[0])
    return e.over(array)
