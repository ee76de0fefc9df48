"""Write the text of one LLVM function: typed registers with arithmetic, and the scopes that they are placed in."""

import contextlib
import itertools
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcone.backend.native.graph import Declined
from jaxcone.backend.native.module import Module

BOOL, BYTE, INDEX, DOUBLE = (np.dtype(kind) for kind in (np.bool_, np.uint8, np.int64, np.float64))
POINTER = np.dtype("V8")

ATTRIBUTES = 'nounwind noinline "min-legal-vector-width"="512"'

_TYPES = {
    BOOL: "i1",
    POINTER: "ptr",
    DOUBLE: "double",
    np.dtype(np.float32): "float",
    **{np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)},
}


def type_name(dtype: np.dtype, width: int = 1) -> str:
    """LLVM's name for a scalar, or for a vector of `width` of them."""
    if dtype not in _TYPES:
        raise Declined(f"it has no arrays of {dtype}")
    return _TYPES[dtype] if width == 1 else f"<{width} x {_TYPES[dtype]}>"


def suffix(dtype: np.dtype, width: int) -> str:
    """A type as it is spelled at the end of an intrinsic's name."""
    return (f"v{width}" if width > 1 else "") + (f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_name(dtype))


def _binary(on_floats: str, on_signed: str, on_unsigned: str = "", result: np.dtype | None = None) -> Any:
    names = {"f": on_floats, "i": on_signed, "u": on_unsigned or on_signed, "b": on_unsigned or on_signed}

    def method(left: "Register", right: Any) -> "Register":
        a, b = left.code.together(left, left.like(right))
        text = f"{names[a.dtype.kind]} {a}, {b.text}"
        return a.code.pure(text, a.dtype if result is None else result, a.width, a, b)

    return method


