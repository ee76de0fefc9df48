"""Reductions along axes, and their running forms."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcone.backend.native.code import BOOL, Code, Register
from jaxcone.backend.native.emitter import Emitter, combine, rule
from jaxcone.backend.native.graph import Node, Operation, Region
from jaxcone.backend.native.indices import Place, loop, nest, register_of
from jaxcone.backend.native.rules.entrywise import ordered
from jaxcone.backend.native.rules.folding import Fold, State, folded
from jaxcone.backend.native.tensors import Tensor, ValueType


def _extreme(dtype: np.dtype, highest: bool) -> Any:
    if dtype.kind == "f":
        return math.inf if highest else -math.inf
    return highest if dtype == BOOL else np.iinfo(dtype).max if highest else np.iinfo(dtype).min


def _key(entry: Register, highest: bool) -> Register:
    """An integer in the order of a float, which compares sooner than one with its NaN does. A NaN beats everything."""
    bits = ordered(entry)
    return entry.is_nan().select(_extreme(bits.dtype, highest), bits)


def _worst_key(code: Code, dtype: np.dtype, highest: bool) -> Register:
    """The key that none is worse than. For floats it is that of an infinity."""
    worst = np.array(_extreme(dtype, not highest), dtype)
    if dtype.kind == "f":
        bits = np.abs(worst).view(f"i{dtype.itemsize}")
        worst = ~bits if highest else bits
    return code.constant(worst.item(), worst.dtype)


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
        return tuple([both[axis] for axis in order])

    return tuple(x.shape[axis] for axis in axes), source


def _standard(
    e: Emitter, op: Operation, names: Sequence[str], arrays: Sequence[Tensor], axes: Sequence[int]
) -> list[Tensor]:
    """Reduce each array by the operation of its name, all in one pass."""
    span, source = _along(arrays[0], axes)
    functions, neutrals = zip(*(_operation(name, x.dtype) for name, x in zip(names, arrays, strict=True)), strict=True)
    of_floats = [name if x.dtype.kind == "f" else None for name, x in zip(names, arrays, strict=True)]
    by_bits = [name in ("max", "min") and math.prod(span) > 4 for name in of_floats]
    # The bits of absolute values are in order as they are, with NaN above all.
    sources = [node.source and node.source[0].name for node in op.operands]
    of_sizes = [name == "max" and source == "abs" for name, source in zip(names, sources, strict=False)]

    def key(place: int, entry: Register) -> Register:
        if by_bits[place] and of_sizes[place]:
            return entry.reinterpreted(f"i{entry.dtype.itemsize}")
        return _key(entry, names[place] == "max") if by_bits[place] else entry

    def merge(left: State, right: State) -> State:
        return [function(a, b) for function, a, b in zip(functions, left, right, strict=True)]

    def step(place: Place, term: Place, state: State) -> State:
        return merge(state, [key(k, x.at(source(place, term))) for k, x in enumerate(arrays)])

    def finish(state: State) -> State:
        bits = [ordered(one) if by_bits[k] and not of_sizes[k] else one for k, one in enumerate(state)]
        return [one.reinterpreted(x.dtype) for one, x in zip(bits, arrays, strict=True)]

    first = [
        _worst_key(e.code, x.dtype, name == "max") if is_key else e.code.constant(neutral, x.dtype)
        for x, name, is_key, neutral in zip(arrays, names, by_bits, neutrals, strict=True)
    ]
    rounds, tile = "sum" in of_floats or "prod" in of_floats, (max(4 // len(arrays), 1),)
    fold = Fold(op.results[0].shape, span, first, step, finish, merge, rounds, tile)
    return folded(e, fold, [ValueType(node.shape, node.dtype) for node in op.results], arrays)


@rule(*(f"reduce_{name}" for name in ("sum", "prod", "max", "min", "and", "or", "xor")))
def _reduce(e: Emitter, op: Operation, x: Tensor, *, axes: Any) -> list[Tensor]:
    return _standard(e, op, [op.name.removeprefix("reduce_")], [x], axes)


def _standard_name(combiner: Region, place: int, first: Node) -> str | None:
    """The name of one result's reduction, if that is a plain sum, maximum or minimum from its neutral element."""
    source, count = combiner.results[place].source, len(combiner.results)
    name = source and {"add": "sum", "max": "max", "min": "min"}.get(source[0].name)
    is_plain = source and set(source[0].operands) == set(combiner.arguments[place::count])
    return name if name and is_plain and first.constant == _operation(name, first.dtype)[1] else None


@rule("reduce")
def _reduce_by(e: Emitter, op: Operation, *operands: Tensor, combiner: Region, dimensions: Any) -> list[Tensor]:
    count = len(op.results)
    arrays, firsts = operands[:count], operands[count:]
    names = [name for pair in enumerate(op.operands[count:]) if (name := _standard_name(combiner, *pair))]
    if len(names) == count:
        return _standard(e, op, names, arrays, dimensions)
    span, source = _along(arrays[0], dimensions)

    def step(place: Place, term: Place, state: State) -> State:
        return combine(combiner, *state, *[array.at(source(place, term)) for array in arrays])

    fold = Fold(op.results[0].shape, span, [first.scalar() for first in firsts], step, tile=())
    return folded(e, fold, [ValueType(node.shape, node.dtype) for node in op.results], operands)


@rule("argmax", "argmin")
def _arg_extreme(e: Emitter, op: Operation, x: Tensor, *, axes: Any, index_dtype: Any) -> list[Tensor]:
    """The first of the best entries wins, and a NaN is better than any number."""
    result, (span, source), up = op.results[0], _along(x, axes), op.name == "argmax"

    def key(entry: Register) -> Register:
        return _key(entry + 0, up) if x.dtype.kind == "f" else entry  # Adding 0 makes the two zeros tie.

    def step(place: Place, term: Place, state: State) -> State:
        (where, best), entry = state, key(x.at(source(place, term)))
        better, best = (entry > best, best.maximum(entry)) if up else (entry < best, best.minimum(entry))
        return [better.select(register_of(e.code, term[0]).astype(result.dtype), where), best]

    first = [e.code.constant(0, result.dtype), _worst_key(e.code, x.dtype, up)]
    fold = Fold(result.shape, span, first, step, lambda state: state[:1], tile=())
    return folded(e, fold, [ValueType(result.shape, result.dtype)], [x])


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
