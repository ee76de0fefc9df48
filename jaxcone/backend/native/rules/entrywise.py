"""Primitives that act entry by entry. Each is a function of registers, with XLA's result for every operand."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxcone.backend.native.code import BOOL, Register
from jaxcone.backend.native.emitter import ENTRYWISE, Emitter, rule, understood
from jaxcone.backend.native.graph import Operation
from jaxcone.backend.native.rules import functions
from jaxcone.backend.native.rules.shapes import broadcast
from jaxcone.backend.native.tensors import Tensor

_COSTLY = 10

_HIGHEST = 40
"""Formulas nest no deeper, since each level takes frames of Python's stack."""


@rule("entrywise")
def _entrywise(e: Emitter, op: Operation, *operands: Tensor) -> Tensor:
    (function, cost), result = ENTRYWISE[op.name], op.results[0]
    params = understood(function, op)
    if result.size == 1:
        value = e.uniform(result, function(*[operand.scalar() for operand in operands], **params))
        value.bounds = _bounds_of_sum(op.name, *operands) if op.name in ("add", "sub") else None
        return value
    parts = []
    for operand in operands:
        if operand.height > _HIGHEST:
            operand = e.stored(operand)
        if operand.shape != result.shape:
            operand = broadcast(e, operand, result.shape, range(len(operand.shape)))
        parts.append(operand)
    value = e.lazy(result, lambda place: function(*[part.at(place) for part in parts], **params), parts, cost)
    value.entrywise, value.flat = True, all(part.flat for part in parts)
    return value


def _bounds_of_sum(name: str, x: Tensor, y: Tensor) -> tuple[int, int] | None:
    """The bounds of a sum or a difference of bounded integers, unless it may wrap around."""
    if x.bounds is None or y.bounds is None:
        return None
    least, most = y.bounds if name == "add" else (-y.bounds[1], -y.bounds[0])
    least, most, limits = x.bounds[0] + least, x.bounds[1] + most, np.iinfo(x.dtype)
    return (least, most) if limits.min <= least and most <= limits.max else None


def _defines(name: str, cost: int = 1) -> Callable[[Any], Any]:
    return lambda function: ENTRYWISE.setdefault(name, (function, cost))[0]


def _is_hopeless(x: Register, y: Register) -> Register:
    """Whether a processor would trap on dividing these integers."""
    overflows = x.equals(np.iinfo(x.dtype).min) & y.equals(-1)
    return y.equals(0) | overflows if x.dtype.kind == "i" else y.equals(0)


@_defines("div", _COSTLY)
def _div(x: Register, y: Register) -> Register:
    return x / y if x.dtype.kind == "f" else y.equals(0).select(-1, x / _is_hopeless(x, y).select(1, y))


@_defines("rem", _COSTLY)
def _rem(x: Register, y: Register) -> Register:
    if x.dtype.kind == "f":
        return functions.from_libm("fmod", x, y)
    return y.equals(0).select(x, x % _is_hopeless(x, y).select(1, y))


@_defines("select_n")
def _select(which: Register, *cases: Register) -> Register:
    if which.dtype == BOOL:
        return which.select(cases[-1], cases[0])
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = (which >= number).select(case, result)
    return result


@_defines("convert_element_type")
def _convert(x: Register, *, new_dtype: np.dtype) -> Register:
    return x.astype(new_dtype)


@_defines("integer_pow")
def _integer_power(x: Register, *, y: int) -> Register:
    if y < 0:
        return _div(x.like(1), _integer_power(x, y=-y))
    if y < 2:
        return x if y else x.like(1)
    rest = _integer_power(x * x, y=y // 2)
    return rest * x if y % 2 else rest


@_defines("sign")
def _sign(x: Register) -> Register:
    return (x > 0).select(1, (x < 0).select(-1, x))


@_defines("round")
def _round(x: Register, *, rounding_method: Any) -> Register:
    return x.intrinsic("rint" if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else "round")


def _shift(x: Register, count: Register, *, kind: str, left: bool = False) -> Register:
    """A shift by the width or more, which LLVM leaves undefined, moves every bit out."""
    bits, word = 8 * x.dtype.itemsize, x.astype(f"{kind}{x.dtype.itemsize}")
    count = count.astype(f"u{x.dtype.itemsize}")
    safe = count.minimum(bits - 1).astype(word.dtype)
    moved = word << safe if left else word >> safe
    return (moved if kind == "i" else (count < bits).select(moved, 0)).astype(x.dtype)


def ordered(x: Register) -> Register:
    """A float's bits as an integer of the same order, with −0 below 0. A second application gives the bits back."""
    bits = x.reinterpreted(f"i{x.dtype.itemsize}")
    return bits ^ ((bits >> (8 * x.dtype.itemsize - 1)) & np.iinfo(bits.dtype).max)


_SIMPLE: dict[str, Callable[..., Register]] = {
    "abs": abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "ceil": lambda x: x.intrinsic("ceil"),
    "clamp": lambda least, x, most: x.maximum(least).minimum(most),
    "eq": Register.equals,
    "floor": lambda x: x.intrinsic("floor"),
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": lambda x: abs(x) < math.inf,
    "le": operator.le,
    "lt": operator.lt,
    "max": Register.maximum,
    "min": Register.minimum,
    "mul": operator.mul,
    "ne": Register.differs,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "shift_left": lambda x, count: _shift(x, count, kind="u", left=True),
    "shift_right_arithmetic": lambda x, count: _shift(x, count, kind="i"),
    "shift_right_logical": lambda x, count: _shift(x, count, kind="u"),
    "square": lambda x: x * x,
    "sub": operator.sub,
    "xor": operator.xor,
}
_SLOW: dict[str, Callable[..., Register]] = {
    "exp": functions.exp,
    "expm1": functions.expm1,
    "log": functions.log,
    "log1p": functions.log1p,
    "rsqrt": lambda x: x.like(1) / x.intrinsic("sqrt"),
    "sqrt": lambda x: x.intrinsic("sqrt"),
    **{name: functools.partial(functions.from_libm, name) for name in functions.FROM_LIBM},
}
ENTRYWISE.update({name: (function, 1) for name, function in _SIMPLE.items()})
ENTRYWISE.update({name: (function, _COSTLY) for name, function in _SLOW.items()})