class Register:
    """A scalar or a vector in the code. Arithmetic on it writes instructions, and widens a scalar as needed.

    Attributes:
        depth: that of the scope in which it is defined.
        value: the number in each of its lanes, if it is such a constant.
    """

    __slots__ = ("code", "depth", "dtype", "text", "value", "width")

    def __init__(
        self, code: "Code", text: str, dtype: np.dtype, width: int = 1, depth: int = 0, value: Any = None
    ) -> None:
        self.code, self.text, self.dtype, self.width, self.depth, self.value = code, text, dtype, width, depth, value

    def __str__(self) -> str:
        return f"{type_name(self.dtype, self.width)} {self.text}"

    __add__, __sub__, __mul__ = _binary("fadd", "add"), _binary("fsub", "sub"), _binary("fmul", "mul")
    __truediv__, __mod__ = _binary("fdiv", "sdiv", "udiv"), _binary("frem", "srem", "urem")
    __and__, __or__, __xor__ = _binary("", "and"), _binary("", "or"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "ashr", "lshr")
    __lt__, __le__ = (
        _binary("fcmp olt", "icmp slt", "icmp ult", BOOL),
        _binary("fcmp ole", "icmp sle", "icmp ule", BOOL),
    )
    __gt__, __ge__ = (
        _binary("fcmp ogt", "icmp sgt", "icmp ugt", BOOL),
        _binary("fcmp oge", "icmp sge", "icmp uge", BOOL),
    )
    equals, differs = _binary("fcmp oeq", "icmp eq", "", BOOL), _binary("fcmp une", "icmp ne", "", BOOL)

    def __bool__(self) -> bool:
        raise TypeError("a register has no value while compiling")

    def __neg__(self) -> "Register":
        return self._unary(f"fneg {self}", self.dtype) if self.dtype.kind == "f" else self.like(0) - self

    def __invert__(self) -> "Register":
        return self ^ -1

    def __abs__(self) -> "Register":
        return self.intrinsic("fabs") if self.dtype.kind == "f" else (self < 0).select(-self, self)

    def _unary(self, text: str, dtype: np.dtype) -> "Register":
        return self.code.pure(text, dtype, self.width, self)

    def like(self, number: Any) -> "Register":
        """A number as a constant of this register's type. A register is returned as it is."""
        return number if isinstance(number, Register) else self.code.constant(number, self.dtype)

    def widened(self, width: int) -> "Register":
        """A scalar in every lane of a vector."""
        if self.width == width:
            return self
        assert self.width == 1
        code, vector = self.code, type_name(self.dtype, width)
        if self.value is not None:
            return Register(code, f"splat ({self})", self.dtype, width, value=self.value)
        first = code.pure(f"insertelement {vector} poison, {self}, i32 0", self.dtype, width, self)
        return first._unary(f"shufflevector {first}, {vector} poison, <{width} x i32> zeroinitializer", self.dtype)

    def shuffled(self, lanes: Any) -> "Register":
        """The vector of these lanes."""
        order = self.code.vector(lanes, np.dtype(np.int32))
        return self.code.pure(f"shufflevector {self}, {self}, {order}", self.dtype, order.width, self)

    def lane(self, lane: "int | Register") -> "Register":
        """One lane of a vector."""
        place = lane if isinstance(lane, Register) else self.code.constant(lane, INDEX)
        return (
            self if self.width == 1 else self.code.pure(f"extractelement {self}, {place}", self.dtype, 1, self, place)
        )

    def select(self, if_true: Any, if_false: Any) -> "Register":
        """Choose by this flag. One of the two may be a plain number."""
        model = if_true if isinstance(if_true, Register) else if_false
        if_true, if_false = model.like(if_true), model.like(if_false)
        if self.value is not None:
            return if_true if self.value else if_false
        flag, a, b = self.code.together(self, if_true, if_false)
        return self.code.pure(f"select {flag}, {a}, {b}", a.dtype, a.width, flag, a, b)

    def any(self) -> "Register":
        """Whether any lane of a flag is set."""
        name = f"llvm.vector.reduce.or.{suffix(BOOL, self.width)}"
        return self if self.width == 1 else self.code.call(name, BOOL, 1, self)

    def is_nan(self) -> "Register":
        return self.differs(self)

    def intrinsic(self, name: str, *others: Any) -> "Register":
        """One of LLVM's functions whose operands and result all have one type."""
        operands = self.code.together(self, *map(self.like, others))
        width = operands[0].width
        return self.code.call(f"llvm.{name}.{suffix(self.dtype, width)}", self.dtype, width, *operands)

    def plus_product(self, left: "Register", right: Any) -> "Register":
        """`self + left * right`, rounded once if the processor can. No other sum and product are ever fused."""
        return left.intrinsic("fmuladd", right, self) if self.dtype.kind == "f" else self + left * right

    def maximum(self, other: Any) -> "Register":
        """The larger, which is NaN if either is."""
        return self.intrinsic({"f": "maximum", "i": "smax"}.get(self.dtype.kind, "umax"), other)

    def minimum(self, other: Any) -> "Register":
        """The smaller, which is NaN if either is."""
        return self.intrinsic({"f": "minimum", "i": "smin"}.get(self.dtype.kind, "umin"), other)

    def reinterpreted(self, dtype: Any) -> "Register":
        """The same bits as another type of the same size."""
        dtype = np.dtype(dtype)
        return self if dtype == self.dtype else self._unary(f"bitcast {self} to {type_name(dtype, self.width)}", dtype)

    def astype(self, dtype: Any) -> "Register":
        """The same number as another type. As in XLA, a float saturates an integer, and NaN becomes 0."""
        old, new = self.dtype, np.dtype(dtype)
        if old == new:
            return self
        if new == BOOL:
            return self.differs(0)
        if old.kind == "f" and new.kind != "f":
            name = (
                f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{suffix(new, self.width)}.{suffix(old, self.width)}"
            )
            return self.code.call(name, new, self.width, self)
        if new.kind == "f":
            how = {"f": "fpext" if new == DOUBLE else "fptrunc", "i": "sitofp"}.get(old.kind, "uitofp")
        elif old == BOOL or new.itemsize > old.itemsize:
            how = "sext" if old.kind == "i" else "zext"
        else:
            how = "trunc" if new.itemsize < old.itemsize else "bitcast"
        return self._unary(f"{how} {self} to {type_name(new, self.width)}", new)


class Scope:
    """The body of a function, a loop or a branch.

    Attributes:
        block: the label of the block that its next line joins.
        floor: the depth of the outermost scope that its invariant instructions may move to.
        end: the time at which it was closed.
        work: about how many instructions the loops inside it run.
        counter, stop: a loop's index, and its limit if it runs from 0 to a constant.
    """

    def __init__(self, block: str, floor: int, is_loop: bool = False) -> None:
        self.block, self.floor, self.is_loop, self.end, self.work = block, floor, is_loop, 0, 0.0
        self.counter: Register | None = None
        self.stop: int | None = None
        self.lines: list[str] = []
        self.keys: list[Any] = []


