"""Transcendental functions. Those written here work on whole vectors, and others call the C library for each lane."""

import math
from collections.abc import Sequence

import numpy as np

from jaxcone.backend.native.code import DOUBLE, INDEX, Register, type_name

FROM_LIBM = ("acos", "asin", "atan", "atan2", "cbrt", "cos", "cosh", "erf", "erfc", "exp2", "log2", "pow")
FROM_LIBM += ("sin", "sinh", "tan", "tanh")  # type: ignore[assignment]

_LN2_HIGH = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)
_LN2_LOW = -4.2009150726810846e-11
"""log 2 is their sum, and the first is short enough that its product with an exponent is exact."""

_ROUNDER = 1.5 * 2.0**52
"""Adding it rounds a number to an integer, which then stands in the sum's lowest bits."""


def _bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _polynomial(x: Register, coefficients: Sequence[float]) -> Register:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = x.like(coefficient).plus_product(x, total)
    return total


def _reduced(x: Register) -> tuple[Register, Register, Register]:
    """The r of x = k·log 2 + r with |r| at most half of log 2, and two halves of k, since 2ᵏ may not be a float."""
    x = (x > 720).select(720, (x < -760).select(-760, x))
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k, power = shifted - _ROUNDER, shifted.reinterpreted(INDEX) - _bits(_ROUNDER)
    return x.plus_product(k, -_LN2_HIGH).plus_product(k, -_LN2_LOW), power >> 1, power - (power >> 1)


def _two_to(power: Register) -> Register:
    return ((power + 1023) << 52).reinterpreted(DOUBLE)


def _exp_series(dtype: np.dtype) -> list[float]:
    return [1 / math.factorial(n) for n in range(14 if dtype == DOUBLE else 9)]


def exp(argument: Register) -> Register:
    """eˣ = 2ᵏ·eʳ, with eʳ from its series."""
    r, half, rest = _reduced(argument.astype(DOUBLE))
    return (_polynomial(r, _exp_series(argument.dtype)) * _two_to(half) * _two_to(rest)).astype(argument.dtype)


def expm1(argument: Register) -> Register:
    """eˣ − 1 = 2ᵏ(eʳ − 1) + 2ᵏ − 1, with eʳ − 1 from its series."""
    r, half, rest = _reduced(argument.astype(DOUBLE))
    small = r.plus_product(r * r, _polynomial(r, _exp_series(argument.dtype)[2:]))
    value = (_two_to(half) - _two_to(-rest)).plus_product(small, _two_to(half)) * _two_to(rest)
    return argument.equals(0).select(argument, value.astype(argument.dtype))


def log(argument: Register) -> Register:
    """log x = k·log 2 + 2·artanh(s), where x = 2ᵏ(1 + f) and s = f / (2 + f). As in XLA, a subnormal x counts as 0."""
    x = argument.astype(DOUBLE)
    bits = x.reinterpreted(INDEX)
    power = (bits - _bits(math.sqrt(0.5))) >> 52
    f, k = (bits - (power << 52)).reinterpreted(DOUBLE) - 1, power.astype(np.int32).astype(DOUBLE)
    s = f / (f + 2)
    rest = s * s * _polynomial(s * s, [2 / n for n in range(3, 25 if argument.dtype == DOUBLE else 13, 2)])
    value = (f - (k * -_LN2_LOW).plus_product(s, f - rest)).plus_product(k, _LN2_HIGH)
    value = (x < 0).select(math.nan, (x < math.inf).select(value, x))
    return (abs(x) < np.finfo(argument.dtype).tiny).select(-math.inf, value).astype(argument.dtype)


def log1p(argument: Register) -> Register:
    """The logarithm of the rounded 1 + x, and the first term of the series in what that rounding lost."""
    x = argument.astype(DOUBLE)
    whole = x + 1
    lost = ((whole > 0) & (whole < math.inf)).select((x - (whole - 1)) / whole, 0)
    return argument.equals(0).select(argument, (log(whole) + lost).astype(argument.dtype))


def from_libm(name: str, *arguments: Register) -> Register:
    """A function of the C library, in double precision."""
    code, dtype = arguments[0].code, arguments[0].dtype
    operands = code.together(*(argument.astype(DOUBLE) for argument in arguments))
    width = operands[0].width
    entries = [code.call(name, DOUBLE, 1, *(operand.lane(lane) for operand in operands)) for lane in range(width)]
    result = entries[0] if width == 1 else Register(code, "poison", DOUBLE, width)
    for lane, entry in enumerate(entries if width > 1 else ()):
        text = f"insertelement {type_name(DOUBLE, width)} {result.text}, {entry}, i32 {lane}"
        result = code.pure(text, DOUBLE, width, result, entry)
    return result.astype(dtype)
