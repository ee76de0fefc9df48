"""Indices as affine forms, and the loops that run over them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from jaxcone.backend.native.code import BOOL, INDEX, Code, Register, type_name
from jaxcone.backend.native.outlining import call_apart

VECTOR = 8
"""How many consecutive entries a loop takes at a time when no instances lie in its lanes."""


_APART = 400
"""An outermost loop that runs more instructions becomes a function of its own."""

_UNKNOWN_STEPS = 8

_UNROLLED = 3
"""A loop of no more steps is written out."""


class AffineIndex:
    """`constant + Σ factor · register`. If `width` is above 1 it is a vector, whose lanes are also `slope` apart."""

    __slots__ = ("constant", "key", "slope", "terms", "width")

    def __init__(
        self, terms: tuple[tuple[Register, int], ...], constant: int = 0, slope: int = 0, width: int = 1
    ) -> None:
        self.terms, self.constant, self.slope, self.width = terms, constant, slope, width
        self.key = terms, constant, slope, width

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AffineIndex) and self.key == other.key

    def __add__(self, other: "Index") -> "AffineIndex":
        if not isinstance(other, AffineIndex):
            return AffineIndex(self.terms, self.constant + other, self.slope, self.width) if other else self
        width = max(self.width, other.width)
        return AffineIndex(self.terms + other.terms, self.constant + other.constant, self.slope + other.slope, width)

    def __mul__(self, factor: int) -> "Index":
        if factor in (0, 1):
            return self if factor else 0
        terms = tuple([(register, weight * factor) for register, weight in self.terms])
        return AffineIndex(terms, self.constant * factor, self.slope * factor, self.width)

    def __sub__(self, other: "Index") -> "AffineIndex":
        return self + other * -1

    def __rsub__(self, other: int) -> "Index":
        return self * -1 + other

    __radd__, __rmul__ = __add__, __mul__

    @property
    def is_scattered(self) -> bool:
        """Whether its lanes are neither all equal nor consecutive."""
        return self.width > 1 and (self.slope != 1 or any(register.width > 1 for register, _ in self.terms))


Index: TypeAlias = int | AffineIndex
Place: TypeAlias = tuple[Index, ...]


def index_of(register: Register) -> Index:
    """A register of 64 bits as an index."""
    return AffineIndex(((register, 1),), width=register.width) if register.value is None else int(register.value)


def consecutive(width: int) -> Index:
    """The vector 0, 1, …, width − 1."""
    return AffineIndex((), 0, 1, width) if width > 1 else 0


def register_of(code: Code, index: Index) -> Register:
    """An index as a register. Outer loops' terms are summed first, so that their sum leaves the inner loops."""
    if not isinstance(index, AffineIndex):
        return code.constant(index, INDEX)
    parts = [one if factor == 1 else one * factor for one, factor in sorted(index.terms, key=lambda t: t[0].depth)]
    if index.slope:
        parts.append(code.vector([index.constant + index.slope * lane for lane in range(index.width)], INDEX))
    elif index.constant or not parts:
        parts.append(code.constant(index.constant, INDEX))
    return sum(parts[1:], parts[0])


def strides_of(shape: Sequence[int]) -> tuple[int, ...]:
    """The strides of row-major order. An axis of length 1 has none."""
    return tuple([math.prod(shape[axis + 1 :]) * (length != 1) for axis, length in enumerate(shape)])


def offset_of(place: Sequence[Index], strides: Sequence[int], start: Index = 0) -> Index:
    """Where an entry lies."""
    for index, stride in zip(place, strides, strict=True):
        start = start + index * stride
    return start