class Code:
    """One function. A pure instruction is written once, outside every counted loop that it does not depend on."""

    def __init__(self, module: Module) -> None:
        self.module, self.scopes = module, [Scope("start", 0)]
        self.known: dict[Any, Register] = {}
        self.allocations: list[str] = []
        self.types: dict[str, str] = {"%first": "i64", "%size": "i64"}
        self.tick = itertools.count(1).__next__
        self.contiguous = False  # Whether a scattered access is refused. See `indices.attempt`.

    @property
    def depth(self) -> int:
        return len(self.scopes) - 1

    def constant(self, number: Any, dtype: np.dtype) -> Register:
        """A scalar constant."""
        if dtype.kind == "f":
            text = "0x" + struct.pack(">d", float(dtype.type(number))).hex()
        elif dtype == BOOL:
            text = "true" if number else "false"
        else:
            half = 1 << (8 * dtype.itemsize - 1)
            text = str((int(number) + half) % (2 * half) - half)
        return Register(self, text, dtype, value=number)

    def vector(self, numbers: Any, dtype: np.dtype) -> Register:
        """A constant with a number for each lane."""
        entries = [str(self.constant(number, dtype)) for number in numbers]
        return Register(self, f"<{', '.join(entries)}>", dtype, len(entries))

    def together(self, *registers: Register) -> list[Register]:
        """The registers at one width."""
        width = max([register.width for register in registers])
        return [register if register.width == width else register.widened(width) for register in registers]

    def register(self, dtype: np.dtype, width: int, depth: int) -> Register:
        """A new name."""
        register = Register(self, f"%v{self.tick()}", dtype, width, depth)
        self.types[register.text] = type_name(dtype, width)
        return register

    def line(self, text: str) -> None:
        """Write an instruction that has no result."""
        self.scopes[-1].lines.append(text)

    def hoisted(self, text: str, operand: Register) -> None:
        """Write an instruction that has no result, outside every counted loop that its operand does not depend on."""
        self.scopes[max(self.scopes[-1].floor, operand.depth)].lines.append(text)

    def here(self, text: str, dtype: np.dtype, width: int = 1) -> Register:
        """Write an instruction that must stay where it is."""
        register = self.register(dtype, width, self.depth)
        self.line(f"{register.text} = {text}")
        return register

    def pure(self, text: str, dtype: np.dtype, width: int, *operands: Register) -> Register:
        """Write an instruction that depends on nothing but its operands, unless it has been written already."""
        register = self.known.get((text, dtype))
        if register is None:
            depth = max([self.scopes[-1].floor, *[operand.depth for operand in operands]])
            register = self.register(dtype, width, depth)
            self.scopes[depth].lines.append(f"{register.text} = {text}")
            self.remember((text, dtype), register)
        return register

    def outermost(self, text: str) -> Register:
        """Write an address that depends on no register, before all the loops that are open."""
        if text not in self.known:
            depth = next((depth for depth, scope in enumerate(self.scopes) if scope.is_loop), len(self.scopes)) - 1
            self.known[text] = register = self.register(POINTER, 1, depth)
            self.scopes[depth].lines.append(f"{register.text} = {text}")
            self.scopes[depth].keys.append(text)
        return self.known[text]

    def remember(self, key: Any, register: Register) -> None:
        """Keep `register` in `known` until its scope ends."""
        self.known[key] = register
        self.scopes[max(self.scopes[-1].floor, register.depth)].keys.append(key)

    def declare(self, name: str, result: str, *operands: Register) -> str:
        """Declare a function, and return the instruction that calls it."""
        if name not in self.module.declarations:
            types = ", ".join(type_name(operand.dtype, operand.width) for operand in operands)
            self.module.declarations[name] = f"declare {result} @{name}({types})"
        return f"call {result} @{name}({', '.join(map(str, operands))})"

    def call(self, name: str, dtype: np.dtype, width: int, *operands: Register) -> Register:
        """Call a pure function."""
        return self.pure(self.declare(name, type_name(dtype, width), *operands), dtype, width, *operands)

    def open(self, label: str, *, always_runs: bool = False, is_loop: bool = False) -> None:
        """Begin a scope. Instructions may move out of it only if it `always_runs`."""
        self.scopes.append(Scope(label, self.scopes[-1].floor if always_runs else len(self.scopes), is_loop))

    def close(self) -> Scope:
        """End the innermost scope, whose lines the caller then places."""
        scope = self.scopes.pop()
        scope.end = self.tick()
        for key in scope.keys:
            self.known.pop(key, None)
        return scope

    def place(self, before: str, scope: Scope, after: str, label: str) -> None:
        """Write a closed scope between two texts, and go on in a new block called `label`."""
        self.scopes[-1].lines += before, *scope.lines, after, f"{label}:"
        self.scopes[-1].block = label

    @contextlib.contextmanager
    def when(self, flag: Register) -> Iterator[None]:
        """The code inside runs only if the scalar `flag` is set."""
        name = f"b{self.tick()}"
        self.open(name)
        yield
        self.place(f"br {flag}, label %{name}, label %{name}x\n{name}:", self.close(), f"br label %{name}x", f"{name}x")

    @contextlib.contextmanager
    def forever(self) -> Iterator[Any]:
        """The code inside repeats. It gets a function that leaves the loop unless a scalar flag is set."""
        name = f"b{self.tick()}"

        def go_on_if(flag: Register) -> None:
            self.scopes[-1].block = label = f"b{self.tick()}"
            self.line(f"br {flag}, label %{label}, label %{name}x\n{label}:")

        self.open(name)
        yield go_on_if
        self.place(f"br label %{name}\n{name}:", self.close(), f"br label %{name}", f"{name}x")

    def text(self, header: str) -> str:
        """The whole function."""
        return "\n".join([f"{header} {ATTRIBUTES} {{\nstart:", *self.allocations, *self.scopes[0].lines, "ret void\n}"])