def loop(
    code: Code,
    start: Index,
    stop: Index,
    state: list[Register] | None = None,
    step: int = 1,
    *,
    hoists: bool = False,
    is_long: bool = False,
) -> Iterator[Index]:
    """Write a loop, whose body is that of the Python `for` around this generator.

    The body updates the registers in `state` in place, and their widths stay as they are at the start. With `hoists`
    and constant bounds, invariant instructions and loads move out, so the body must not write what it reads by them.
    A body that `is_long` is written once, however few the steps.
    """
    state = [] if state is None else state
    counted = isinstance(start, int) and isinstance(stop, int)
    if isinstance(start, int) and isinstance(stop, int) and stop - start <= (1 if is_long else _UNROLLED) * step:
        yield from range(start, stop, step)
        return
    name, first, limit = f"l{code.tick()}", [register_of(code, start), *state], register_of(code, stop)
    steps = (stop - start) / step if isinstance(start, int) and isinstance(stop, int) else _UNKNOWN_STEPS
    is_outermost = not any(scope.is_loop for scope in code.scopes)
    code.open(f"{name}b", always_runs=counted and hoists, is_loop=True)
    now = [code.register(one.dtype, one.width, code.depth) for one in first]
    state[:], scope = now[1:], code.scopes[-1]
    scope.counter, scope.stop = now[0], stop if isinstance(stop, int) and start == 0 else None
    yield index_of(now[0])
    after = code.here(f"add nsw {now[0]}, {step}", INDEX)
    last = [after, *(new.widened(old.width) for new, old in zip(state, now[1:], strict=True))]
    test, body = code.here(f"icmp slt {after}, {limit.text}", BOOL), code.close()
    work, ends = (
        steps * (len(body.lines) + body.work),
        [code.register(one.dtype, one.width, code.depth) for one in now[1:]],
    )
    is_apart = is_outermost and work > _APART
    outside = f"{name}s" if is_apart else code.scopes[-1].block

    def joined(targets: Sequence[Register], skipped: int, entered: bool) -> list[str]:
        """Each target is the first value on coming from outside, and the last on coming from the body."""
        return [
            f"{one.text} = phi {type_name(one.dtype, one.width)} [{b.text}, %{body.block}]"
            + f", [{a.text}, %{outside}]" * entered
            for one, a, b in zip(targets, first[skipped:], last[skipped:], strict=True)
        ]

    enter = f"br label %{name}b" if counted else f"br {first[0] < limit}, label %{name}b, label %{name}x"
    lines = [enter, f"{name}b:", *joined(now, 0, True), *body.lines, f"br {test}, label %{name}b, label %{name}x"]
    lines += f"{name}x:", *joined(ends, 1, not counted)
    if is_apart:
        call_apart(code, "\n".join([f"{outside}:", *lines]), ends)
    else:
        code.scopes[-1].lines.append("\n".join(lines))
        code.scopes[-1].block = f"{name}x"
        code.scopes[-1].work += work
    state[:] = ends


def nest(
    code: Code, shape: Sequence[int], state: list[Register] | None = None, *, hoists: bool = True
) -> Iterator[Place]:
    """Write a loop for each axis of `shape`."""
    if not shape:
        yield ()
        return
    for index in loop(code, 0, shape[0], state, hoists=hoists):
        for rest in nest(code, shape[1:], state, hoists=hoists):
            yield index, *rest


def tiles(
    code: Code, length: int, size: int, *, hoists: bool = True, is_long: bool = False, stop: Index | None = None
) -> Iterator[Index]:
    """The starts of tiles that cover an axis, or its entries before `stop`.

    The last tile of the axis overlaps its neighbour, so a body must be safe to repeat.
    """
    for start in loop(code, 0, length if stop is None else stop, step=size, hoists=hoists, is_long=is_long):
        if isinstance(start, int):
            yield min(start, length - size)
        else:
            yield index_of(register_of(code, start).minimum(length - size)) if length % size else start


class Scattered(Exception):
    """A loop over consecutive entries would have to read or write them one by one."""


def attempt(code: Code, write: Callable[[], Any]) -> bool:
    """Write loops that take `VECTOR` entries at a time. If they meet a `Scattered` access, undo them and say so."""
    depth, scope = code.depth, code.scopes[-1]
    count, block, code.contiguous = len(scope.lines), scope.block, True
    code.known.clear()
    floor, scope.floor = scope.floor, depth
    try:
        write()
        return True
    except Scattered:
        while code.depth > depth:
            code.close()
        del scope.lines[count:]
        scope.block = block
        code.known.clear()
        return False
    finally:
        code.contiguous, scope.floor = False, floor
